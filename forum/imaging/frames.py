"""Finds, reads and decodes one frame of an image without reading the others (PS3.5 section 8.2, annex A.4)."""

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

# The first bytes of a JPEG stream, and of a JPEG 2000 stream.
_STREAM_STARTS = (b"\xff\xd8\xff", b"\xff\x4f\xff")


@dataclass(frozen=True, slots=True)
class Layout:
    """The size and the encoding of a frame's pixels, as the Image Pixel module states them.

    The fields have the names of pydicom's decoding options.
    """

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
        """The size of one uncompressed frame, in bits."""
        return self.rows * self.columns * self.samples_per_pixel * self.bits_allocated


def count_of(dataset: DataSet) -> int:
    """Return the number of frames that the header states, or 1 if it states none that can be right."""
    stated = values.read_integer(ascii_text(dataset, tags.named("NumberOfFrames")))
    return max(1, int(stated)) if stated else 1


def layout_of(dataset: DataSet, tag: int = tags.PIXEL_DATA) -> Layout:
    """Read the layout from a header, with defaults for what is missing. `tag` is the element that holds the pixels."""

    def number(keyword: str) -> int:
        return unsigned_short(dataset, tags.named(keyword)) or 0

    bits = number("BitsAllocated")
    samples = number("SamplesPerPixel") or 1
    photometric = ascii_text(dataset, tags.named("PhotometricInterpretation")).upper()
    if not photometric:
        photometric = "RGB" if samples == 3 else "MONOCHROME2"
    return Layout(
        rows=number("Rows"),
        columns=number("Columns"),
        samples_per_pixel=samples,
        bits_allocated=bits,
        bits_stored=number("BitsStored") or bits,
        pixel_representation=number("PixelRepresentation"),
        planar_configuration=number("PlanarConfiguration"),
        photometric_interpretation=photometric,
        pixel_keyword=tags.describe(tag),
    )


def corrected(layout: Layout, syntax: str) -> Layout:
    """Return a compressed colour image's layout, changed to hold for its frames both as stored and uncompressed.

    Any other layout is returned as it is.
    """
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
    """An index of where each frame lies in an image's file.

    It keeps no open file, so that it can be cached. Making one raises `Undecodable` if the data set has no pixels.
    """

    def __init__(self, dataset: DataSet, syntax: str) -> None:
        tag = next((tag for tag in tags.PIXELS if tag in dataset), tags.PIXEL_DATA)
        self._vr, value = dataset.get(tag, ("", b""))
        if not isinstance(value, Bulk) or not value.length:
            raise Undecodable("It has no pixels.")
        self.layout = layout_of(dataset, tag)
        self.count = count_of(dataset)
        self.syntax = syntax if value.encapsulated else syntaxes.EXPLICIT_LITTLE
        self._offset = value.offset
        self._length = value.length
        self._big_endian = value.big_endian
        parts = parser.fragments(value) if value.encapsulated else ()
        self.fragments: list[Span] = [(part.offset, part.length) for part in parts]
        is_still = value.encapsulated and syntax not in syntaxes.VIDEO
        self._frame_starts = self._find_frame_starts(value.source) if is_still else []
        self._is_encapsulated = value.encapsulated

    @property
    def is_falsely_subsampled(self) -> bool:
        """True if uncompressed pixels claim 4:2:2 but have all their samples, as after a careless decompression."""
        claims_422 = not self._is_encapsulated and self.layout.photometric_interpretation.endswith("_422")
        return claims_422 and self._length >= self.count * self.layout.bits // 8

    def _find_frame_starts(self, source: Source) -> list[int]:
        """Return the index of each frame's first fragment, followed by the number of fragments.

        Fragment 0 is the offset table, so the first frame starts at 1.
        """
        end = len(self.fragments)
        if end < 2:
            return []
        if self.count == 1:
            return [1, end]
        if end - 1 == self.count:
            return list(range(1, end + 1))
        # Some frames have several fragments. The offset table tells which, if it has four bytes for each frame.
        offsets = [offset for offset, _ in self.fragments]
        table_offset, table_length = self.fragments[0]
        if table_length == 4 * self.count:
            table = struct.unpack(f"<{self.count}I", source.read(table_offset, table_length))
            starts = [bisect_left(offsets, offsets[1] + entry) for entry in table]
            if all(start < next_start for start, next_start in pairwise([*starts, end])):
                return [*starts, end]
        # Without a usable table, a frame starts wherever a stream does.
        later_starts = [index for index in range(2, end) if source.read(offsets[index], 3) in _STREAM_STARTS]
        return [1, *later_starts, end]

    def read(self, source: Source, index: int) -> bytes:
        """Return one frame's bytes, compressed as they are stored, or else in little-endian order.

        The first frame has index 0. Raise `NoSuchFrame` for a wrong index, and `Undecodable` if it cannot be read.
        """
        if not 0 <= index < self.count:
            noun = "frames" if self.count > 1 else "frame"
            raise NoSuchFrame(f"It has {self.count:,} {noun}.")
        if not self._is_encapsulated:
            return self._read_native(source, index)
        if self.syntax in syntaxes.VIDEO:
            raise Undecodable("It is a video, whose frames cannot be read alone.")
        if index + 1 >= len(self._frame_starts):
            raise Undecodable("The pixel data has fewer frames than the header says.")
        spans = self.fragments[self._frame_starts[index] : self._frame_starts[index + 1]]
        if sum(length for _, length in spans) > MAX_FRAME_BYTES:
            raise Undecodable("Its frames are too large.")
        return b"".join(source.read(*span) for span in spans)

    def _read_native(self, source: Source, index: int) -> bytes:
        """Cut one frame out of uncompressed pixel data, and return it in little-endian order."""
        _check_size(self.layout)
        bits = self.layout.bits
        if self.layout.photometric_interpretation.endswith("_422") and not self.is_falsely_subsampled:
            # In 4:2:2, each pixel has two samples in place of three.
            bits = bits // 3 * 2
        start = index * bits // 8
        end = _bytes_for((index + 1) * bits)
        if end > self._length:
            raise Undecodable("The pixel data is shorter than the header says.")
        if self._big_endian:
            # Only whole words of up to 8 bytes can be swapped, and a frame may start or end inside one.
            before = start % 8
            words = source.read(self._offset + start - before, min(end + 7, self._length) - start + before)
            data = vrs.swapped(self._vr, words)[before : before + end - start]
        else:
            data = source.read(self._offset + start, end - start)
        if bits % 8:
            # A frame of single bits may start inside a byte.
            skipped = index * bits % 8
            unpacked = np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")
            return np.packbits(unpacked[skipped : skipped + bits], bitorder="little").tobytes()
        return data


def _bytes_for(bits: int) -> int:
    """Return how many whole bytes it takes to hold this many bits."""
    return (bits + 7) // 8


def _check_size(layout: Layout) -> None:
    """Raise `Undecodable` if the layout claims a frame that is empty or too large."""
    if not 0 < layout.bits <= 8 * MAX_FRAME_BYTES:
        raise Undecodable(f"It claims {layout.columns:,} by {layout.rows:,} pixels of {layout.bits_allocated} bits.")


def decode(data: bytes, layout: Layout, syntax: str, as_rgb: bool) -> tuple[NDArray[Any], str]:
    """Decode one frame. Return its pixels, and the photometric interpretation that they then have.

    `as_rgb` converts YBR colours to RGB. Call this through `isolated` unless the frame is native, since a decoder may
    crash.
    """
    _check_size(layout)
    layout = corrected(layout, syntax)
    if syntax not in syntaxes.DECODABLE:
        raise Undecodable(f"There is no decoder for {uids.name(syntax)}.")
    if syntax == syntaxes.DEFLATED_FRAMES:
        data = zlib.decompressobj(-zlib.MAX_WBITS).decompress(data, _bytes_for(layout.bits))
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
    elif stream and layout.bits_allocated == 8 and stream.bits > 8:
        array, space = _decode_deeper_stream(data, layout, syntax, stream.bits)
    else:
        array, space = _decode_with_pydicom(data, layout, syntax)
    if as_rgb and space.startswith("YBR"):
        return colours.converted(array, space, "RGB", layout.bits_stored), "RGB"
    return array, space


def _is_plain_baseline(stream: codestreams.Header, layout: Layout) -> bool:
    """Return whether the stream is baseline JPEG that agrees with the header, so that pydicom decodes it rightly."""
    is_baseline = stream.syntax == syntaxes.JPEG_BASELINE and layout.bits_allocated == stream.bits
    has_stated_colours = stream.samples == 1 or _colours_agree(stream, layout.photometric_interpretation)
    return is_baseline and has_stated_colours and "PARTIAL" not in layout.photometric_interpretation


def _colours_agree(stream: codestreams.Header, photometric: str) -> bool:
    """Return whether both say RGB or both say YBR. A stream that does not tell agrees with either."""
    return not stream.colours or stream.colours[:3] == photometric[:3]


def _decode_with_pydicom(data: bytes, layout: Layout, syntax: str) -> tuple[NDArray[Any], str]:
    """Decode a frame with pydicom, converting no colours. Return its pixels and their colour space."""
    options: dict[str, Any] = {field: getattr(layout, field) for field in Layout.__slots__}
    options["number_of_frames"] = 1
    # pydicom knows nothing of partial range, and would believe a false claim about 4:2:2.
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
    """Decode a lossy JPEG that pydicom's plug-ins cannot, such as one of 12 bits, converting no colours."""
    # Only the helper processes need it, so the archive starts without it.
    import imagecodecs

    if (stream.rows, stream.columns, stream.samples) != (layout.rows, layout.columns, layout.samples_per_pixel):
        raise Undecodable("Its JPEG stream has another size than its header says.")
    if stream.bits > layout.bits_allocated:
        raise Undecodable(f"Its JPEG stream has {stream.bits} bits, which is more than its header says.")
    space = colours.space_of(layout.photometric_interpretation)
    if stream.samples == 3 and not _colours_agree(stream, space):
        space = colours.space_of(stream.colours)
    jpeg_space = None
    if stream.samples == 3:
        jpeg_space = "RGB" if space == "RGB" else "YCBCR"
    # With the same space for input and output, the decoder converts nothing.
    array = imagecodecs.jpeg8_decode(data, colorspace=jpeg_space, outcolorspace=jpeg_space)
    integer_kind = "i" if layout.pixel_representation else "u"
    array = array.astype(f"<{integer_kind}{layout.bits_allocated // 8}", copy=False)
    if layout.pixel_representation:
        # JPEG knows no sign, so the highest stored bit becomes it.
        unused = max(0, layout.bits_allocated - layout.bits_stored)
        array = (array << unused) >> unused
    return array, space
