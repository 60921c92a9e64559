"""Finds the transfer syntax of a data set whose pixels cannot be in the one that it was sent in."""

import struct
from math import prod

from forum.imaging import codestreams, mp4, parser, syntaxes, tags
from forum.imaging.dataset import Bulk, DataSet, numbers

_SIZE_FACTORS = [tags.named(name) for name in ("Rows", "Columns", "SamplesPerPixel", "NumberOfFrames", "BitsAllocated")]
_ITEM_START = b"\xfe\xff\x00\xe0"
# RLE starts with the number of its segments, and the offset of the first, which follows the header (PS3.5 G.5).
_RLE_STARTS = tuple(struct.pack("<II", segments, 64) for segments in range(1, 16))
# A reversible JPEG 2000 stream may have been cut short, which its header does not show.
_ALLOWING_LOSS = {
    "1.2.840.10008.1.2.4.90": "1.2.840.10008.1.2.4.91",
    "1.2.840.10008.1.2.4.201": "1.2.840.10008.1.2.4.203",
}
_SEARCHED_BYTES = 256 * 1024


def of(dataset: DataSet, declared: str, other_claim: str) -> str:
    """Return the true transfer syntax: the `declared` one, unless the pixels plainly contradict it.

    `other_claim` is a second syntax that the file names, or empty. It is believed if the pixels are compressed against
    the declaration, and it is a syntax for compressed pixels.
    """
    pixels = dataset[tags.PIXEL_DATA][1] if tags.PIXEL_DATA in dataset else None
    if not isinstance(pixels, Bulk) or syntaxes.is_deflated(declared):
        return declared
    if syntaxes.is_native(declared) and pixels.encapsulated:
        is_claim_compressed = other_claim in syntaxes.STORABLE and not syntaxes.is_native(other_claim)
        if is_claim_compressed and not syntaxes.is_deflated(other_claim):
            return other_claim
        return _syntax_of_first_frame(pixels) or declared
    if not syntaxes.is_native(declared) and not pixels.encapsulated and _is_uncompressed(dataset, pixels):
        return syntaxes.EXPLICIT_LITTLE
    return declared


def is_unknown(dataset: DataSet, syntax: str) -> bool:
    """Return whether the pixels are compressed although `syntax`, which `of` gave, says that they are not."""
    pixels = dataset[tags.PIXEL_DATA][1] if tags.PIXEL_DATA in dataset else None
    return isinstance(pixels, Bulk) and pixels.encapsulated and syntaxes.is_native(syntax)


def _is_uncompressed(dataset: DataSet, pixels: Bulk) -> bool:
    """Return whether the pixel data is just as long as uncompressed pixels would be, and starts with no item."""
    bits = prod((numbers(dataset, tag) or [1])[0] for tag in _SIZE_FACTORS)
    padding = pixels.length - bits / 8
    return 0 <= padding < 2 and pixels.source.read(pixels.offset, 4) != _ITEM_START


def _syntax_of_first_frame(pixels: Bulk) -> str | None:
    """Recognise the compression from the first frame's own bytes. The result is None or empty if it is unknown."""
    fragments = parser.fragments(pixels)
    next(fragments, None)  # The offset table.
    first = next(fragments, None)
    if not first:
        return None
    start = first.source.read(first.offset, min(first.length, _SEARCHED_BYTES))
    if start.startswith(_RLE_STARTS):
        return syntaxes.RLE
    if start[4:8] == b"ftyp":
        track = mp4.video_track(first)
        return track.syntax if track else None
    stream = codestreams.header_of(start)
    return _ALLOWING_LOSS.get(stream.syntax, stream.syntax) if stream else None
