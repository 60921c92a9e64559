"""Reads and writes multipart/related bodies (RFC 2387), without holding a whole part in memory."""

import re
import secrets
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import NamedTuple

from django.http import HttpResponse, StreamingHttpResponse
from django.http.response import HttpResponseBase

from forum.web import responses
from forum.web.responses import Chunks

# As much as gunicorn receives at once. With smaller reads, it copies the rest again and again.
READ_SIZE = 1 << 20
MAX_HEADERS = 16 * 1024
MAX_PREAMBLE = 1 << 20

_END_OF_HEADERS = b"\r\n\r\n"


class Malformed(Exception):
    """The rest of the body cannot be read."""


class Reader:
    """A streaming parser of a multipart body. Read each part's `body` to its end before asking for the next part."""

    def __init__(self, read: Callable[[int], bytes], boundary: bytes) -> None:
        self._read = read
        self._delimiter = b"\r\n--" + boundary
        # The first delimiter needs no line end before it.
        self._buffer = b"\r\n"
        # The current part's headers, by their names in lower case.
        self.headers: dict[str, str] = {}

    def parts(self) -> Iterator[str]:
        """Move to each part in turn, set `headers`, and yield the part's Content-Type."""
        preamble_size = 0
        for chunk in self.body():
            preamble_size += len(chunk)
            if preamble_size > MAX_PREAMBLE:
                raise Malformed("The body does not start with the boundary that Content-Type names.")
        # Two hyphens follow the last delimiter.
        while not self._buffer.startswith(b"--"):
            self.headers = self._read_headers()
            yield self.headers.get("content-type", "")

    def _read_headers(self) -> dict[str, str]:
        """Read a part's headers up to the empty line, and return them by their names in lower case."""
        while True:
            end = self._buffer.find(_END_OF_HEADERS, 0, MAX_HEADERS)
            if end >= 0:
                break
            if len(self._buffer) > MAX_HEADERS:
                raise Malformed(f"A part's headers are longer than {MAX_HEADERS >> 10} kB.")
            self._read_more()
        text = self._buffer[:end].decode("latin-1")
        self._buffer = self._buffer[end + len(_END_OF_HEADERS) :]
        # A line that starts with white space continues the one before.
        lines = [line.partition(":") for line in re.sub(r"\r\n[ \t]+", " ", text).split("\r\n")]
        return {name.strip().lower(): value.strip() for name, _, value in lines}

    def body(self) -> Iterator[memoryview]:
        """Yield the current part's content in chunks.

        It ends only at a delimiter and otherwise raises `Malformed`, so a cut part never passes for a whole one.
        """
        delimiter_size = len(self._delimiter)
        search_from = 0
        while True:
            position = self._buffer.find(self._delimiter, search_from)
            after = position + delimiter_size
            next_bytes = self._buffer[after : after + 2] if position >= 0 else b""
            if next_bytes in (b"--", b"\r\n") or next_bytes[:1] in (b" ", b"\t"):
                data = memoryview(self._buffer)[:position]
                self._buffer = self._buffer[after:]
                yield data
                return
            if len(next_bytes) == 2:
                # This line only starts like a delimiter.
                search_from = position + 1
                continue
            # Keep back what may prove to be a delimiter once more has arrived.
            safe_end = position if position >= 0 else max(0, len(self._buffer) - delimiter_size)
            data = memoryview(self._buffer)[:safe_end]
            self._buffer = self._buffer[safe_end:]
            search_from = 0
            yield data
            self._read_more()

    def _read_more(self) -> None:
        """Add the next chunk of the request to the buffer. Raise `Malformed` if there is none."""
        try:
            chunk = self._read(READ_SIZE)
        except Exception:  # gunicorn has errors of its own for broken chunks.
            chunk = b""
        if not chunk:
            raise Malformed("The body ends before its closing boundary, or its lines do not end in CRLF.")
        self._buffer += chunk


class Part(NamedTuple):
    """One part of a response."""

    content_type: str
    body: Chunks
    # The URL of the resource that it holds.
    location: str = ""


def response(parts: Iterable[Part | tuple[str, Chunks]], media_type: str = "") -> StreamingHttpResponse:
    """Return a response that streams the parts as multipart/related. Its `type` is by default the first part's."""
    boundary = secrets.token_hex(16)

    def chunks() -> Generator[bytes | memoryview, None, None]:
        nonlocal media_type
        for content_type, body, location in (Part(*part) for part in parts):
            media_type = media_type or content_type.partition(";")[0]
            location_header = f"Content-Location: {location}\r\n" if location else ""
            yield f"--{boundary}\r\nContent-Type: {content_type}\r\n{location_header}\r\n".encode()
            yield from body
            yield b"\r\n"
        yield f"--{boundary}--\r\n".encode()

    # `streamed` reads the first part at once, which settles `media_type`.
    answer = responses.streamed(chunks(), "multipart/related")
    answer["Content-Type"] = f'multipart/related; type="{media_type}"; boundary={boundary}'
    return answer


def single(part: Part, is_multipart: bool) -> HttpResponseBase:
    """Return a response with one small part, either as the whole body or inside multipart."""
    if is_multipart:
        return response([part])
    return HttpResponse(b"".join(part.body), content_type=part.content_type)
