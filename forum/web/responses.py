"""Responses that carry stored content: streamed, cached in private, and never run as a page."""

import re
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack
from typing import Protocol

from blake3 import blake3
from django.http import HttpRequest, HttpResponse, HttpResponseNotModified, StreamingHttpResponse
from django.http.response import HttpResponseBase

from forum import __version__

Chunks = Iterable[bytes | memoryview]

_RANGE = re.compile(r"bytes=(\d{0,18})-(\d{0,18})", re.ASCII)
_SEND_SIZE = 64 * 1024


class Ranged(Protocol):
    @property
    def media_type(self) -> str: ...

    @property
    def size(self) -> int: ...

    def chunks(self, start: int, end: int) -> Iterator[bytes]: ...


def cached(request: HttpRequest, version: object, respond: Callable[[], HttpResponseBase]) -> HttpResponseBase:
    """Browsers ask each time, so a logout or a correction counts at once, and get 304 while `version` holds."""
    state = (__version__, request.get_full_path(), request.headers.get("Accept"), version)
    tag = f'"{blake3(repr(state).encode(errors="replace")).hexdigest(12)}"'
    if request.headers.get("If-Range", tag) != tag:
        request.META.pop("HTTP_RANGE", None)
    held = request.headers.get("If-None-Match", "")
    response = HttpResponseNotModified() if tag in held else respond()
    if response.status_code < 400:
        # Each multipart body has a boundary of its own.
        is_weak = response.get("Content-Type", "").startswith("multipart") or f"W/{tag}" in held
        response["ETag"] = f"W/{tag}" if is_weak else tag
        response["Cache-Control"], response["Vary"] = "private, no-cache", "Accept"
    # Browsers show no PDF in a sandbox. Their viewer keeps it apart from our origin by itself.
    is_shown = response.get("Content-Type") == "application/pdf" or response.status_code == 304
    if not is_shown:
        response["Content-Security-Policy"] = "sandbox allow-downloads; default-src 'none'; media-src 'self'"
    return response


def streamed(chunks: Generator[bytes | memoryview, None, None], content_type: str) -> StreamingHttpResponse:
    """What goes wrong before anything is sent is raised here. Later, the connection breaks."""
    first = b""
    for chunk in chunks:
        if len(first := first + chunk) >= _SEND_SIZE:
            break

    def joined() -> Iterator[bytes]:
        held = first
        try:
            for chunk in chunks:
                if len(chunk) >= _SEND_SIZE or len(held) >= _SEND_SIZE:
                    yield held
                    held = b""
                held += chunk
            yield held
        finally:
            chunks.close()

    return StreamingHttpResponse(joined(), content_type=content_type)


def ranged(request: HttpRequest, opening: AbstractContextManager[Ranged]) -> HttpResponseBase:
    """Serves one range of bytes if asked, which players need for seeking."""
    with ExitStack() as stack:
        content = stack.enter_context(opening)
        start, end = 0, content.size
        asked = _RANGE.fullmatch(request.META.get("HTTP_RANGE", "").strip())
        first, last = asked.groups() if asked else ("", "")
        if first:
            start, end = int(first), min(end, int(last) + 1) if last else end
        elif last:
            start = max(0, end - int(last))
        if (first or last) and start >= end:
            return HttpResponse(status=416, headers={"Content-Range": f"bytes */{content.size}"})

        def chunks(held: ExitStack) -> Generator[bytes, None, None]:
            with held:
                yield from content.chunks(start, end)

        response = streamed(chunks(stack.pop_all()), content.media_type)
    response["Accept-Ranges"], response["Content-Length"] = "bytes", end - start
    if first or last:
        response.status_code, response["Content-Range"] = 206, f"bytes {start}-{end - 1}/{content.size}"
    return response
