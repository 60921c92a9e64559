"""multipart/related bodies (RFC 2387), read and written in flat memory."""

import secrets
from collections.abc import Callable, Generator, Iterable, Iterator

from django.http import StreamingHttpResponse

from forum import responses
from forum.responses import Chunks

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
            lines, self._held = self._held[:end].decode("latin-1").split("\r\n"), self._held[end + 4 :]
            headers = {name.strip().lower(): value for name, _, value in (line.partition(":") for line in lines)}
            yield headers.get("content-type", "").strip()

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
            raise Malformed("The body ends before its closing boundary.")
        self._held += chunk


def response(parts: Iterable[tuple[str, Chunks]], media_type: str) -> StreamingHttpResponse:
    """`parts` are each one's Content-Type and body."""
    boundary = secrets.token_hex(16)

    def chunks() -> Generator[bytes | memoryview, None, None]:
        for content_type, body in parts:
            yield f"--{boundary}\r\nContent-Type: {content_type}\r\n\r\n".encode()
            yield from body
            yield b"\r\n"
        yield f"--{boundary}--\r\n".encode()

    return responses.streamed(chunks(), f'multipart/related; type="{media_type}"; boundary={boundary}')
