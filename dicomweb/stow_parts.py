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

_GENERAL_TYPES = ("application/json", "application/xml", "text/xml")


class Role(Enum):
    FILE = auto()
    METADATA = auto()
    BULK_DATA = auto()


@dataclass(frozen=True, slots=True)
class RequestPart:
    """Read its body to the end before asking for the next."""

    role: Role
    content_type: str
    body: Iterator[bytes | memoryview]
    # What a BulkDataURI may call it.
    name: str = ""


def of(request: HttpRequest, spool: Spool, limit: int) -> Iterator[RequestPart]:
    """`limit` is for the unpacked body, in bytes."""
    content_type = request.META.get("CONTENT_TYPE", "")
    kind, options = accept.parse(content_type)
    if kind in (DICOM, JSON, XML):
        body = _unpacked(request, spool, limit) or _whole_body(request)
        yield RequestPart(Role.FILE if kind == DICOM else Role.METADATA, content_type, body)
        return
    root_type = accept.parse(options.get("type", "*/*"))[0]
    if kind != MULTIPART or root_type not in (DICOM, JSON, XML, *_GENERAL_TYPES, "*/*"):
        raise Problem(415, f'Send {MULTIPART} with the type "{DICOM}", "{JSON}" or "{XML}".')
    if not 0 < len(boundary := options.get("boundary", "")) <= 200:
        raise Problem(400, "Content-Type names no boundary.")
    unpacked = _unpacked(request, spool, limit)
    read = (lambda _: next(unpacked, b"")) if unpacked else request.read
    yield from _parts(multipart.Reader(read, boundary.encode("latin-1", "replace")), root_type, Unpacker(limit))


def _parts(reader: multipart.Reader, root_type: str, unpacker: Unpacker) -> Iterator[RequestPart]:
    has_metadata = root_type not in (DICOM, "*/*")
    for number, content_type in enumerate(reader.parts()):
        if number == MAX_PARTS:
            raise Malformed(f"It has more than {MAX_PARTS:,} parts.")
        name = reader.headers.get("content-location", "")
        role = _role(accept.parse(content_type)[0], bool(name or "content-id" in reader.headers), has_metadata, number)
        has_metadata |= role == Role.METADATA
        if not name and "content-id" in reader.headers:
            name = "cid:" + reader.headers["content-id"].strip("<>")
        body: Iterator[bytes | memoryview] = reader.body()
        transfer_encoding = reader.headers.get("content-transfer-encoding", "binary").lower()
        if transfer_encoding == "base64":
            body = _from_base64(body)
        elif transfer_encoding not in ("binary", "8bit", "7bit"):
            raise Malformed("Content-Transfer-Encoding may be binary or base64.")
        if compression.coding_of(reader.headers.get("content-encoding", "")):
            body = unpacker.unpacked(body)
        yield RequestPart(role, content_type, body, name)


def _role(kind: str, has_name: bool, has_metadata: bool, number: int) -> Role:
    if kind in (JSON, XML):
        return Role.METADATA
    if kind == DICOM:
        return Role.FILE
    if not has_metadata:
        # Senders of files are careless about the types of their parts.
        return Role.BULK_DATA if has_name and kind not in ("", OCTETS) and "dicom" not in kind else Role.FILE
    if kind in _GENERAL_TYPES and number == 0:
        return Role.METADATA
    return Role.METADATA if kind in (*_GENERAL_TYPES, "", "text/plain") and not has_name else Role.BULK_DATA


def _from_base64(chunks: Chunks) -> Iterator[bytes]:
    held = b""
    try:
        for chunk in chunks:
            held += b"".join(bytes(chunk).split())
            whole = len(held) // 4 * 4
            yield binascii.a2b_base64(held[:whole], strict_mode=True)
            held = held[whole:]
        yield binascii.a2b_base64(held, strict_mode=True)
    except binascii.Error:
        raise Malformed("A part is not in base64, as it says.") from None


def _unpacked(request: HttpRequest, spool: Spool, limit: int) -> Iterator[bytes] | None:
    """Return None unless the body is packed. Its checksum is at its end, so it is checked before any of it is used."""
    if not compression.coding_of(request.headers.get("Content-Encoding", "")):
        return None
    packed = spool.add(_whole_body(request))
    for _ in Unpacker(limit).unpacked(packed.chunks()):
        pass
    return filter(None, Unpacker(limit).unpacked(packed.chunks()))


def _whole_body(request: HttpRequest) -> Iterator[bytes]:
    """A file that is cut between two elements would still parse, so its length must be the promised one."""
    size = 0
    try:
        while chunk := request.read(multipart.READ_SIZE):
            size += len(chunk)
            yield chunk
    except OSError:
        raise Malformed("The body is cut off.") from None
    if "Transfer-Encoding" not in request.headers and str(size) != request.META.get("CONTENT_LENGTH"):
        raise Malformed("The body is cut off.")
