"""gzip and deflate, for the bodies of requests and of answers (RFC 9110 section 8.4)."""

import zlib
from collections.abc import Callable, Iterable, Iterator

from django.http import HttpRequest, HttpResponse, StreamingHttpResponse
from django.http.response import HttpResponseBase
from django.utils.cache import patch_vary_headers

from dicomweb import accept
from dicomweb.endpoints import Problem
from dicomweb.multipart import READ_SIZE, Malformed
from forum.imaging.part10 import INFLATED_ALLOWANCE, MAX_INFLATION
from forum.web.responses import Chunks

# The `wbits` that make zlib write each, in our order of preference.
_CODINGS = {"gzip": 16 + zlib.MAX_WBITS, "deflate": zlib.MAX_WBITS}
# Pixels are left alone: they shrink little, and packing them takes longer than sending them.
_TEXT_TYPES = ("json", "xml", "text/")
_QUICKEST = 1


def coding_of(header: str) -> str:
    """Return the coding that a Content-Encoding header names, or an empty string if the bytes are not packed."""
    coding = header.strip().lower().removeprefix("x-")
    if coding in ("", "identity"):
        return ""
    if coding not in _CODINGS:
        raise Problem(415, "Content-Encoding may be gzip or deflate.")
    return coding


class Unpacker:
    """Unpacks streams, and refuses when together they grow too much."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._packed = self._unpacked = 0

    def unpacked(self, chunks: Chunks) -> Iterator[bytes]:
        """The bytes tell gzip from deflate, which some clients send without its zlib header."""
        stream = None
        for chunk in chunks:
            data = bytes(chunk)
            self._packed += len(data)
            while data:
                if stream is None or stream.eof:
                    # One gzip stream may follow another.
                    has_header = data[0] == 0x1F or data[0] & 0x8F == 0x08
                    stream = zlib.decompressobj(32 + zlib.MAX_WBITS if has_header else -zlib.MAX_WBITS)
                yield from self._inflated(stream, data)
                data = stream.unused_data.lstrip(b"\0\r\n")
        if stream is None or not stream.eof:
            raise Malformed("The packed body is cut off.")

    def _inflated(self, stream: "zlib._Decompress", data: bytes) -> Iterator[bytes]:
        while not stream.eof:
            try:
                piece = stream.decompress(data, READ_SIZE)
            except zlib.error:
                raise Malformed("The body is not packed as Content-Encoding says, or is damaged.") from None
            self._unpacked += len(piece)
            limit = min(self._limit, max(INFLATED_ALLOWANCE, self._packed * MAX_INFLATION))
            if self._unpacked > limit:
                raise Problem(413, f"Unpacked, the body grows past {limit >> 20:,} MB. Send it unpacked, or in pieces.")
            data = stream.unconsumed_tail
            if not piece and not data:
                return
            yield piece


def _wanted_coding(request: HttpRequest, is_text: bool) -> str:
    weights = {
        name.removeprefix("x-"): weight for name, _, weight in accept.weighted(request.headers["Accept-Encoding"])
    }
    others = weights.get("*", 0)
    coding = max(_CODINGS, key=lambda name: weights.get(name, others))
    weight = weights.get(coding, others)
    if is_text:
        return coding if weight and weight >= weights.get("identity", 0) else ""
    refuses_plain = weights.get("identity", weights.get("*", 1)) == 0
    return coding if weight and refuses_plain else ""


def _packed(chunks: Iterable[bytes], coding: str) -> Iterator[bytes]:
    packer = zlib.compressobj(_QUICKEST, wbits=_CODINGS[coding])
    yield from filter(None, map(packer.compress, chunks))
    yield packer.flush()


def middleware(respond: Callable[[HttpRequest], HttpResponseBase]) -> Callable[[HttpRequest], HttpResponseBase]:
    def with_compression(request: HttpRequest) -> HttpResponseBase:
        response = respond(request)
        return _compressed(request, response) if request.path_info.startswith("/dicomweb/") else response

    return with_compression


def _compressed(request: HttpRequest, response: HttpResponseBase) -> HttpResponseBase:
    """Pack the answer if the client asks. One that can be read in ranges is left alone, since they count its bytes."""
    patch_vary_headers(response, ["Accept", "Accept-Encoding"])
    has_body = response.status_code in (200, 202, 409)
    if "Accept-Encoding" not in request.headers or not has_body or "Accept-Ranges" in response:
        return response
    content_type = response["Content-Type"]
    if not (coding := _wanted_coding(request, any(name in content_type for name in _TEXT_TYPES))):
        return response
    if isinstance(response, StreamingHttpResponse):
        response.streaming_content = _packed(iter(response), coding)
    elif isinstance(response, HttpResponse):
        response.content = b"".join(_packed([response.content], coding))
        response["Content-Length"] = len(response.content)
    response["Content-Encoding"] = coding
    if "ETag" in response:
        response["ETag"] = "W/" + response["ETag"].removeprefix("W/")
    return response
