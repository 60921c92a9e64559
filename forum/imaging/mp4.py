"""Reads what an MP4 file says about its video track (ISO/IEC 14496-12), without reading the video itself.

An MP4 file is a tree of boxes, each with a size and a name of four letters.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from forum.imaging.dataset import Bulk

_MAX_BOXES = 10_000
# The size of what a sample description has before its own boxes.
_VISUAL_ENTRY = 78
# The names that a sample description has for each codec.
_H264 = (b"avc1", b"avc3")
_HEVC = (b"hvc1", b"hev1")
_H264_LEVEL_4_1 = "1.2.840.10008.1.2.4.102"
_H264_LEVEL_4_2 = "1.2.840.10008.1.2.4.104"
_HEVC_MAIN = "1.2.840.10008.1.2.4.107"
_HEVC_MAIN_10 = "1.2.840.10008.1.2.4.108"
_HEVC_PROFILE_MASK = 0x1F
_HEVC_MAIN_10_PROFILE = 2


@dataclass(frozen=True, slots=True)
class Track:
    """The codec, size and length of a video track."""

    # The transfer syntax that fits best, or empty if DICOM has none for the codec.
    syntax: str
    rows: int
    columns: int
    bits: int
    # Zero if the file is in fragments, which do not say.
    frames: int
    seconds: float


def video_track(file: Bulk) -> Track | None:
    """Describe the file's first video track. Return None if it is not an MP4 file, is cut off, or has no video."""
    try:
        for name, track in _boxes(_inside(file, b"moov")):
            if name == b"trak" and _fields(_inside(track, b"mdia", b"hdlr"), ">8x4s") == (b"vide",):
                return _read_track(_inside(track, b"mdia"))
    except (struct.error, LookupError, ValueError):
        pass
    return None


def _read_track(media: Bulk) -> Track:
    """Describe a video track from its media box, `mdia`."""
    table = _inside(media, b"minf", b"stbl")
    (codec, entry), *_ = _boxes(_after(_inside(table, b"stsd"), 8))
    columns, rows = _fields(entry, ">24xHH")
    (frames,) = _fields(_inside(table, b"stsz"), ">8xI")
    timing = _inside(media, b"mdhd")
    (version,) = _fields(timing, "B")
    # Version 1 has times of 64 bits.
    ticks_a_second, ticks = _fields(timing, ">20xIQ" if version == 1 else ">12xII")
    syntax = ""
    bits = 8
    if codec in _H264:
        (level,) = _fields(_inside(_after(entry, _VISUAL_ENTRY), b"avcC"), "3xB")
        syntax = _H264_LEVEL_4_1 if level <= 41 else _H264_LEVEL_4_2
    elif codec in _HEVC:
        (profile,) = _fields(_inside(_after(entry, _VISUAL_ENTRY), b"hvcC"), "xB")
        is_main_10 = (profile & _HEVC_PROFILE_MASK) == _HEVC_MAIN_10_PROFILE
        syntax = _HEVC_MAIN_10 if is_main_10 else _HEVC_MAIN
        bits = 10 if is_main_10 else 8
    return Track(syntax, rows, columns, bits, frames, ticks / (ticks_a_second or 1))


def _fields(box: Bulk, struct_format: str) -> tuple[Any, ...]:
    """Unpack the fields at the start of a box."""
    return struct.unpack(struct_format, box.source.read(box.offset, min(box.length, struct.calcsize(struct_format))))


def _after(box: Bulk, size: int) -> Bulk:
    """Return the rest of a box after its first `size` bytes."""
    return Bulk(box.source, box.offset + size, max(0, box.length - size))


def _inside(box: Bulk, *names: bytes) -> Bulk:
    """Follow a path of names into nested boxes, and return the last box. Raise `KeyError` if one is absent."""
    for name in names:
        box = dict(_boxes(box))[name]
    return box


def _boxes(rest: Bulk) -> Iterator[tuple[bytes, Bulk]]:
    """Yield the name and the content of each box in a stretch of the file. Raise `ValueError` if one is cut off."""
    for _ in range(_MAX_BOXES):
        if rest.length < 8:
            return
        size, name = _fields(rest, ">I4s")
        header_size = 8
        # A size of 1 says that a 64-bit size follows the name, and 0 that the box takes all the rest.
        if size == 1:
            (size,) = _fields(rest, ">8xQ")
            header_size = 16
        if size == 0:
            size = rest.length
        if not header_size <= size <= rest.length:
            raise ValueError("A box is cut off.")
        yield name, Bulk(rest.source, rest.offset + header_size, size - header_size)
        rest = _after(rest, size)
