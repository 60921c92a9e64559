"""Where each frame of an image lies, so that one can be read without the others (PS3.5 section 8.2, annex A.4)."""

import struct
import zlib
from bisect import bisect_left
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom.encaps import encapsulate
from pydicom.pixels.decoders.base import get_decoder
from pydicom.uid import UID

from forum.imaging import codestreams, colours, parser, syntaxes, tags, uids, values, vrs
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


def layout_of(dataset: DataSet, tag: int = tags.PIXEL_DATA) -> Layout:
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


def corrected(layout: Layout, syntax: str) -> Layout:
    """Return the layout without claims that cannot hold for the frames both as they are stored and uncompressed."""
    if layout.samples_per_pixel != 3 or syntaxes.is_native(syntax) or syntax in syntaxes.VIDEO:
        return layout
    if syntax in syntaxes.MEDIA_TYPES and syntax != syntaxes.RLE:
        # Each kind of JPEG has its own order of samples, and decodes pixel by pixel (PS3.5 8.2.1).
        layout = replace(layout, planar_configuration=0)
    # Uncompressed 4:2:2 needs pairs of pixels, and would drop values that a lossless stream holds.
    can_be_subsampled = layout.columns % 2 == 0 and syntax in syntaxes.LOSSY_JPEG
    if layout.photometric_interpretation == "YBR_FULL_422" and not can_be_subsampled:
        layout = replace(layout, photometric_interpretation="YBR_FULL")
    return layout


class Frames:
    """Keeps no open file, so that it can be cached."""

    def __init__(self, dataset: DataSet, syntax: str) -> None:
        tag = next((tag for tag in tags.PIXELS if tag in dataset), tags.PIXEL_DATA)
        self._vr, value = dataset.get(tag, ("", b""))
        if not isinstance(value, Bulk) or not value.length:
            raise Undecodable("It has no pixels.")
        self.layout, self.count = layout_of(dataset, tag), count_of(dataset)
        self.syntax = syntax if value.encapsulated else syntaxes.EXPLICIT_LITTLE
        self._offset, self._length, self._big_endian = value.offset, value.length, value.big_endian
        parts = parser.fragments(value) if value.encapsulated else ()
        self.fragments: list[Span] = [(part.offset, part.length) for part in parts]
        is_still = value.encapsulated and syntax not in syntaxes.VIDEO
        self._starts = self._first_fragments(value.source) if is_still else []
        self._is_encapsulated = value.encapsulated

    @property
    def is_falsely_subsampled(self) -> bool:
        """Whether native pixels claim 4:2:2 and have all their samples, as a careless decompression leaves them."""
        claims_422 = not self._is_encapsulated and self.layout.photometric_interpretation.endswith("_422")
        return claims_422 and self._length >= self.count * self.layout.bits // 8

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
        if self.layout.photometric_interpretation.endswith("_422") and not self.is_falsely_subsampled:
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
        if bits % 8:
            skipped = index * bits % 8
            unpacked = np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")
            return np.packbits(unpacked[skipped : skipped + bits], bitorder="little").tobytes()
        return data


def _checked(layout: Layout) -> Layout:
    if not 0 < layout.bits <= 8 * MAX_FRAME_BYTES:
        raise Undecodable(f"It claims {layout.columns:,} by {layout.rows:,} pixels of {layout.bits_allocated} bits.")
    return layout


def decode(data: bytes, layout: Layout, syntax: str, as_rgb: bool) -> tuple[NDArray[Any], str]:
    """One frame, with its photometric interpretation. Call it `isolated`, unless the frame is native."""
    layout = corrected(_checked(layout), syntax)
    if syntax not in syntaxes.DECODABLE:
        raise Undecodable(f"There is no decoder for {uids.name(syntax)}.")
    if syntax == syntaxes.DEFLATED_FRAMES:
        data = zlib.decompressobj(-zlib.MAX_WBITS).decompress(data, -(-layout.bits // 8))
    if syntax in (syntaxes.DEFLATED_FRAMES, syntaxes.ENCAPSULATED_UNCOMPRESSED):
        syntax = syntaxes.EXPLICIT_LITTLE
    # The stream is asked, because senders put any kind of JPEG under any of its syntaxes.
    stream = None if syntaxes.is_native(syntax) else codestreams.header_of(data)
    if stream and syntaxes.MEDIA_TYPES.get(syntax) == "image/jpeg":
        syntax = stream.syntax
    # A JPEG stream may leave its height to a later marker.
    if stream and (stream.rows or layout.rows, stream.columns) != (layout.rows, layout.columns):
        raise Undecodable("Its JPEG stream has another size than its header says.")
    if stream and syntax in syntaxes.LOSSY_JPEG and not _is_plain_baseline(stream, layout):
        array, space = _decode_lossy_jpeg(data, layout, stream)
    elif stream and layout.bits_allocated == 8 < stream.bits:
        array, space = _decode_deeper_stream(data, layout, syntax, stream.bits)
    else:
        array, space = _decode_with_pydicom(data, layout, syntax)
    if as_rgb and space.startswith("YBR"):
        return colours.converted(array, space, "RGB", layout.bits_stored), "RGB"
    return array, space


def _is_plain_baseline(stream: codestreams.Header, layout: Layout) -> bool:
    is_baseline = stream.syntax == syntaxes.JPEG_BASELINE and layout.bits_allocated == stream.bits
    has_stated_colours = stream.samples == 1 or stream.colours[:3] in ("", layout.photometric_interpretation[:3])
    return is_baseline and has_stated_colours and "PARTIAL" not in layout.photometric_interpretation


def _decode_with_pydicom(data: bytes, layout: Layout, syntax: str) -> tuple[NDArray[Any], str]:
    options: dict[str, Any] = {field: getattr(layout, field) for field in Layout.__slots__}
    options["number_of_frames"] = 1
    # It knows nothing of partial range, and would believe a false claim about 4:2:2.
    photometric = layout.photometric_interpretation.replace("PARTIAL", "FULL")
    if syntaxes.is_native(syntax) and photometric.startswith("YBR_FULL"):
        photometric = "YBR_FULL" if 8 * len(data) >= layout.bits else "YBR_FULL_422"
    options["photometric_interpretation"] = photometric
    stream = data if syntaxes.is_native(syntax) else encapsulate([data])
    array, described = get_decoder(UID(syntax)).as_array(stream, raw=True, **options)
    if "PARTIAL" in layout.photometric_interpretation:
        return array, "YBR_PARTIAL"
    return array, colours.space_of(str(described["photometric_interpretation"]))


def _decode_deeper_stream(data: bytes, layout: Layout, syntax: str, bits: int) -> tuple[NDArray[Any], str]:
    """Decode a stream with more bits than the header's eight, which is right only if its values do not use them."""
    array, space = _decode_with_pydicom(data, replace(layout, bits_allocated=16, bits_stored=min(bits, 16)), syntax)
    narrow = array.astype(np.int8 if layout.pixel_representation else np.uint8)
    if not np.array_equal(narrow, array):
        raise Undecodable(f"Its JPEG stream has {bits} bits, which is more than its header says.")
    return narrow, space


def _decode_lossy_jpeg(data: bytes, layout: Layout, stream: codestreams.Header) -> tuple[NDArray[Any], str]:
    """Decode what pydicom's plug-ins cannot, such as 12 bits."""
    # Only the helper processes need it, so the archive starts without it.
    import imagecodecs

    if (stream.rows, stream.columns, stream.samples) != (layout.rows, layout.columns, layout.samples_per_pixel):
        raise Undecodable("Its JPEG stream has another size than its header says.")
    if stream.bits > layout.bits_allocated:
        raise Undecodable(f"Its JPEG stream has {stream.bits} bits, which is more than its header says.")
    space = colours.space_of(layout.photometric_interpretation)
    if stream.samples == 3 and stream.colours[:3] not in ("", space[:3]):
        space = colours.space_of(stream.colours)
    # With one name for both, the decoder converts nothing.
    name = None if stream.samples != 3 else "RGB" if space == "RGB" else "YCBCR"
    array = imagecodecs.jpeg8_decode(data, colorspace=name, outcolorspace=name)
    array = array.astype(f"<{'i' if layout.pixel_representation else 'u'}{layout.bits_allocated // 8}", copy=False)
    if layout.pixel_representation:
        # JPEG knows no sign, so the highest stored bit becomes it.
        unused = max(0, layout.bits_allocated - layout.bits_stored)
        array = (array << unused) >> unused
    return array, space
