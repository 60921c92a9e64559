"""Splits the body of a STOW request into its parts, unpacked, and tells what each one is (PS3.18 10.5.1.3)."""

import binascii
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto

from django.http import HttpRequest

from dicomweb import accept, compression, multipart
from dicomweb.accept import DICOM, MULTIPART, OCTETS
from dicomweb.compression import Unpacker
from dicomweb.dataset_responses import JSON, XML
from dicomweb.endpoints import Problem
from dicomweb.multipart import Malformed
from dicomweb.stow_spool import Spool
from forum.web.responses import Chunks

MAX_PARTS = 100_000

_MAX_BOUNDARY_LENGTH = 200
# JSON and XML under their general names, without `dicom+`.
_GENERAL_TYPES = ("application/json", "application/xml", "text/xml")


class Role(Enum):
    """What a part holds: a whole DICOM file, the metadata of instances, or a value that metadata refers to."""

    FILE = auto()
    METADATA = auto()
    BULK_DATA = auto()


@dataclass(frozen=True, slots=True)
class RequestPart:
    """One part of a STOW request. Read its body to the end before asking for the next part."""

    role: Role
    content_type: str
    body: Iterator[bytes | memoryview]
    # Its Content-Location or Content-ID, by which a BulkDataURI may refer to it.
    name: str = ""


def of(request: HttpRequest, spool: Spool, limit: int) -> Iterator[RequestPart]:
    """Yield the parts of a request. A body that is not multipart counts as one part.

    `limit` is how many bytes the body may have once it is unpacked.
    """
    content_type = request.META.get("CONTENT_TYPE", "")
    kind, options = accept.parse(content_type)
    if kind in (DICOM, JSON, XML):
        body = _unpacked(request, spool, limit)
        if body is None:
            body = _whole_body(request)
        yield RequestPart(Role.FILE if kind == DICOM else Role.METADATA, content_type, body)
        return
    root_type, _ = accept.parse(options.get("type", "*/*"))
    if kind != MULTIPART or root_type not in (DICOM, JSON, XML, *_GENERAL_TYPES, "*/*"):
        raise Problem(415, f'Send {MULTIPART} with the type "{DICOM}", "{JSON}" or "{XML}".')
    boundary = options.get("boundary", "")
    if not 0 < len(boundary) <= _MAX_BOUNDARY_LENGTH:
        raise Problem(400, "Content-Type names no boundary.")
    unpacked = _unpacked(request, spool, limit)
    read = (lambda _: next(unpacked, b"")) if unpacked else request.read
    reader = multipart.Reader(read, boundary.encode("latin-1", "replace"))
    yield from _parts(reader, root_type, Unpacker(limit))


def _parts(reader: multipart.Reader, root_type: str, unpacker: Unpacker) -> Iterator[RequestPart]:
    """Yield each part of a multipart body with its role and name, and with any base64 or compression undone."""
    has_metadata = root_type not in (DICOM, "*/*")
    for number, content_type in enumerate(reader.parts()):
        if number == MAX_PARTS:
            raise Malformed(f"It has more than {MAX_PARTS:,} parts.")
        name = reader.headers.get("content-location", "")
        if not name and "content-id" in reader.headers:
            name = "cid:" + reader.headers["content-id"].strip("<>")
        media_type, _ = accept.parse(content_type)
        role = _role(media_type, has_name=bool(name), has_metadata=has_metadata, is_first=number == 0)
        if role == Role.METADATA:
            has_metadata = True
        body: Iterator[bytes | memoryview] = reader.body()
        transfer_encoding = reader.headers.get("content-transfer-encoding", "binary").lower()
        if transfer_encoding == "base64":
            body = _from_base64(body)
        elif transfer_encoding not in ("binary", "8bit", "7bit"):
            raise Malformed("Content-Transfer-Encoding may be binary or base64.")
        if compression.coding_of(reader.headers.get("content-encoding", "")):
            body = unpacker.unpacked(body)
        yield RequestPart(role, content_type, body, name)


def _role(media_type: str, has_name: bool, has_metadata: bool, is_first: bool) -> Role:
    """Return what a part holds, going by its media type and, where that is vague, by its name and place.

    `has_metadata` says whether the request's `type` or an earlier part has shown that it carries metadata.
    """
    if media_type in (JSON, XML):
        return Role.METADATA
    if media_type == DICOM:
        return Role.FILE
    if not has_metadata:
        # Senders of files are careless about the types of their parts.
        may_be_dicom = media_type in ("", OCTETS) or "dicom" in media_type
        return Role.BULK_DATA if has_name and not may_be_dicom else Role.FILE
    if media_type in _GENERAL_TYPES and is_first:
        return Role.METADATA
    may_be_metadata = media_type in (*_GENERAL_TYPES, "", "text/plain")
    return Role.METADATA if may_be_metadata and not has_name else Role.BULK_DATA


def _from_base64(chunks: Chunks) -> Iterator[bytes]:
    """Decode base64 as it arrives, ignoring white space. Raise `Malformed` if it is not valid."""
    pending = b""
    try:
        for chunk in chunks:
            pending += b"".join(bytes(chunk).split())
            # Only whole groups of four characters can be decoded.
            whole = len(pending) // 4 * 4
            yield binascii.a2b_base64(pending[:whole], strict_mode=True)
            pending = pending[whole:]
        yield binascii.a2b_base64(pending, strict_mode=True)
    except binascii.Error:
        raise Malformed("A part is not in base64, as it says.") from None


def _unpacked(request: HttpRequest, spool: Spool, limit: int) -> Iterator[bytes] | None:
    """Return the unpacked chunks of a compressed body, or None if the body is not compressed.

    Its checksum is at its end, so the body is spooled and unpacked once as a check before any of it is used.
    """
    if not compression.coding_of(request.headers.get("Content-Encoding", "")):
        return None
    packed = spool.add(_whole_body(request))
    for _ in Unpacker(limit).unpacked(packed.chunks()):
        pass
    return filter(None, Unpacker(limit).unpacked(packed.chunks()))


def _whole_body(request: HttpRequest) -> Iterator[bytes]:
    """Yield the request's body in chunks, and raise `Malformed` if it is not as long as announced.

    A file that is cut between two elements would still parse, so only its length shows the loss.
    """
    size = 0
    try:
        while chunk := request.read(multipart.READ_SIZE):
            size += len(chunk)
            yield chunk
    except OSError:
        raise Malformed("The body is cut off.") from None
    if "Transfer-Encoding" not in request.headers and str(size) != request.META.get("CONTENT_LENGTH"):
        raise Malformed("The body is cut off.")
