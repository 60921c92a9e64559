"""multipart/related bodies (RFC 2387), read and written in flat memory."""

import re
import secrets
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import NamedTuple

from django.http import HttpResponse, StreamingHttpResponse
from django.http.response import HttpResponseBase

from forum.web import responses
from forum.web.responses import Chunks

# What gunicorn receives at once. With less, it copies the rest again and again.
READ_SIZE = 1 << 20
MAX_HEADERS = 16 * 1024
MAX_PREAMBLE = 1 << 20


class Malformed(Exception):
    """The rest of the body cannot be read."""


class Reader:
    """Read each part's `body` to its end before asking for the next part."""

    def __init__(self, read: Callable[[int], bytes], boundary: bytes) -> None:
        self._read = read
        self._delimiter = b"\r\n--" + boundary
        # The first delimiter needs no line end before it.
        self._held = b"\r\n"
        # Of the current part, by their names in lower case.
        self.headers: dict[str, str] = {}

    def parts(self) -> Iterator[str]:
        """Each part's Content-Type."""
        skipped = 0
        for chunk in self.body():
            if (skipped := skipped + len(chunk)) > MAX_PREAMBLE:
                raise Malformed("The body does not start with the boundary that Content-Type names.")
        while not self._held.startswith(b"--"):
            while (end := self._held.find(b"\r\n\r\n", 0, MAX_HEADERS)) < 0:
                if len(self._held) > MAX_HEADERS:
                    raise Malformed(f"A part's headers are longer than {MAX_HEADERS >> 10} kB.")
                self._more()
            text, self._held = self._held[:end].decode("latin-1"), self._held[end + 4 :]
            # A line that starts with white space continues the one before.
            lines = [line.partition(":") for line in re.sub(r"\r\n[ \t]+", " ", text).split("\r\n")]
            self.headers = {name.strip().lower(): value.strip() for name, _, value in lines}
            yield self.headers.get("content-type", "")

    def body(self) -> Iterator[memoryview]:
        """Ends only at a delimiter, so that a part that was cut off never passes for a whole one."""
        size, start = len(self._delimiter), 0
        while True:
            at = self._held.find(self._delimiter, start)
            follows = self._held[at + size : at + size + 2] if at >= 0 else b""
            if follows in (b"--", b"\r\n") or follows[:1] in (b" ", b"\t"):
                data, self._held = memoryview(self._held)[:at], self._held[at + size :]
                yield data
                return
            if len(follows) == 2:
                start = at + 1  # Only the start of a longer line.
                continue
            safe = at if at >= 0 else max(0, len(self._held) - size)
            data, self._held, start = memoryview(self._held)[:safe], self._held[safe:], 0
            yield data
            self._more()

    def _more(self) -> None:
        try:
            chunk = self._read(READ_SIZE)
        except Exception:  # gunicorn has errors of its own for broken chunks.
            chunk = b""
        if not chunk:
            raise Malformed("The body ends before its closing boundary, or its lines do not end in CRLF.")
        self._held += chunk


class Part(NamedTuple):
    content_type: str
    body: Chunks
    # The URL of the resource that it holds.
    location: str = ""


def response(parts: Iterable[Part | tuple[str, Chunks]], media_type: str = "") -> StreamingHttpResponse:
    """Without a `media_type`, the answer is said to be of its first part's."""
    boundary = secrets.token_hex(16)

    def chunks() -> Generator[bytes | memoryview, None, None]:
        nonlocal media_type
        for content_type, body, location in (Part(*part) for part in parts):
            media_type = media_type or content_type.partition(";")[0]
            located = f"Content-Location: {location}\r\n" if location else ""
            yield f"--{boundary}\r\nContent-Type: {content_type}\r\n{located}\r\n".encode()
            yield from body
            yield b"\r\n"
        yield f"--{boundary}--\r\n".encode()

    answer = responses.streamed(chunks(), "multipart/related")
    answer["Content-Type"] = f'multipart/related; type="{media_type}"; boundary={boundary}'
    return answer


def single(part: Part, is_multipart: bool) -> HttpResponseBase:
    """Answer with something small, either by itself or as the only part."""
    if is_multipart:
        return response([part])
    return HttpResponse(b"".join(part.body), content_type=part.content_type)
