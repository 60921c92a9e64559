"""Transfer syntaxes, which say how a data set and its pixels are encoded (PS3.5 section 10, PS3.6 table A-1)."""

from collections.abc import Sequence

from pydicom.uid import UID_dictionary  # type: ignore[attr-defined]

IMPLICIT_LITTLE = "1.2.840.10008.1.2"
EXPLICIT_LITTLE = "1.2.840.10008.1.2.1"
EXPLICIT_BIG = "1.2.840.10008.1.2.2"
DEFLATED = "1.2.840.10008.1.2.1.99"
JPEG_BASELINE = "1.2.840.10008.1.2.4.50"
JPEG_EXTENDED = "1.2.840.10008.1.2.4.51"
JPEG_PROGRESSIVE = "1.2.840.10008.1.2.4.55"
# In our order of preference.
UNCOMPRESSED = (EXPLICIT_LITTLE, IMPLICIT_LITTLE, EXPLICIT_BIG)


def _family(*numbers: int) -> set[str]:
    """Return the UIDs with these last numbers in the branch that holds JPEG, its successors and video."""
    return {f"1.2.840.10008.1.2.4.{number}" for number in numbers}


LOSSY_JPEG = _family(50, 51, 53, 55)
_JPIP_DEFLATED = _family(95, 205)
_JPEG_XL = _family(110, 111, 112)
DEFLATED_FRAMES = "1.2.840.10008.1.2.8.1"
RLE = "1.2.840.10008.1.2.5"
ENCAPSULATED_UNCOMPRESSED = "1.2.840.10008.1.2.1.98"

LOSSLESS = {
    *UNCOMPRESSED,
    DEFLATED,
    RLE,
    ENCAPSULATED_UNCOMPRESSED,
    DEFLATED_FRAMES,
    *_family(57, 58, 65, 66, 70, 80, 90, 92, 110, 201, 202),
}
STORABLE = LOSSLESS | _JPEG_XL | {uid for uid in UID_dictionary if uid.startswith("1.2.840.10008.1.2.4.")}
# The ending `.1` marks the variant whose video may be split into fragments.
VIDEO = {uid + fragmentable for uid in _family(*range(100, 109)) for fragmentable in ("", ".1")} & STORABLE

# The media type of a compressed frame in each syntax (PS3.18 table 8.7.3-5).
MEDIA_TYPES = {
    **dict.fromkeys(_family(50, 51, 53, 55, 57, 70), "image/jpeg"),
    **dict.fromkeys(_family(80, 81), "image/jls"),
    **dict.fromkeys(_family(90, 91), "image/jp2"),
    **dict.fromkeys(_family(92, 93), "image/jpx"),
    **dict.fromkeys(_family(201, 202, 203), "image/jphc"),
    **dict.fromkeys(_JPEG_XL, "image/jxl"),
    RLE: "image/dicom-rle",
}
DECODABLE = {*UNCOMPRESSED, DEFLATED, RLE, ENCAPSULATED_UNCOMPRESSED, DEFLATED_FRAMES} | _family(
    50, 51, 53, 55, 57, 70, 80, 81, 90, 91, 201, 202, 203
)


def is_deflated(syntax: str) -> bool:
    """Return whether the syntax compresses the whole data set with deflate, and not only its pixels."""
    return syntax == DEFLATED or syntax in _JPIP_DEFLATED


def is_native(syntax: str) -> bool:
    """Return whether the pixels can change to an uncompressed syntax without an image decoder."""
    return syntax in UNCOMPRESSED or syntax == DEFLATED


def best_uncompressed(offered: Sequence[str]) -> str | None:
    """Return the offered uncompressed syntax that we prefer, or None if none is offered."""
    return next((syntax for syntax in UNCOMPRESSED if syntax in offered), None)


def best_for_storage(offered: Sequence[str]) -> str | None:
    """Choose the syntax in which a sender should send us an object. Return None if we can store none of them.

    The choice is the sender's first lossless syntax, or else its first. If that is an uncompressed one, our own order
    of preference decides among those, with explicit little endian first.
    """
    storable = [syntax for syntax in offered if syntax in STORABLE]
    if not storable:
        return None
    choice = next((syntax for syntax in storable if syntax in LOSSLESS), storable[0])
    return best_uncompressed(storable) if choice in UNCOMPRESSED else choice
