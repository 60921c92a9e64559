"""STOW-RS (PS3.18 section 10.5)."""

from collections.abc import Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress

from django.http import HttpRequest
from django.http.response import HttpResponseBase

from dicomweb import accept, dataset_responses, endpoints, stow_parts
from dicomweb.endpoints import Problem
from dicomweb.multipart import Malformed
from dicomweb.stow_assembly import Assembled, Assembly
from dicomweb.stow_parts import Role
from dicomweb.stow_results import Results
from dicomweb.stow_spool import Spool
from forum.archive import errors
from forum.archive.ingest import Intake
from forum.archive.models import StorageSettings
from forum.archive.storage.files import Incoming
from forum.imaging import part10
from forum.imaging.dataset import DataSet
from forum.imaging.errors import Unreadable
from forum.nodes.models import DuplicatePolicy
from forum.web import body_limits

MAX_MULTIPART_MB = 64 * 1024


class _Batch:
    """Each object is synced and indexed in a second thread, while the next one arrives."""

    def __init__(self, request: HttpRequest, study: str, storing: Executor) -> None:
        self._storing = storing
        self._last: Future[None] | None = None
        self._intake = Intake(endpoints.actor(request), DuplicatePolicy.IDENTICAL)
        self._study = study
        self.results = Results(self._intake.actor.name)

    def take(self, body: Iterator[bytes | memoryview], replaced: DataSet) -> None:
        head = b""
        try:
            for chunk in body:
                if len(head := head + chunk) >= 1024:
                    break
            head = part10.missing_header(head) + head
            with ExitStack() as stack:
                incoming = stack.enter_context(self._intake.receive())
                incoming.write(head)
                for chunk in body:
                    incoming.write(chunk)
                self.settle()
                self._last = self._storing.submit(self._store, incoming, head, replaced)
                stack.pop_all()
        except (errors.Refused, Unreadable) as error:
            self.settle()
            self._fail(error, head)
            for _ in body:
                pass

    def take_assembled(self, instance: Assembled) -> None:
        if instance.error:
            self.settle()
            self.results.fail(instance.error, instance.sop_class_uid, instance.sop_instance_uid)
        else:
            self.take(iter(instance.chunks), instance.replaced)

    def _store(self, incoming: Incoming, head: bytes, replaced: DataSet) -> None:
        try:
            with incoming:
                self.results.stored.append((self._intake.store(incoming, self._study), replaced))
        except (errors.Refused, Unreadable) as error:
            self._fail(error, head)

    def settle(self) -> None:
        if self._last:
            self._last.result()

    def _fail(self, error: Exception, head: bytes) -> None:
        named = ("", "")
        with suppress(Unreadable):
            meta = part10.read_meta(head)
            named = (meta.sop_class_uid, meta.sop_instance_uid)
        self.results.fail(error, *named)


def _largest_body(request: HttpRequest) -> int:
    """Return the limit in bytes. A multipart body may hold a whole study, and each object in it has its own limit."""
    largest_mb = StorageSettings.load().max_object_mb
    if request.content_type == accept.MULTIPART:
        # One more, for the boundaries and headers around the largest object.
        largest_mb = max(MAX_MULTIPART_MB, largest_mb + 1)
    return largest_mb << 20


def _take_all(request: HttpRequest, study: str, batch: _Batch, spool: Spool) -> None:
    """Files are stored as they arrive. Metadata waits for the end, so that a cut never passes for the last frame."""
    assembly = Assembly(spool, study)
    for part in stow_parts.of(request, spool, _largest_body(request)):
        if part.role == Role.FILE:
            batch.take(part.body, {})
        else:
            assembly.add(part)
    for instance in assembly.instances():
        batch.take_assembled(instance)


@body_limits.takes_uploads(_largest_body)
def store(request: HttpRequest, study: str = "", **_: object) -> HttpResponseBase:
    kind, base = dataset_responses.single_media_type(request), endpoints.base_url(request)
    with ThreadPoolExecutor(1) as storing, ExitStack() as stack:
        batch = _Batch(request, study, storing)
        results = batch.results
        try:
            _take_all(request, study, batch, Spool(stack))
        except (Malformed, Problem, errors.OutOfSpace) as error:
            batch.settle()
            if not results.stored and not results.failed and not isinstance(error, errors.OutOfSpace):
                raise Problem(error.status if isinstance(error, Problem) else 400, str(error)) from None
            results.fail(error)
        batch.settle()
    if not (results.stored or results.failed or results.other_failures):
        raise Problem(400, "The body holds no object.")
    status, text = results.answer(base)
    return dataset_responses.one(text, kind, status, f"{base}/studies")
