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
    """Content of a known size, of which any range of bytes can be read."""

    @property
    def media_type(self) -> str: ...

    @property
    def size(self) -> int: ...

    def chunks(self, start: int, end: int) -> Iterator[bytes]: ...


def cached(request: HttpRequest, version: object, respond: Callable[[], HttpResponseBase]) -> HttpResponseBase:
    """Return 304 if the client has this `version` of the content, and otherwise the result of `respond`.

    Browsers are told to ask each time, so a logout or a correction counts at once. Anything but a PDF is sandboxed.
    """
    state = (__version__, request.get_full_path(), request.headers.get("Accept"), version)
    etag = f'"{blake3(repr(state).encode(errors="replace")).hexdigest(12)}"'
    if request.headers.get("If-Range", etag) != etag:
        request.META.pop("HTTP_RANGE", None)
    client_etags = request.headers.get("If-None-Match", "")
    response = HttpResponseNotModified() if etag in client_etags else respond()
    if response.status_code < 400:
        # Each multipart body has a boundary of its own.
        is_weak = response.get("Content-Type", "").startswith("multipart") or f"W/{etag}" in client_etags
        response["ETag"] = f"W/{etag}" if is_weak else etag
        response["Cache-Control"] = "private, no-cache"
        response["Vary"] = "Accept"
    # Browsers show no PDF in a sandbox. Their viewer keeps it apart from our origin by itself.
    may_be_pdf = response.get("Content-Type") == "application/pdf" or response.status_code == 304
    if not may_be_pdf:
        response["Content-Security-Policy"] = "sandbox allow-downloads; default-src 'none'; media-src 'self'"
    return response


def streamed(chunks: Generator[bytes | memoryview, None, None], content_type: str) -> StreamingHttpResponse:
    """Return a response that streams the chunks, and joins small ones into larger writes.

    The first 64 kB are read at once, so an early error is raised here. A later one breaks the connection.
    """
    first = b""
    for chunk in chunks:
        first += chunk
        if len(first) >= _SEND_SIZE:
            break

    def joined() -> Iterator[bytes]:
        pending = first
        try:
            for chunk in chunks:
                if len(chunk) >= _SEND_SIZE or len(pending) >= _SEND_SIZE:
                    yield pending
                    pending = b""
                pending += chunk
            yield pending
        finally:
            chunks.close()

    return StreamingHttpResponse(joined(), content_type=content_type)


def ranged(request: HttpRequest, opening: AbstractContextManager[Ranged]) -> HttpResponseBase:
    """Stream the content, or the one range of bytes that the request asks for. Players need ranges for seeking."""
    with ExitStack() as stack:
        content = stack.enter_context(opening)
        start, end = 0, content.size
        asked = _RANGE.fullmatch(request.META.get("HTTP_RANGE", "").strip())
        first, last = asked.groups() if asked else ("", "")
        is_partial = bool(first or last)
        if first:
            start = int(first)
            if last:
                end = min(end, int(last) + 1)
        elif last:
            # `bytes=-500` asks for the last 500 bytes.
            start = max(0, end - int(last))
        if is_partial and start >= end:
            return HttpResponse(status=416, headers={"Content-Range": f"bytes */{content.size}"})

        def chunks(open_files: ExitStack) -> Generator[bytes, None, None]:
            with open_files:
                yield from content.chunks(start, end)

        response = streamed(chunks(stack.pop_all()), content.media_type)
    response["Accept-Ranges"] = "bytes"
    response["Content-Length"] = end - start
    if is_partial:
        response.status_code = 206
        response["Content-Range"] = f"bytes {start}-{end - 1}/{content.size}"
    return response
