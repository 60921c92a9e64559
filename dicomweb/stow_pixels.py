"""Turns the bulk data parts of a STOW request into Pixel Data and the attributes that describe it (PS3.18 8.7.3).

Streams that DICOM can hold are wrapped as they are. Other pictures are decoded as in an import, without loss.
"""

import struct
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from dicomweb.accept import OCTETS
from dicomweb.stow_spool import Spool
from forum.imaging import codestreams, frames, mp4, parser, pictures, syntaxes
from forum.imaging.dataset import Bulk, BytesSource, DataSet, Element
from forum.imaging.errors import Unreadable

# The length field of a value or a fragment has 32 bits.
MAX_VALUE_BYTES = 0xFFFFFFFE

ITEM = struct.pack("<HH", 0xFFFE, 0xE000)
_SEQUENCE_END = struct.pack("<HHI", 0xFFFE, 0xE0DD, 0)
# A stream's header is looked for in so much of its start. A camera puts its previews before it.
_HEAD_SIZE = 16 << 20
# For a part that names no syntax, and whose stream does not tell (table 8.7.3-5).
_USUAL_SYNTAXES = {
    "image/dicom-rle": syntaxes.RLE,
    "image/jxl": "1.2.840.10008.1.2.4.112",
    "video/mpeg": "1.2.840.10008.1.2.4.100",
    "video/mpeg2": "1.2.840.10008.1.2.4.100",
    "video/mp4": "1.2.840.10008.1.2.4.102",
    "video/h265": "1.2.840.10008.1.2.4.107",
}
_STILL_BRANDS = (b"heic", b"heix", b"mif1", b"avif")
_LOSSY_METHODS = {"image/jpeg": "ISO_10918_1", "image/jls": "ISO_14495_1", "image/jp2": "ISO_15444_1"}


@dataclass(frozen=True, slots=True)
class BulkPart:
    media_type: str
    # As its Content-Type names it, if it does.
    syntax: str
    data: Bulk

    def head(self, size: int) -> bytes:
        return self.data.source.read(self.data.offset, min(size, self.data.length))


@dataclass(frozen=True, slots=True)
class Pixels:
    element: Element
    syntax: str
    # What the pixels themselves say, by keyword. Empty if only the metadata can say.
    described: dict[str, Any]
    # Whether colours were taken to be the usual ones, because the stream does not name them.
    may_be_ybr_or_rgb: bool = False


class _Joined:
    """Several values, read as one source."""

    def __init__(self, pieces: Sequence[Bulk]) -> None:
        self._pieces = pieces
        self._starts = [0, *accumulate(piece.length for piece in pieces)]
        self.size = self._starts[-1]

    def read(self, offset: int, length: int) -> bytes:
        found, end = [], min(offset + length, self.size)
        while offset < end:
            index = bisect_right(self._starts, offset) - 1
            piece, size = self._pieces[index], min(end, self._starts[index + 1]) - offset
            found.append(piece.source.read(piece.offset + offset - self._starts[index], size))
            offset += size
        return b"".join(found)


def in_memory(data: bytes) -> Bulk:
    return Bulk(BytesSource(data), 0, len(data))


def joined(pieces: Sequence[Bulk], encapsulated: bool = False) -> Bulk:
    source = _Joined(pieces)
    if source.size > MAX_VALUE_BYTES and not encapsulated:
        raise Unreadable("A value is larger than 4 GB.")
    return Bulk(source, 0, source.size, encapsulated)


def _encapsulated(streams: Sequence[Bulk]) -> Element:
    pieces = []
    for stream in (in_memory(b""), *streams):
        if stream.length > MAX_VALUE_BYTES:
            raise Unreadable("A frame or a video is larger than 4 GB.")
        padding = bytes(stream.length % 2)
        pieces += [in_memory(ITEM + struct.pack("<I", stream.length + len(padding))), stream, in_memory(padding)]
    return "OB", joined(pieces, encapsulated=True)


def of(parts: Sequence[BulkPart], stated: DataSet, stated_syntax: str, spool: Spool) -> Pixels:
    """`parts` hold the frames, in order. `stated_syntax` is the metadata's, which counts if they name none."""
    first = parts[0]
    syntax = first.syntax or stated_syntax
    if syntax and syntax not in syntaxes.STORABLE:
        raise Unreadable("Its transfer syntax is not a standard one.")
    if first.syntax == syntaxes.EXPLICIT_BIG:
        raise Unreadable("Bulk data must be little endian.")
    if not all(part.data.length for part in parts):
        raise Unreadable("The part with its pixels is empty.")
    head = first.head(1024)
    if head[4:8] == b"ftyp" and head[8:12] in _STILL_BRANDS:
        raise Unreadable("It is a HEIC or AVIF picture. Send JPEG or PNG.")
    # Neither RLE nor video starts like a picture, so that syntax is left over from another object.
    if (syntax == syntaxes.RLE or syntax in syntaxes.VIDEO) and pictures.format_of(head):
        syntax = ""
    is_compressed = bool(syntax) and not syntaxes.is_native(syntax)
    is_raw = first.media_type in ("", OCTETS)
    if is_raw and not is_compressed:
        is_picture = pictures.format_of(head) or codestreams.header_of(head) or head[4:8] == b"ftyp"
        if _has_stated_size(parts, stated):
            vr = "OW" if frames.layout_of(stated).bits_allocated > 8 else "OB"
            return Pixels((vr, joined([part.data for part in parts])), syntaxes.EXPLICIT_LITTLE, {})
        if head.startswith(ITEM):
            raise Unreadable("Its pixels are compressed, and no transfer syntax is named.")
        if not is_picture:
            raise Unreadable("The size of its pixels does not fit Rows, Columns and the rest.")
    if is_compressed and head.startswith(ITEM) and len(parts) == 1:
        return Pixels(_already_encapsulated(first.data), syntax, {})
    if not is_compressed:
        syntax = _USUAL_SYNTAXES.get(first.media_type.replace("/x-", "/"), "")
    if syntax in syntaxes.VIDEO or head[4:8] == b"ftyp":
        return _video(parts, syntax, is_compressed, has_rows=bool(frames.layout_of(stated).rows))
    if syntax and syntaxes.MEDIA_TYPES.get(syntax) in (None, "image/dicom-rle", "image/jxl"):
        return Pixels(_encapsulated([part.data for part in parts]), syntax, {"NumberOfFrames": len(parts)})
    return _pictures(parts, syntax, spool)


def _has_stated_size(parts: Sequence[BulkPart], stated: DataSet) -> bool:
    layout, size = frames.layout_of(stated), sum(part.data.length for part in parts)
    bits = layout.bits * frames.count_of(stated)
    if layout.photometric_interpretation.endswith("_422") and size < bits // 8:
        bits = bits // 3 * 2
    needed = -(-bits // 8)
    return bits > 0 and size in (needed, needed + needed % 2)


def _already_encapsulated(data: Bulk) -> Element:
    """Some libraries send the value of compressed Pixel Data as it stands in a file, with its items."""
    has_delimiter = data.source.read(data.offset + data.length - 8, 8) == _SEQUENCE_END
    value = Bulk(data.source, data.offset, data.length - 8 * has_delimiter, encapsulated=True)
    if value.length < 16:
        raise Unreadable("The fragments of its pixels are cut off.")
    end = value.offset
    for number, fragment in enumerate(parser.fragments(value)):
        end = fragment.offset + fragment.length
        if number > parser.MAX_ELEMENTS or 0 < value.offset + value.length - end < 8:
            break
    if end != value.offset + value.length:
        raise Unreadable("The fragments of its pixels are cut off.")
    return "OB", value


def _video(parts: Sequence[BulkPart], syntax: str, is_syntax_stated: bool, has_rows: bool) -> Pixels:
    if len(parts) > 1:
        raise Unreadable("A video must be one part.")
    described: dict[str, Any] = {}
    if parts[0].head(8)[4:] == b"ftyp":
        track = mp4.video_track(parts[0].data)
        if track and track.syntax:
            syntax = syntax if is_syntax_stated and syntax in syntaxes.VIDEO else track.syntax
            described = _video_attributes(track)
        elif not has_rows or syntax not in syntaxes.VIDEO or (track and not is_syntax_stated):
            raise Unreadable("It is not a whole MP4 file with H.264 or HEVC video.")
    return Pixels(_encapsulated([parts[0].data]), syntax, described)


def _video_attributes(track: mp4.Track) -> dict[str, Any]:
    stream = codestreams.Header(track.syntax, track.rows, track.columns, 3, track.bits, "YBR_PARTIAL_420")
    values = pictures.stream_layout(stream) | {"LossyImageCompression": "01"}
    if track.frames and track.seconds:
        values |= {"NumberOfFrames": track.frames, "FrameIncrementPointer": "FrameTime"}
        values |= {"FrameTime": 1000 * track.seconds / track.frames, "CineRate": round(track.frames / track.seconds)}
    return values


def _pictures(parts: Sequence[BulkPart], stated_syntax: str, spool: Spool) -> Pixels:
    found: list[Bulk] = []
    syntax = ""
    described: dict[str, Any] = {}
    for part in parts:
        for frame_syntax, values, data in _frames_in(part, stated_syntax, spool):
            if found and (frame_syntax, _shape(values)) != (syntax, _shape(described)):
                raise Unreadable("Its frames differ in size, colours or compression.")
            syntax, described = frame_syntax, described or values
            found.append(data)
    described = described | {"NumberOfFrames": len(found)}
    if syntax:
        stream = codestreams.header_of(parts[0].head(_HEAD_SIZE))
        return Pixels(_encapsulated(found), syntax, described, may_be_ybr_or_rgb=not (stream and stream.colours))
    return Pixels(
        ("OW" if described["BitsAllocated"] > 8 else "OB", joined(found)), syntaxes.EXPLICIT_LITTLE, described
    )


def _shape(values: dict[str, Any]) -> list[object]:
    return [values[keyword] for keyword in ("Rows", "Columns", "PhotometricInterpretation", "BitsStored")]


def _frames_in(part: BulkPart, stated_syntax: str, spool: Spool) -> Iterator[tuple[str, dict[str, Any], Bulk]]:
    """Yield each frame's syntax, which is empty for native pixels, its attributes and its bytes."""
    stream = codestreams.header_of(part.head(_HEAD_SIZE))
    if stream and stream.syntax not in syntaxes.LOSSY_JPEG:
        yield _wrapped(part, stream, stated_syntax)
        return
    if pictures.format_of(part.head(1024)) in ("", "PDF"):
        raise Unreadable("Its pixels are in no format that the archive reads.")
    if part.data.length > pictures.MAX_BYTES:
        raise Unreadable(f"A picture is larger than {pictures.MAX_BYTES >> 20} MB.")
    data = part.head(part.data.length)
    pictures.instances_in(data)
    for page in pictures.contents(data):
        values = dict(page.values)
        pixels = values.pop("PixelData")[1]
        yield page.syntax, values, part.data if page.syntax else spool.add([pixels])


def _wrapped(part: BulkPart, stream: codestreams.Header, stated_syntax: str) -> tuple[str, dict[str, Any], Bulk]:
    # DICOM holds JPEG 2000 without the boxes of a JP2 file.
    data = Bulk(part.data.source, part.data.offset + stream.offset, part.data.length - stream.offset)
    tail = min(data.length, 1024)
    if b"\xff\xd9" not in data.source.read(data.offset + data.length - tail, tail):
        raise Unreadable("The end of its picture is missing.")
    media_type = syntaxes.MEDIA_TYPES[stream.syntax]
    # A sender knows whether a reversible stream was cut short, and the stream knows whether it is reversible.
    is_true = stated_syntax not in syntaxes.LOSSLESS | syntaxes.LOSSY_JPEG or stated_syntax == stream.syntax
    syntax = stated_syntax if is_true and syntaxes.MEDIA_TYPES.get(stated_syntax) == media_type else stream.syntax
    values = pictures.stream_layout(stream)
    if stream.syntax not in syntaxes.LOSSLESS:
        values |= {"LossyImageCompression": "01", "LossyImageCompressionMethod": _LOSSY_METHODS.get(media_type)}
    return syntax, values, data
