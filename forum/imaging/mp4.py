"""What an MP4 file says about its video track (ISO/IEC 14496-12), read without the video itself."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from forum.imaging.dataset import Bulk

_MAX_BOXES = 10_000
# The size of what a sample description has before its own boxes.
_VISUAL_ENTRY = 78
# By the name of the sample description.
_H264, _HEVC = (b"avc1", b"avc3"), (b"hvc1", b"hev1")
_H264_LEVEL_4_1, _H264_LEVEL_4_2 = "1.2.840.10008.1.2.4.102", "1.2.840.10008.1.2.4.104"
_HEVC_MAIN, _HEVC_MAIN_10 = "1.2.840.10008.1.2.4.107", "1.2.840.10008.1.2.4.108"


@dataclass(frozen=True, slots=True)
class Track:
    # The transfer syntax that fits best, or empty if DICOM has none for the codec.
    syntax: str
    rows: int
    columns: int
    bits: int
    # Zero if the file is in fragments, which do not say.
    frames: int
    seconds: float


def video_track(file: Bulk) -> Track | None:
    """Return None if it is not an MP4 file, is cut off, or has no video."""
    try:
        for name, track in _boxes(_inside(file, b"moov")):
            if name == b"trak" and _fields(_inside(track, b"mdia", b"hdlr"), ">8x4s") == (b"vide",):
                return _described(_inside(track, b"mdia"))
    except (struct.error, LookupError, ValueError):
        pass
    return None


def _described(media: Bulk) -> Track:
    table = _inside(media, b"minf", b"stbl")
    (codec, entry), *_ = _boxes(_after(_inside(table, b"stsd"), 8))
    columns, rows = _fields(entry, ">24xHH")
    (frames,) = _fields(_inside(table, b"stsz"), ">8xI")
    timing = _inside(media, b"mdhd")
    ticks_a_second, ticks = _fields(timing, ">20xIQ" if _fields(timing, "B") == (1,) else ">12xII")
    syntax, bits = "", 8
    if codec in _H264:
        (level,) = _fields(_inside(_after(entry, _VISUAL_ENTRY), b"avcC"), "3xB")
        syntax = _H264_LEVEL_4_1 if level <= 41 else _H264_LEVEL_4_2
    elif codec in _HEVC:
        (profile,) = _fields(_inside(_after(entry, _VISUAL_ENTRY), b"hvcC"), "xB")
        syntax, bits = (_HEVC_MAIN_10, 10) if profile & 0x1F == 2 else (_HEVC_MAIN, 8)
    return Track(syntax, rows, columns, bits, frames, ticks / (ticks_a_second or 1))


def _fields(box: Bulk, form: str) -> tuple[Any, ...]:
    return struct.unpack(form, box.source.read(box.offset, min(box.length, struct.calcsize(form))))


def _after(box: Bulk, size: int) -> Bulk:
    return Bulk(box.source, box.offset + size, max(0, box.length - size))


def _inside(box: Bulk, *names: bytes) -> Bulk:
    for name in names:
        box = dict(_boxes(box))[name]
    return box


def _boxes(rest: Bulk) -> Iterator[tuple[bytes, Bulk]]:
    for _ in range(_MAX_BOXES):
        if rest.length < 8:
            return
        (size, name), header_size = _fields(rest, ">I4s"), 8
        if size == 1:
            (size,), header_size = _fields(rest, ">8xQ"), 16
        size = size or rest.length
        if not header_size <= size <= rest.length:
            raise ValueError("A box is cut off.")
        yield name, Bulk(rest.source, rest.offset + header_size, size - header_size)
        rest = _after(rest, size)
