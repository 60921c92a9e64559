"""Encodes a data set in any transfer syntax, streaming its large values."""

import zlib
from collections.abc import Iterable, Iterator
from functools import cache
from struct import Struct

from forum.imaging import syntaxes, tags, vrs
from forum.imaging.dataset import Bulk, DataSet
from forum.imaging.parser import UNDEFINED_LENGTH

_VR_CODES = {vr: vr.encode() for vr in vrs.ALL}


class Encoder:
    def __init__(self, syntax: str) -> None:
        self.syntax = syntax
        self._explicit = syntax != syntaxes.IMPLICIT_LITTLE
        self._big = syntax == syntaxes.EXPLICIT_BIG
        self._usual = self._explicit and not self._big
        order = ">" if self._big else "<"
        self._bare = Struct(order + "HHI").pack
        self._short = Struct(order + "HH2sH").pack
        self._long = Struct(order + "HH2s2xI").pack

    def element(self, tag: int, vr: str, value: bytes) -> bytes:
        if len(value) & 1:
            value += vrs.padding(vr)
        if self._usual and len(value) <= 0xFFFF and vr not in vrs.LONG_LENGTH:
            return self._short(tag >> 16, tag & 0xFFFF, _VR_CODES[vr], len(value)) + value
        if self._big and self._fits(vr, len(value)):
            value = vrs.swapped(vr, value)
        return self._header(tag, vr, len(value)) + value

    def chunks(self, dataset: DataSet) -> Iterator[bytes]:
        chunks = self._stream(dataset)
        return _deflate(chunks) if syntaxes.is_deflated(self.syntax) else chunks

    def _fits(self, vr: str, length: int) -> bool:
        return length <= 0xFFFF or vr in vrs.LONG_LENGTH

    def _header(self, tag: int, vr: str, length: int) -> bytes:
        if not self._explicit:
            return self._bare(tag >> 16, tag & 0xFFFF, length)
        if vr in vrs.LONG_LENGTH:
            return self._long(tag >> 16, tag & 0xFFFF, _VR_CODES[vr], length)
        if length > 0xFFFF:
            return self._long(tag >> 16, tag & 0xFFFF, b"UN", length)
        return self._short(tag >> 16, tag & 0xFFFF, _VR_CODES[vr], length)

    def _marker(self, tag: int, length: int = 0) -> bytes:
        return self._bare(tag >> 16, tag & 0xFFFF, length)

    def _stream(self, dataset: DataSet) -> Iterator[bytes]:
        pending: list[bytes] = []
        yield from self._write(dataset, pending)
        yield b"".join(pending)

    def _write(self, dataset: DataSet, pending: list[bytes]) -> Iterator[bytes]:
        """Adds small parts to `pending`, and yields only when a large value is due."""
        for tag in sorted(dataset):
            vr, value = dataset[tag]
            if not tag & 0xFFFF:
                continue  # Group lengths are retired, and wrong after any change.
            if isinstance(value, bytes):
                pending.append(self.element(tag, vr, value))
            elif isinstance(value, Bulk):
                yield b"".join(pending)
                pending.clear()
                yield from self._bulk(tag, vr, value)
            elif not value:
                pending.append(self._header(tag, "SQ", 0))
            else:
                # An undefined length lets a reader of implicit VR recognise a private sequence.
                pending.append(self._header(tag, "SQ", UNDEFINED_LENGTH))
                for item in value:
                    pending.append(self._marker(tags.ITEM, UNDEFINED_LENGTH))
                    yield from self._write(item, pending)
                    pending.append(self._marker(tags.ITEM_END))
                pending.append(self._marker(tags.SEQUENCE_END))

    def _bulk(self, tag: int, vr: str, value: Bulk) -> Iterator[bytes]:
        if value.encapsulated:
            yield self._header(tag, vr, UNDEFINED_LENGTH)
            yield from value.chunks()
            yield self._marker(tags.SEQUENCE_END)
            return
        padding = vrs.padding(vr) * (value.length & 1)
        length = value.length + len(padding)
        swap = value.big_endian != (self._big and self._fits(vr, length))
        yield self._header(tag, vr, length)
        for chunk in value.chunks():
            yield vrs.swapped(vr, chunk) if swap else chunk
        yield padding


def _deflate(chunks: Iterable[bytes]) -> Iterator[bytes]:
    compressor = zlib.compressobj(wbits=-zlib.MAX_WBITS)
    size = 0
    for chunk in chunks:
        packed = compressor.compress(chunk)
        size += len(packed)
        yield packed
    packed = compressor.flush()
    yield packed + b"\0" * ((size + len(packed)) & 1)


_encoder_for = cache(Encoder)


def encode(dataset: DataSet, syntax: str) -> bytes:
    return b"".join(_encoder_for(syntax).chunks(dataset))
