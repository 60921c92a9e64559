"""Where each frame of an image lies, so that one can be read without the others (PS3.5 section 8.2, annex A.4)."""

import struct
import zlib
from bisect import bisect_left
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom.encaps import encapsulate
from pydicom.pixels.decoders.base import get_decoder
from pydicom.uid import UID

from forum.imaging import parser, syntaxes, tags, uids, values, vrs
from forum.imaging.dataset import Bulk, DataSet, Source, ascii_text, unsigned_short
from forum.imaging.errors import NoSuchFrame, Undecodable

MAX_FRAME_BYTES = 1 << 30

# An offset and a length.
Span = tuple[int, int]

_STREAM_STARTS = (b"\xff\xd8\xff", b"\xff\x4f\xff")


@dataclass(frozen=True, slots=True)
class Layout:
    """What the Image Pixel module says. The fields have the names of pydicom's decoding options."""

    rows: int
    columns: int
    samples_per_pixel: int
    bits_allocated: int
    bits_stored: int
    pixel_representation: int
    planar_configuration: int
    photometric_interpretation: str
    pixel_keyword: str

    @property
    def bits(self) -> int:
        return self.rows * self.columns * self.samples_per_pixel * self.bits_allocated


def count_of(dataset: DataSet) -> int:
    return max(1, int(values.read_integer(ascii_text(dataset, tags.named("NumberOfFrames"))) or 1))


def _layout(dataset: DataSet, tag: int) -> Layout:
    def number(keyword: str) -> int:
        return unsigned_short(dataset, tags.named(keyword)) or 0

    bits, samples = number("BitsAllocated"), number("SamplesPerPixel") or 1
    photometric = ascii_text(dataset, tags.named("PhotometricInterpretation")).upper()
    return Layout(
        *(number("Rows"), number("Columns"), samples, bits, number("BitsStored") or bits),
        *(number("PixelRepresentation"), number("PlanarConfiguration")),
        photometric or ("RGB" if samples == 3 else "MONOCHROME2"),
        tags.describe(tag),
    )


class Frames:
    """Keeps no open file, so that it can be cached."""

    def __init__(self, dataset: DataSet, syntax: str) -> None:
        tag = next((tag for tag in tags.PIXELS if tag in dataset), tags.PIXEL_DATA)
        self._vr, value = dataset.get(tag, ("", b""))
        if not isinstance(value, Bulk) or not value.length:
            raise Undecodable("It has no pixels.")
        self.layout, self.count = _layout(dataset, tag), count_of(dataset)
        self.syntax = syntax if value.encapsulated else syntaxes.EXPLICIT_LITTLE
        self._offset, self._length, self._big_endian = value.offset, value.length, value.big_endian
        parts = parser.fragments(value) if value.encapsulated else ()
        self.fragments: list[Span] = [(part.offset, part.length) for part in parts]
        is_still = value.encapsulated and syntax not in syntaxes.VIDEO
        self._starts = self._first_fragments(value.source) if is_still else []
        self._is_encapsulated = value.encapsulated

    def _first_fragments(self, source: Source) -> list[int]:
        """For each frame, and one more for the end. Fragment 0 is the offset table."""
        end = len(self.fragments)
        if end < 2 or self.count == 1:
            return [1, end] if end > 1 else []
        if end - 1 == self.count:
            return list(range(1, end + 1))
        offsets = [offset for offset, _ in self.fragments]
        if self.fragments[0][1] == 4 * self.count:
            table = struct.unpack(f"<{self.count}I", source.read(*self.fragments[0]))
            starts = [bisect_left(offsets, offsets[1] + entry) for entry in table]
            if all(one < other for one, other in pairwise([*starts, end])):
                return [*starts, end]
        return [*(at for at in range(1, end) if at == 1 or source.read(offsets[at], 3) in _STREAM_STARTS), end]

    def read(self, source: Source, index: int) -> bytes:
        """As it is stored, and little endian. The first frame has index 0."""
        if not 0 <= index < self.count:
            raise NoSuchFrame(f"It has {self.count:,} frame{'s' * (self.count > 1)}.")
        if not self._is_encapsulated:
            return self._native(source, index)
        if self.syntax in syntaxes.VIDEO:
            raise Undecodable("It is a video, whose frames cannot be read alone.")
        if index + 1 >= len(self._starts):
            raise Undecodable("The pixel data has fewer frames than the header says.")
        spans = self.fragments[self._starts[index] : self._starts[index + 1]]
        if sum(length for _, length in spans) > MAX_FRAME_BYTES:
            raise Undecodable("Its frames are too large.")
        return b"".join(source.read(*span) for span in spans)

    def _native(self, source: Source, index: int) -> bytes:
        bits = _checked(self.layout).bits
        if self.layout.photometric_interpretation.endswith("_422") and self._length < self.count * bits // 8:
            bits = bits // 3 * 2
        start, end = index * bits // 8, -(-(index + 1) * bits // 8)
        if end > self._length:
            raise Undecodable("The pixel data is shorter than the header says.")
        if self._big_endian:
            before = start % 8
            words = source.read(self._offset + start - before, min(end + 7, self._length) - start + before)
            data = vrs.swapped(self._vr, words)[before : before + end - start]
        else:
            data = source.read(self._offset + start, end - start)
        if skipped := index * bits % 8:
            unpacked = np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")
            return np.packbits(unpacked[skipped : skipped + bits], bitorder="little").tobytes()
        return data


def _checked(layout: Layout) -> Layout:
    if not 0 < layout.bits <= 8 * MAX_FRAME_BYTES:
        raise Undecodable(f"It claims {layout.columns:,} by {layout.rows:,} pixels of {layout.bits_allocated} bits.")
    return layout


def decode(data: bytes, layout: Layout, syntax: str, as_rgb: bool) -> tuple[NDArray[Any], str]:
    """One frame, with its photometric interpretation. Call it `isolated`, unless the frame is native."""
    options: dict[str, Any] = {field: getattr(_checked(layout), field) for field in Layout.__slots__}
    options["number_of_frames"] = 1
    if syntax not in syntaxes.DECODABLE:
        raise Undecodable(f"There is no decoder for {uids.name(syntax)}.")
    if syntax == syntaxes.DEFLATED_FRAMES:
        data = zlib.decompressobj(-zlib.MAX_WBITS).decompress(data, -(-layout.bits // 8))
    if syntax in (syntaxes.DEFLATED_FRAMES, syntaxes.ENCAPSULATED_UNCOMPRESSED):
        syntax = syntaxes.EXPLICIT_LITTLE
    stream = data if syntaxes.is_native(syntax) else encapsulate([data])
    array, described = get_decoder(UID(syntax)).as_array(stream, raw=not as_rgb, **options)
    # Decoders return every sample, also where the stream had fewer.
    return array, str(described["photometric_interpretation"]).removesuffix("_422")
