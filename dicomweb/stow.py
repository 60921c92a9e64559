"""STOW-RS (PS3.18 section 10.5)."""

import logging
from collections.abc import Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress

from django.http import HttpRequest, HttpResponse

from dicomweb import accept, answers, dicom_json, endpoints, multipart
from dicomweb.accept import DICOM
from dicomweb.dicom_json import Members
from dicomweb.endpoints import Problem
from forum import body_limits
from forum.archive import errors
from forum.archive.files import Incoming
from forum.archive.ingest import Intake, Receipt
from forum.archive.models import StorageSettings
from forum.imaging import part10, tags, vrs
from forum.imaging.errors import Unreadable
from forum.nodes.models import DuplicatePolicy

logger = logging.getLogger(__name__)

MAX_PARTS = 100_000
MAX_MULTIPART_MB = 64 * 1024
PROCESSING_FAILURE, CANNOT_UNDERSTAND = 0x0110, 0xC000
_REASONS: dict[type[Exception], int] = {
    errors.OutOfSpace: 0xA700,
    errors.Duplicate: 0x0111,
    errors.UnsupportedClass: 0x0122,
    errors.WrongStudy: 0xA900,
    errors.SeriesInAnotherStudy: 0xA900,
    errors.MissingUid: 0xA900,
    Unreadable: CANNOT_UNDERSTAND,
    multipart.Malformed: CANNOT_UNDERSTAND,
}


def _item(**values: str) -> Members:
    found = {tags.named(keyword): text for keyword, text in values.items()}
    return {tag: dicom_json.text_member(tag, vrs.implied(tag), text) for tag, text in found.items()}


def _bodies(request: HttpRequest) -> Iterator[Iterator[bytes | memoryview]]:
    kind, options = accept.parse(request.META.get("CONTENT_TYPE", ""))
    if kind == DICOM:
        yield _whole_body(request)
        return
    if kind != accept.MULTIPART or options.get("type", DICOM).lower() not in (DICOM, "*/*"):
        raise Problem(415, f'Send multipart/related; type="{DICOM}".')
    if not 0 < len(boundary := options.get("boundary", "")) <= 200:
        raise Problem(400, "Content-Type names no boundary.")
    reader = multipart.Reader(request.read, boundary.encode("latin-1", "replace"))
    for number, _ in enumerate(reader.parts()):
        if number == MAX_PARTS:
            raise multipart.Malformed(f"It has more than {MAX_PARTS:,} parts.")
        yield reader.body()


def _whole_body(request: HttpRequest) -> Iterator[bytes]:
    """A file that is cut between two elements would still parse, so its length must be the promised one."""
    size = 0
    try:
        while chunk := request.read(multipart.READ_SIZE):
            size += len(chunk)
            yield chunk
    except OSError:
        raise multipart.Malformed("The body is cut off.") from None
    if "Transfer-Encoding" not in request.headers and str(size) != request.META.get("CONTENT_LENGTH"):
        raise multipart.Malformed("The body is cut off.")


class _Batch:
    """Each object is synced and indexed in a second thread, while the next one arrives."""

    def __init__(self, request: HttpRequest, study: str, storing: Executor) -> None:
        self._storing = storing
        self._last: Future[None] | None = None
        self._intake = Intake(endpoints.actor(request), DuplicatePolicy.IDENTICAL)
        self._study = study
        self.stored: list[Receipt] = []
        self.failed: list[Members] = []
        self.other_failures: list[Members] = []

    def take(self, body: Iterator[bytes | memoryview]) -> None:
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
                self._last = self._storing.submit(self._store, incoming, head)
                stack.pop_all()
        except (errors.Refused, Unreadable) as error:
            self.settle()
            self.fail(error, head)
            for _ in body:
                pass

    def _store(self, incoming: Incoming, head: bytes) -> None:
        try:
            with incoming:
                self.stored.append(self._intake.store(incoming, self._study))
        except (errors.Refused, Unreadable) as error:
            self.fail(error, head)

    def settle(self) -> None:
        if self._last:
            self._last.result()

    def fail(self, error: Exception, head: bytes = b"") -> None:
        logger.warning("%s: an object was refused. %s", self._intake.actor.name, error)
        reason = tags.named("FailureReason")
        item = {reason: dicom_json.number_member(reason, _REASONS.get(type(error), PROCESSING_FAILURE))}
        item |= _item(ErrorComment=str(error)[:64])
        with suppress(Unreadable):
            if (meta := part10.read_meta(head)).sop_instance_uid:
                named = _item(ReferencedSOPClassUID=meta.sop_class_uid, ReferencedSOPInstanceUID=meta.sop_instance_uid)
                self.failed.append(item | named)
                return
        self.other_failures.append(item)

    def result(self, base: str) -> Members:
        referenced = [
            _item(
                ReferencedSOPClassUID=receipt.sop_class_uid,
                ReferencedSOPInstanceUID=receipt.sop_instance_uid,
                RetrieveURL=endpoints.url_of(base, receipt.study_uid, receipt.series_uid, receipt.sop_instance_uid),
            )
            for receipt in self.stored
        ]
        studies = {receipt.study_uid for receipt in self.stored}
        result = _item(RetrieveURL=endpoints.url_of(base, *studies) if len(studies) == 1 else "")
        for keyword, found in (
            ("ReferencedSOPSequence", referenced),
            ("FailedSOPSequence", self.failed),
            ("OtherFailuresSequence", self.other_failures),
        ):
            if found:
                result[tags.named(keyword)] = dicom_json.sequence_member(tags.named(keyword), found)
        return result


def _largest_body(request: HttpRequest) -> int:
    """Return the limit in bytes. A multipart body may hold a whole study, and each object in it has its own limit."""
    largest_mb = StorageSettings.load().max_object_mb
    if request.content_type == accept.MULTIPART:
        # One more, for the boundaries and headers around the largest object.
        largest_mb = max(MAX_MULTIPART_MB, largest_mb + 1)
    return largest_mb << 20


@body_limits.takes_uploads(_largest_body)
def store(request: HttpRequest, study: str = "", **_: object) -> HttpResponse:
    kind = answers.media_type(request)
    with ThreadPoolExecutor(1) as storing:
        batch = _Batch(request, study, storing)
        try:
            for body in _bodies(request):
                batch.take(body)
        except multipart.Malformed as error:
            batch.settle()
            if not batch.stored and not batch.failed:
                raise Problem(400, str(error)) from None
            batch.fail(error)
        batch.settle()
    has_failures = batch.failed or batch.other_failures
    if not batch.stored and not has_failures:
        raise Problem(400, "The body holds no object.")
    status = 409 if not batch.stored else 202 if has_failures else 200
    return answers.one(dicom_json.joined(batch.result(endpoints.base_url(request))), kind, status)
