"""Encodes a data set in any transfer syntax, streaming its large values."""

import zlib
from collections.abc import Iterable, Iterator
from functools import cache
from struct import Struct

from forum.imaging import syntaxes, tags, vrs
from forum.imaging.dataset import Bulk, DataSet
from forum.imaging.parser import UNDEFINED_LENGTH

_VR_CODES = {vr: vr.encode() for vr in vrs.ALL}
_MAX_SHORT_LENGTH = 0xFFFF


class Encoder:
    """A writer of data sets and single elements in one transfer syntax."""

    def __init__(self, syntax: str) -> None:
        self.syntax = syntax
        self._explicit = syntax != syntaxes.IMPLICIT_LITTLE
        self._big_endian = syntax == syntaxes.EXPLICIT_BIG
        self._explicit_little = self._explicit and not self._big_endian
        order = ">" if self._big_endian else "<"
        self._pack_without_vr = Struct(order + "HHI").pack
        self._pack_short = Struct(order + "HH2sH").pack
        self._pack_long = Struct(order + "HH2s2xI").pack

    def element(self, tag: int, vr: str, value: bytes) -> bytes:
        """Encode one element: its header, and its value padded to an even length."""
        if len(value) % 2:
            value += vrs.padding(vr)
        if self._explicit_little and len(value) <= _MAX_SHORT_LENGTH and vr not in vrs.LONG_LENGTH:
            return self._pack_short(tag >> 16, tag & 0xFFFF, _VR_CODES[vr], len(value)) + value
        if self._big_endian and self._length_fits(vr, len(value)):
            value = vrs.swapped(vr, value)
        return self._header(tag, vr, len(value)) + value

    def chunks(self, dataset: DataSet) -> Iterator[bytes]:
        """Encode a data set lazily, in chunks, and deflate them if the syntax asks for that."""
        chunks = self._stream(dataset)
        return _deflate(chunks) if syntaxes.is_deflated(self.syntax) else chunks

    def _length_fits(self, vr: str, length: int) -> bool:
        """Return whether the VR's length field can hold `length`. If not, an explicit syntax writes the value as UN."""
        return length <= _MAX_SHORT_LENGTH or vr in vrs.LONG_LENGTH

    def _header(self, tag: int, vr: str, length: int) -> bytes:
        """Encode what goes before a value: the tag, the VR if the syntax is explicit, and the length."""
        if not self._explicit:
            return self._pack_without_vr(tag >> 16, tag & 0xFFFF, length)
        if vr in vrs.LONG_LENGTH:
            return self._pack_long(tag >> 16, tag & 0xFFFF, _VR_CODES[vr], length)
        if length > _MAX_SHORT_LENGTH:
            return self._pack_long(tag >> 16, tag & 0xFFFF, b"UN", length)
        return self._pack_short(tag >> 16, tag & 0xFFFF, _VR_CODES[vr], length)

    def _marker(self, tag: int, length: int = 0) -> bytes:
        """Encode the start of an item, or the delimiter that ends an item or a sequence."""
        return self._pack_without_vr(tag >> 16, tag & 0xFFFF, length)

    def _stream(self, dataset: DataSet) -> Iterator[bytes]:
        """Yield the encoded data set, with the small elements between large values joined into one chunk."""
        pending: list[bytes] = []
        yield from self._write(dataset, pending)
        yield b"".join(pending)

    def _write(self, dataset: DataSet, pending: list[bytes]) -> Iterator[bytes]:
        """Add each encoded element to `pending`. At a large value, yield what is pending, and then the value."""
        for tag in sorted(dataset):
            vr, value = dataset[tag]
            if not tag & 0xFFFF:
                continue  # Group lengths are retired, and wrong after any change.
            if isinstance(value, bytes):
                pending.append(self.element(tag, vr, value))
            elif isinstance(value, Bulk):
                yield b"".join(pending)
                pending.clear()
                yield from self._bulk_chunks(tag, vr, value)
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

    def _bulk_chunks(self, tag: int, vr: str, value: Bulk) -> Iterator[bytes]:
        """Yield the header of a large value, and then the value as it is read from its source."""
        if value.encapsulated:
            yield self._header(tag, vr, UNDEFINED_LENGTH)
            yield from value.chunks()
            yield self._marker(tags.SEQUENCE_END)
            return
        padding = vrs.padding(vr) if value.length % 2 else b""
        length = value.length + len(padding)
        # A value that is written as UN is little endian in every syntax.
        wants_big_endian = self._big_endian and self._length_fits(vr, length)
        swap = value.big_endian != wants_big_endian
        yield self._header(tag, vr, length)
        for chunk in value.chunks():
            yield vrs.swapped(vr, chunk) if swap else chunk
        yield padding


def _deflate(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Compress the chunks as one deflate stream, padded to an even length."""
    compressor = zlib.compressobj(wbits=-zlib.MAX_WBITS)
    size = 0
    for chunk in chunks:
        packed = compressor.compress(chunk)
        size += len(packed)
        yield packed
    packed = compressor.flush()
    if (size + len(packed)) % 2:
        packed += b"\0"
    yield packed


_encoder_for = cache(Encoder)


def encode(dataset: DataSet, syntax: str) -> bytes:
    """Encode a whole data set in memory, without a file header."""
    return b"".join(_encoder_for(syntax).chunks(dataset))
