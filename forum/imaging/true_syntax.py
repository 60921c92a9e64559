"""Finds the transfer syntax of a data set whose pixels cannot be in the one that it was sent in."""

from math import prod

from forum.imaging import parser, syntaxes, tags
from forum.imaging.dataset import Bulk, DataSet, numbers

_SIZE_FACTORS = [tags.named(name) for name in ("Rows", "Columns", "SamplesPerPixel", "NumberOfFrames", "BitsAllocated")]
_ITEM_START = b"\xfe\xff\x00\xe0"
_JPEG_START, _JPEG_2000_START = b"\xff\xd8", b"\xff\x4f\xff\x51"
# By the marker that starts a JPEG frame. Where two syntaxes share one, this is the one that allows more.
_BY_FRAME_MARKER = {
    0xC0: syntaxes.JPEG_BASELINE,
    0xC1: "1.2.840.10008.1.2.4.51",
    0xC3: "1.2.840.10008.1.2.4.57",
    0xF7: "1.2.840.10008.1.2.4.81",
}
_JPEG_2000 = "1.2.840.10008.1.2.4.91"
_SEARCHED_BYTES = 256 * 1024


def of(dataset: DataSet, declared: str, other_claim: str) -> str:
    """Return the `declared` syntax unless the pixels plainly contradict it. `other_claim` may then be the answer."""
    pixels = dataset[tags.PIXEL_DATA][1] if tags.PIXEL_DATA in dataset else None
    if not isinstance(pixels, Bulk) or syntaxes.is_deflated(declared):
        return declared
    if syntaxes.is_native(declared) and pixels.encapsulated:
        is_fitting = other_claim in syntaxes.STORABLE and not syntaxes.is_native(other_claim)
        if is_fitting and not syntaxes.is_deflated(other_claim):
            return other_claim
        return _of_first_frame(pixels) or declared
    if not syntaxes.is_native(declared) and not pixels.encapsulated and _is_uncompressed(dataset, pixels):
        return syntaxes.EXPLICIT_LITTLE
    return declared


def _is_uncompressed(dataset: DataSet, pixels: Bulk) -> bool:
    bits = prod((numbers(dataset, tag) or [1])[0] for tag in _SIZE_FACTORS)
    return 0 <= pixels.length - bits / 8 < 2 and pixels.source.read(pixels.offset, 4) != _ITEM_START


def _of_first_frame(pixels: Bulk) -> str | None:
    fragments = parser.fragments(pixels)
    next(fragments, None)  # The offset table.
    first = next(fragments, None)
    start = first.source.read(first.offset, min(first.length, _SEARCHED_BYTES)) if first else b""
    if start.startswith(_JPEG_2000_START):
        return _JPEG_2000
    position = len(_JPEG_START)
    while start.startswith(_JPEG_START) and position + 4 <= len(start) and start[position] == 0xFF:
        if start[position + 1] in _BY_FRAME_MARKER:
            return _BY_FRAME_MARKER[start[position + 1]]
        position += 2 + int.from_bytes(start[position + 2 : position + 4], "big")
    return None
