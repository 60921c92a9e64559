"""Transfer syntaxes (PS3.5 section 10, PS3.6 table A-1)."""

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
VIDEO = {uid + fragmentable for uid in _family(*range(100, 109)) for fragmentable in ("", ".1")} & STORABLE

# Of compressed frames (PS3.18 table 8.7.3-5).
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
    return syntax == DEFLATED or syntax in _JPIP_DEFLATED


def is_native(syntax: str) -> bool:
    """Whether the pixels can change to an uncompressed syntax without a decoder."""
    return syntax in UNCOMPRESSED or syntax == DEFLATED


def best_uncompressed(offered: Sequence[str]) -> str | None:
    return next((syntax for syntax in UNCOMPRESSED if syntax in offered), None)


def best_for_storage(offered: Sequence[str]) -> str | None:
    """The sender's first lossless syntax, else its first; explicit little endian among uncompressed ones."""
    known = [syntax for syntax in offered if syntax in STORABLE]
    choice = next((syntax for syntax in known if syntax in LOSSLESS), known[0] if known else None)
    return best_uncompressed(known) if choice in UNCOMPRESSED else choice
