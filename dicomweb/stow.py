"""STOW-RS, which stores the objects in a POST (PS3.18 section 10.5)."""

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

# At least this much of a file's start is kept, to check its header and to name it in a failure.
_HEAD_SIZE = 1024


class _Batch:
    """The objects of one request. Each is synced and indexed in a second thread, while the next one arrives."""

    def __init__(self, request: HttpRequest, study: str, executor: Executor) -> None:
        self._executor = executor
        self._pending_store: Future[None] | None = None
        self._intake = Intake(endpoints.actor(request), DuplicatePolicy.IDENTICAL)
        self._study_uid = study
        self.results = Results(self._intake.actor.name)

    def take(self, body: Iterator[bytes | memoryview], replaced: DataSet) -> None:
        """Receive one DICOM file and start to store it, or record why it is refused.

        `replaced` holds what the sender stated for the attributes that we gave other values.
        """
        head = b""
        try:
            for chunk in body:
                head += chunk
                if len(head) >= _HEAD_SIZE:
                    break
            head = part10.missing_header(head) + head
            with ExitStack() as stack:
                incoming = stack.enter_context(self._intake.receive())
                incoming.write(head)
                for chunk in body:
                    incoming.write(chunk)
                self.settle()
                self._pending_store = self._executor.submit(self._store, incoming, head, replaced)
                # From here on, `_store` closes the incoming file.
                stack.pop_all()
        except (errors.Refused, Unreadable) as error:
            self.settle()
            self._fail(error, head)
            # The next part can only be read after the rest of this one.
            for _ in body:
                pass

    def take_assembled(self, instance: Assembled) -> None:
        """Start to store an instance that was made from metadata and bulk data, or record why it could not be made."""
        if instance.error:
            self.settle()
            self.results.fail(instance.error, instance.sop_class_uid, instance.sop_instance_uid)
        else:
            self.take(iter(instance.chunks), instance.replaced)

    def _store(self, incoming: Incoming, head: bytes, replaced: DataSet) -> None:
        """Store a received file, and record the result. This runs in the second thread."""
        try:
            with incoming:
                receipt = self._intake.store(incoming, self._study_uid)
                self.results.stored.append((receipt, replaced))
        except (errors.Refused, Unreadable) as error:
            self._fail(error, head)

    def settle(self) -> None:
        """Wait until the second thread has finished with its object, and raise any unexpected error from it."""
        if self._pending_store:
            self._pending_store.result()

    def _fail(self, error: Exception, head: bytes) -> None:
        """Record a failure, under the UIDs at the start of the file if they can be read."""
        sop_class_uid = sop_instance_uid = ""
        with suppress(Unreadable):
            meta = part10.read_meta(head)
            sop_class_uid, sop_instance_uid = meta.sop_class_uid, meta.sop_instance_uid
        self.results.fail(error, sop_class_uid, sop_instance_uid)


def _largest_body(request: HttpRequest) -> int:
    """Return how many bytes the body may have. A multipart one may hold a study, whose objects each have a limit."""
    largest_mb = StorageSettings.load().max_object_mb
    if request.content_type == accept.MULTIPART:
        # One MB more, for the boundaries and headers around the largest object.
        largest_mb = max(MAX_MULTIPART_MB, largest_mb + 1)
    return largest_mb << 20


def _take_all(request: HttpRequest, study: str, batch: _Batch, spool: Spool) -> None:
    """Read the request's parts, and hand every object in them to the batch.

    Files are stored as they arrive. Metadata waits for the end, so that a request that is cut off never passes for an
    object with fewer frames.
    """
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
    """Store the objects in a request, and answer with what was stored and what failed.

    If the URL names a `study`, objects of other studies are refused.
    """
    kind = dataset_responses.single_media_type(request)
    base = endpoints.base_url(request)
    with ThreadPoolExecutor(1) as executor, ExitStack() as stack:
        batch = _Batch(request, study, executor)
        results = batch.results
        try:
            _take_all(request, study, batch, Spool(stack))
        except (Malformed, Problem, errors.OutOfSpace) as error:
            batch.settle()
            if not results.stored and not results.failed and not isinstance(error, errors.OutOfSpace):
                # There is no object to report on, so the request is refused as a whole.
                status = error.status if isinstance(error, Problem) else 400
                raise Problem(status, str(error)) from None
            results.fail(error)
        batch.settle()
    if not (results.stored or results.failed or results.other_failures):
        raise Problem(400, "The body holds no object.")
    status, text = results.answer(base)
    return dataset_responses.one(text, kind, status, f"{base}/studies")
