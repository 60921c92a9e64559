"""Turns the bulk data parts of a STOW request into Pixel Data and the attributes that describe it (PS3.18 8.7.3).

Streams that DICOM can hold are wrapped as they are. Other pictures are decoded as in an import, without loss.
"""

import struct
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

from dicomweb.accept import OCTETS
from dicomweb.stow_spool import Spool
from forum.imaging import codestreams, frames, mp4, parser, pictures, syntaxes
from forum.imaging.dataset import Bulk, BytesSource, DataSet, Element
from forum.imaging.errors import Unreadable

# The length field of a value or a fragment has 32 bits.
MAX_VALUE_BYTES = 0xFFFFFFFE

ITEM = struct.pack("<HH", 0xFFFE, 0xE000)
_SEQUENCE_END = struct.pack("<HHI", 0xFFFE, 0xE0DD, 0)
# An item or a delimiter starts with its tag and its length.
_ITEM_HEADER_SIZE = 8
# How many of a stream's first bytes are searched for its header. A camera puts its previews before it.
_HEAD_SIZE = 16 << 20
# How many bytes at a picture's start tell its format, and at its end must hold the end marker.
_SNIFF_SIZE = 1024
_END_OF_IMAGE = b"\xff\xd9"
# The transfer syntax for a part that names none, and whose stream does not tell (table 8.7.3-5).
_USUAL_SYNTAXES = {
    "image/dicom-rle": syntaxes.RLE,
    "image/jxl": "1.2.840.10008.1.2.4.112",
    "video/mpeg": "1.2.840.10008.1.2.4.100",
    "video/mpeg2": "1.2.840.10008.1.2.4.100",
    "video/mp4": "1.2.840.10008.1.2.4.102",
    "video/h265": "1.2.840.10008.1.2.4.107",
}
# The brands of HEIC and AVIF pictures, whose files start like MP4.
_STILL_BRANDS = (b"heic", b"heix", b"mif1", b"avif")
_LOSSY_METHODS = {"image/jpeg": "ISO_10918_1", "image/jls": "ISO_14495_1", "image/jp2": "ISO_15444_1"}


@dataclass(frozen=True, slots=True)
class BulkPart:
    """One bulk data part of a request, whose content can be read at any offset."""

    media_type: str
    # The transfer syntax that its Content-Type names, or empty.
    syntax: str
    data: Bulk

    def head(self, size: int) -> bytes:
        """Return the part's first `size` bytes, or all of a shorter one."""
        return self.data.source.read(self.data.offset, min(size, self.data.length))


@dataclass(frozen=True, slots=True)
class Pixels:
    """A Pixel Data element, with its transfer syntax and the attributes that describe it."""

    element: Element
    syntax: str
    # What the pixels themselves say, by keyword. Empty if only the metadata can say.
    described: dict[str, Any]
    # Whether colours were taken to be the usual ones, because the stream does not name them.
    may_be_ybr_or_rgb: bool = False


class _Frame(NamedTuple):
    """One frame that was taken from a picture."""

    # Empty for uncompressed pixels.
    syntax: str
    # The attributes that describe it, by keyword.
    described: dict[str, Any]
    data: Bulk


class _Joined:
    """A source that reads several values as if they were one, without copying them."""

    def __init__(self, pieces: Sequence[Bulk]) -> None:
        self._pieces = pieces
        self._starts = [0, *accumulate(piece.length for piece in pieces)]
        self.size = self._starts[-1]

    def read(self, offset: int, length: int) -> bytes:
        chunks = []
        end = min(offset + length, self.size)
        while offset < end:
            index = bisect_right(self._starts, offset) - 1
            piece = self._pieces[index]
            size = min(end, self._starts[index + 1]) - offset
            chunks.append(piece.source.read(piece.offset + offset - self._starts[index], size))
            offset += size
        return b"".join(chunks)


def in_memory(data: bytes) -> Bulk:
    """Wrap bytes as a `Bulk` value."""
    return Bulk(BytesSource(data), 0, len(data))


def joined(pieces: Sequence[Bulk], encapsulated: bool = False) -> Bulk:
    """Return one value that reads the pieces in turn. Raise `Unreadable` past 4 GB, unless it is encapsulated."""
    source = _Joined(pieces)
    if source.size > MAX_VALUE_BYTES and not encapsulated:
        raise Unreadable("A value is larger than 4 GB.")
    return Bulk(source, 0, source.size, encapsulated)


def _encapsulated(streams: Sequence[Bulk]) -> Element:
    """Return encapsulated Pixel Data with an empty offset table, and then one fragment for each stream."""
    pieces = []
    for stream in (in_memory(b""), *streams):
        if stream.length > MAX_VALUE_BYTES:
            raise Unreadable("A frame or a video is larger than 4 GB.")
        padding = bytes(stream.length % 2)
        pieces += [in_memory(ITEM + struct.pack("<I", stream.length + len(padding))), stream, in_memory(padding)]
    return "OB", joined(pieces, encapsulated=True)


def of(parts: Sequence[BulkPart], stated: DataSet, stated_syntax: str, spool: Spool) -> Pixels:
    """Return the Pixel Data for the parts, which hold the frames in order. Raise `Unreadable` if they are unusable.

    `stated` is the instance's metadata. `stated_syntax` is its transfer syntax, which counts if the parts name none.
    """
    first = parts[0]
    syntax = first.syntax or stated_syntax
    if syntax and syntax not in syntaxes.STORABLE:
        raise Unreadable("Its transfer syntax is not a standard one.")
    if first.syntax == syntaxes.EXPLICIT_BIG:
        raise Unreadable("Bulk data must be little endian.")
    if not all(part.data.length for part in parts):
        raise Unreadable("The part with its pixels is empty.")
    head = first.head(_SNIFF_SIZE)
    if _starts_like_mp4(head) and head[8:12] in _STILL_BRANDS:
        raise Unreadable("It is a HEIC or AVIF picture. Send JPEG or PNG.")
    # Neither RLE nor video starts like a picture, so that syntax is left over from another object.
    if (syntax == syntaxes.RLE or syntax in syntaxes.VIDEO) and pictures.format_of(head):
        syntax = ""
    is_compressed = bool(syntax) and not syntaxes.is_native(syntax)
    if first.media_type in ("", OCTETS) and not is_compressed:
        native = _native(parts, stated, head)
        if native:
            return native
    if is_compressed and head.startswith(ITEM) and len(parts) == 1:
        return Pixels(_already_encapsulated(first.data), syntax, {})
    if not is_compressed:
        syntax = _USUAL_SYNTAXES.get(first.media_type.replace("/x-", "/"), "")
    if syntax in syntaxes.VIDEO or _starts_like_mp4(head):
        return _video(parts, syntax, is_compressed, has_rows=bool(frames.layout_of(stated).rows))
    # We read no header from these streams, so only the metadata describes them.
    if syntax and syntaxes.MEDIA_TYPES.get(syntax) in (None, "image/dicom-rle", "image/jxl"):
        return Pixels(_encapsulated([part.data for part in parts]), syntax, {"NumberOfFrames": len(parts)})
    return _pictures(parts, syntax, spool)


def _starts_like_mp4(head: bytes) -> bool:
    return head[4:8] == b"ftyp"


def _native(parts: Sequence[BulkPart], stated: DataSet, head: bytes) -> Pixels | None:
    """Return untyped parts as uncompressed pixels if they have the stated size.

    Otherwise return None if `head` shows a picture or a video, and raise `Unreadable` if it does not.
    """
    is_known_format = pictures.format_of(head) or codestreams.header_of(head) or _starts_like_mp4(head)
    if _has_stated_size(parts, stated):
        vr = "OW" if frames.layout_of(stated).bits_allocated > 8 else "OB"
        return Pixels((vr, joined([part.data for part in parts])), syntaxes.EXPLICIT_LITTLE, {})
    if head.startswith(ITEM):
        raise Unreadable("Its pixels are compressed, and no transfer syntax is named.")
    if not is_known_format:
        raise Unreadable("The size of its pixels does not fit Rows, Columns and the rest.")
    return None


def _has_stated_size(parts: Sequence[BulkPart], stated: DataSet) -> bool:
    """Return whether the parts are as long as the uncompressed pixels that the metadata describes, padding aside."""
    layout = frames.layout_of(stated)
    size = sum(part.data.length for part in parts)
    bits = layout.bits * frames.count_of(stated)
    if layout.photometric_interpretation.endswith("_422") and size < bits // 8:
        # Subsampled colour has two samples for each pixel in place of three.
        bits = bits // 3 * 2
    needed = (bits + 7) // 8
    return bits > 0 and size in (needed, needed + needed % 2)


def _already_encapsulated(data: Bulk) -> Element:
    """Return Pixel Data for a value that already consists of items. Raise `Unreadable` if they are cut off.

    Some libraries send the value of compressed Pixel Data as it stands in a file.
    """
    length = data.length
    tail = min(length, _ITEM_HEADER_SIZE)
    if data.source.read(data.offset + length - tail, tail) == _SEQUENCE_END:
        length -= _ITEM_HEADER_SIZE
    value = Bulk(data.source, data.offset, length, encapsulated=True)
    # It needs an item for the offset table, and at least one for a fragment.
    if length < 2 * _ITEM_HEADER_SIZE:
        raise Unreadable("The fragments of its pixels are cut off.")
    value_end = value.offset + length
    fragment_end = value.offset
    for number, fragment in enumerate(parser.fragments(value)):
        fragment_end = fragment.offset + fragment.length
        if number > parser.MAX_ELEMENTS or 0 < value_end - fragment_end < _ITEM_HEADER_SIZE:
            break
    if fragment_end != value_end:
        raise Unreadable("The fragments of its pixels are cut off.")
    return "OB", value


def _video(parts: Sequence[BulkPart], syntax: str, is_syntax_stated: bool, has_rows: bool) -> Pixels:
    """Wrap a video as it is. An MP4 file's track supplies the attributes, and the syntax unless one was stated."""
    if len(parts) > 1:
        raise Unreadable("A video must be one part.")
    described: dict[str, Any] = {}
    if _starts_like_mp4(parts[0].head(8)):
        track = mp4.video_track(parts[0].data)
        if track and track.syntax:
            if not is_syntax_stated or syntax not in syntaxes.VIDEO:
                syntax = track.syntax
            described = _video_attributes(track)
        elif not has_rows or syntax not in syntaxes.VIDEO or (track and not is_syntax_stated):
            raise Unreadable("It is not a whole MP4 file with H.264 or HEVC video.")
    return Pixels(_encapsulated([parts[0].data]), syntax, described)


def _video_attributes(track: mp4.Track) -> dict[str, Any]:
    """Return the attributes that describe an MP4 video track, by keyword."""
    stream = codestreams.Header(track.syntax, track.rows, track.columns, 3, track.bits, "YBR_PARTIAL_420")
    values = pictures.stream_layout(stream) | {"LossyImageCompression": "01"}
    if track.frames and track.seconds:
        values |= {"NumberOfFrames": track.frames, "FrameIncrementPointer": "FrameTime"}
        values |= {"FrameTime": 1000 * track.seconds / track.frames, "CineRate": round(track.frames / track.seconds)}
    return values


def _pictures(parts: Sequence[BulkPart], stated_syntax: str, spool: Spool) -> Pixels:
    """Return the pictures in the parts as the frames of one image. Raise `Unreadable` unless they are all alike."""
    frame_data: list[Bulk] = []
    syntax = ""
    described: dict[str, Any] = {}
    for part in parts:
        for frame in _frames_in(part, stated_syntax, spool):
            if not frame_data:
                syntax = frame.syntax
                described = frame.described
            elif (frame.syntax, _shape(frame.described)) != (syntax, _shape(described)):
                raise Unreadable("Its frames differ in size, colours or compression.")
            frame_data.append(frame.data)
    described = described | {"NumberOfFrames": len(frame_data)}
    if syntax:
        stream = codestreams.header_of(parts[0].head(_HEAD_SIZE))
        return Pixels(_encapsulated(frame_data), syntax, described, may_be_ybr_or_rgb=not (stream and stream.colours))
    vr = "OW" if described["BitsAllocated"] > 8 else "OB"
    return Pixels((vr, joined(frame_data)), syntaxes.EXPLICIT_LITTLE, described)


def _shape(values: dict[str, Any]) -> list[object]:
    """Return the values in which all frames of an image must agree."""
    return [values[keyword] for keyword in ("Rows", "Columns", "PhotometricInterpretation", "BitsStored")]


def _frames_in(part: BulkPart, stated_syntax: str, spool: Spool) -> Iterator[_Frame]:
    """Yield the frames of the picture in a part: as it is if DICOM can hold its stream, and otherwise decoded."""
    stream = codestreams.header_of(part.head(_HEAD_SIZE))
    if stream and stream.syntax not in syntaxes.LOSSY_JPEG:
        yield _wrapped(part, stream, stated_syntax)
        return
    if pictures.format_of(part.head(_SNIFF_SIZE)) in ("", "PDF"):
        raise Unreadable("Its pixels are in no format that the archive reads.")
    if part.data.length > pictures.MAX_BYTES:
        raise Unreadable(f"A picture is larger than {pictures.MAX_BYTES >> 20} MB.")
    data = part.head(part.data.length)
    pictures.instances_in(data)  # This raises `Undecodable` unless the file is whole.
    for page in pictures.contents(data):
        values = dict(page.values)
        _, pixels = values.pop("PixelData")
        frame_data = part.data if page.syntax else spool.add([pixels])
        yield _Frame(page.syntax, values, frame_data)


def _wrapped(part: BulkPart, stream: codestreams.Header, stated_syntax: str) -> _Frame:
    """Return a compressed stream as a frame without decoding it. The stated syntax counts if it fits the stream."""
    # DICOM holds JPEG 2000 without the boxes of a JP2 file.
    data = Bulk(part.data.source, part.data.offset + stream.offset, part.data.length - stream.offset)
    tail = min(data.length, _SNIFF_SIZE)
    if _END_OF_IMAGE not in data.source.read(data.offset + data.length - tail, tail):
        raise Unreadable("The end of its picture is missing.")
    media_type = syntaxes.MEDIA_TYPES[stream.syntax]
    # A sender knows whether a reversible stream was cut short, and the stream knows whether it is reversible.
    is_credible = stated_syntax not in syntaxes.LOSSLESS | syntaxes.LOSSY_JPEG or stated_syntax == stream.syntax
    is_same_format = syntaxes.MEDIA_TYPES.get(stated_syntax) == media_type
    syntax = stated_syntax if is_credible and is_same_format else stream.syntax
    values = pictures.stream_layout(stream)
    if stream.syntax not in syntaxes.LOSSLESS:
        values |= {"LossyImageCompression": "01", "LossyImageCompressionMethod": _LOSSY_METHODS.get(media_type)}
    return _Frame(syntax, values, data)
