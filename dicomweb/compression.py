"""Unpacks requests and packs responses with gzip or deflate (RFC 9110 section 8.4)."""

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

# Each coding, in our order of preference, with the `wbits` that make zlib write it.
_CODINGS = {"gzip": 16 + zlib.MAX_WBITS, "deflate": zlib.MAX_WBITS}
# Pixels are left alone: they shrink little, and packing them takes longer than sending them.
_TEXT_TYPES = ("json", "xml", "text/")
_QUICKEST = 1
# The `wbits` that make zlib read a stream with a gzip or zlib header, and one with none.
_ANY_HEADER = 32 + zlib.MAX_WBITS
_NO_HEADER = -zlib.MAX_WBITS
_GZIP_FIRST_BYTE = 0x1F
# A zlib header's first byte has the method, 8, in its low half, and a window size below 8 in its high half.
_ZLIB_METHOD_MASK = 0x8F
_ZLIB_DEFLATE = 0x08


def coding_of(header: str) -> str:
    """Return the coding that a Content-Encoding header names, or an empty string if the bytes are not packed."""
    coding = header.strip().lower().removeprefix("x-")
    if coding in ("", "identity"):
        return ""
    if coding not in _CODINGS:
        raise Problem(415, "Content-Encoding may be gzip or deflate.")
    return coding


class Unpacker:
    """A decompressor for the streams of one request, which refuses when together they grow too much."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._packed_size = self._unpacked_size = 0

    def unpacked(self, chunks: Chunks) -> Iterator[bytes]:
        """Yield the unpacked bytes of a gzip or deflate body. Raise `Malformed` if it is damaged or cut off.

        The first byte tells the format, because some clients send deflate without its zlib header.
        """
        stream = None
        for chunk in chunks:
            data = bytes(chunk)
            self._packed_size += len(data)
            while data:
                if stream is None or stream.eof:
                    # One gzip stream may follow another.
                    has_header = data[0] == _GZIP_FIRST_BYTE or data[0] & _ZLIB_METHOD_MASK == _ZLIB_DEFLATE
                    stream = zlib.decompressobj(_ANY_HEADER if has_header else _NO_HEADER)
                yield from self._inflated(stream, data)
                data = stream.unused_data.lstrip(b"\0\r\n")
        if stream is None or not stream.eof:
            raise Malformed("The packed body is cut off.")

    def _inflated(self, stream: "zlib._Decompress", data: bytes) -> Iterator[bytes]:
        """Feed `data` to the stream, and yield what comes out in pieces. Raise a 413 `Problem` past the limit."""
        while not stream.eof:
            try:
                piece = stream.decompress(data, READ_SIZE)
            except zlib.error:
                raise Malformed("The body is not packed as Content-Encoding says, or is damaged.") from None
            self._unpacked_size += len(piece)
            limit = min(self._limit, max(INFLATED_ALLOWANCE, self._packed_size * MAX_INFLATION))
            if self._unpacked_size > limit:
                raise Problem(413, f"Unpacked, the body grows past {limit >> 20:,} MB. Send it unpacked, or in pieces.")
            data = stream.unconsumed_tail
            if not piece and not data:
                return
            yield piece


def _wanted_coding(request: HttpRequest, is_text: bool) -> str:
    """Return the coding to pack a response with, or an empty string for none.

    Text is packed unless the client prefers it plain. Anything else is packed only if the client refuses it plain.
    """
    entries = accept.weighted(request.headers["Accept-Encoding"])
    weights = {name.removeprefix("x-"): weight for name, _, weight in entries}
    unlisted_weight = weights.get("*", 0)
    coding = max(_CODINGS, key=lambda name: weights.get(name, unlisted_weight))
    weight = weights.get(coding, unlisted_weight)
    if not weight:
        return ""
    if is_text:
        return coding if weight >= weights.get("identity", 0) else ""
    refuses_plain = weights.get("identity", weights.get("*", 1)) == 0
    return coding if refuses_plain else ""


def _packed(chunks: Iterable[bytes], coding: str) -> Iterator[bytes]:
    """Yield the chunks compressed in this coding."""
    packer = zlib.compressobj(_QUICKEST, wbits=_CODINGS[coding])
    yield from filter(None, map(packer.compress, chunks))
    yield packer.flush()


def middleware(respond: Callable[[HttpRequest], HttpResponseBase]) -> Callable[[HttpRequest], HttpResponseBase]:
    """Return the middleware that compresses DICOMweb responses for clients that ask."""

    def with_compression(request: HttpRequest) -> HttpResponseBase:
        response = respond(request)
        return _compressed(request, response) if request.path_info.startswith("/dicomweb/") else response

    return with_compression


def _compressed(request: HttpRequest, response: HttpResponseBase) -> HttpResponseBase:
    """Pack the response if the client asks. One that can be read in ranges is left alone: they count plain bytes."""
    patch_vary_headers(response, ["Accept", "Accept-Encoding"])
    has_body = response.status_code in (200, 202, 409)
    if "Accept-Encoding" not in request.headers or not has_body or "Accept-Ranges" in response:
        return response
    content_type = response["Content-Type"]
    is_text = any(name in content_type for name in _TEXT_TYPES)
    coding = _wanted_coding(request, is_text)
    if not coding:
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
