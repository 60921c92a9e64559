"""What the header of a JPEG, JPEG-LS or JPEG 2000 stream says about its image (ITU-T T.81, T.87 and T.800)."""

import re
import struct
from dataclasses import dataclass

from forum.imaging import syntaxes

_JPEG_START = b"\xff\xd8\xff"
_JPEG_2000_START = b"\xff\x4f\xff\x51"
_JP2_START = b"\0\0\0\x0cjP  "

# A stream is made of segments. Each starts with FF and a marker, such as these.
_JFIF = 0xE0
_ADOBE = 0xEE
_SCAN = 0xDA
_END = 0xD9
_CODING_STYLE = 0x52
_JPEG_LS_FRAME = 0xF7

# The transfer syntax for each marker that starts a frame.
_SYNTAXES = {
    0xC0: syntaxes.JPEG_BASELINE,
    0xC1: syntaxes.JPEG_EXTENDED,
    0xC2: syntaxes.JPEG_PROGRESSIVE,
    0xC3: "1.2.840.10008.1.2.4.57",
    _JPEG_LS_FRAME: "1.2.840.10008.1.2.4.80",
}
_FIRST_ORDER_LOSSLESS = "1.2.840.10008.1.2.4.70"
_NEAR_LOSSLESS = "1.2.840.10008.1.2.4.81"
# The transfer syntax, by whether the stream is high-throughput and whether it is reversible.
_JPEG_2000_SYNTAXES = {
    (False, True): "1.2.840.10008.1.2.4.90",
    (False, False): "1.2.840.10008.1.2.4.91",
    (True, True): "1.2.840.10008.1.2.4.201",
    (True, False): "1.2.840.10008.1.2.4.203",
}
_HIGH_THROUGHPUT_BIT = 0x4000
_SIGNED_BIT = 0x80
_MAX_SEGMENTS = 10_000
# Within a scan, FF is followed by 00 or by a restart marker.
_MARKER = re.compile(rb"\xff[^\0\xd0-\xd8\xff]")
# The box of a JP2 file that names the colour space sYCC.
_SYCC_BOX = re.compile(rb"colr\x01..\0\0\0\x12", re.DOTALL)


@dataclass(frozen=True, slots=True)
class Header:
    """What a compressed stream says about its own image, which may differ from what the DICOM header says."""

    # The transfer syntax that fits the stream.
    syntax: str
    rows: int
    columns: int
    samples: int
    bits: int
    # The photometric interpretation of a colour stream, or empty if the stream does not tell.
    colours: str = ""
    is_signed: bool = False
    # Where the stream starts, which in a JP2 file is after some boxes.
    offset: int = 0


def header_of(data: bytes) -> Header | None:
    """Read the header of a JPEG, JPEG-LS or JPEG 2000 stream. Return None if it is none of these, or is broken."""
    try:
        if data.startswith(_JPEG_START):
            return _jpeg_header(data)
        if data.startswith((_JPEG_2000_START, _JP2_START)):
            return _jpeg_2000_header(data, data.index(_JPEG_2000_START))
    except (struct.error, LookupError, ValueError):
        pass
    return None


def is_whole_jpeg(data: bytes) -> bool:
    """Return whether a JPEG file's main picture has its end marker, and so was not cut off.

    The file's last bytes do not tell: phones put previews before that marker, and video after it.
    """
    position = 2
    for _ in range(_MAX_SEGMENTS):
        marker = _MARKER.search(data, position)
        if not marker:
            return False
        if marker[0][1] == _END:
            return True
        position = marker.end() + int.from_bytes(data[marker.end() : marker.end() + 2], "big")
    return False


def _segments(data: bytes, position: int, last: int) -> dict[int, bytes]:
    """Return the first segment with each marker, up to the marker `last`."""
    segments: dict[int, bytes] = {}
    for _ in range(_MAX_SEGMENTS):
        # Decoders skip fill bytes and junk between segments.
        position = data.index(b"\xff", position)
        marker, length = struct.unpack_from(">xBH", data, position)
        if marker in (0, 0xFF):
            position += 1
            continue
        segments.setdefault(marker, data[position + 4 : position + 2 + length])
        if marker == last:
            break
        position += 2 + length
    return segments


def _jpeg_header(data: bytes) -> Header | None:
    """Read the header of a JPEG or JPEG-LS stream. Return None if its kind of frame is not one that we know."""
    segments = _segments(data, 2, _SCAN)
    marker = next((marker for marker in _SYNTAXES if marker in segments), None)
    if marker is None:
        return None
    bits, rows, columns, samples = struct.unpack_from(">BHHB", segments[marker])
    syntax = _SYNTAXES[marker]
    # This is the predictor of lossless JPEG, and the allowed error of JPEG-LS.
    scan_parameter = segments[_SCAN][-3]
    if marker == _JPEG_LS_FRAME:
        if scan_parameter:
            syntax = _NEAR_LOSSLESS
    elif syntax in syntaxes.LOSSLESS and scan_parameter == 1:
        syntax = _FIRST_ORDER_LOSSLESS
    colours = _lossy_colours(segments, segments[marker]) if syntax in syntaxes.LOSSY_JPEG else ""
    return Header(syntax, rows, columns, samples, bits, colours)


def _lossy_colours(segments: dict[int, bytes], frame: bytes) -> str:
    """Return the photometric interpretation that a lossy JPEG's segments show, or an empty string if they do not."""
    # From byte 6, each component has three bytes: its name, its sampling, and its quantisation table.
    component_names = frame[6::3]
    samplings = frame[7::3]
    if component_names.upper() == b"RGB":
        return "RGB"
    if segments.get(_JFIF, b"").startswith(b"JFIF"):
        return "YBR_FULL_422"
    if segments.get(_ADOBE, b"").startswith(b"Adobe"):
        has_colour_transform = segments[_ADOBE][11]
        return "YBR_FULL_422" if has_colour_transform else "RGB"
    # Nobody subsamples green and blue.
    return "YBR_FULL_422" if len(set(samplings)) > 1 else ""


def _jpeg_2000_header(data: bytes, offset: int) -> Header:
    """Read the header of the JPEG 2000 stream that starts at `offset`."""
    capabilities, right, bottom, left, top, samples, depth = struct.unpack_from(">H4I16xHB", data, offset + 6)
    style = _segments(data, offset + 2, _CODING_STYLE)[_CODING_STYLE]
    has_colour_transform = bool(style[4])
    is_reversible = bool(style[9])
    is_high_throughput = bool(capabilities & _HIGH_THROUGHPUT_BIT)
    if has_colour_transform:
        colours = "YBR_RCT" if is_reversible else "YBR_ICT"
    elif _SYCC_BOX.search(data, 0, offset):
        colours = "YBR_FULL"
    else:
        colours = ""
    return Header(
        syntax=_JPEG_2000_SYNTAXES[is_high_throughput, is_reversible],
        rows=bottom - top,
        columns=right - left,
        samples=samples,
        bits=(depth & ~_SIGNED_BIT) + 1,
        colours=colours,
        is_signed=bool(depth & _SIGNED_BIT),
        offset=offset,
    )
