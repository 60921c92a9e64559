"""Transfer syntaxes (PS3.5 section 10, PS3.6 table A-1)."""

from collections.abc import Sequence

from pydicom.uid import UID_dictionary  # type: ignore[attr-defined]

IMPLICIT_LITTLE = "1.2.840.10008.1.2"
EXPLICIT_LITTLE = "1.2.840.10008.1.2.1"
EXPLICIT_BIG = "1.2.840.10008.1.2.2"
DEFLATED = "1.2.840.10008.1.2.1.99"
# In our order of preference.
UNCOMPRESSED = (EXPLICIT_LITTLE, IMPLICIT_LITTLE, EXPLICIT_BIG)


def _family(*numbers: int) -> set[str]:
    return {f"1.2.840.10008.1.2.4.{number}" for number in numbers}


LOSSY_JPEG = _family(50, 51)
_JPIP_DEFLATED = _family(95, 205)
_JPEG_XL = _family(110, 111, 112)
_DEFLATED_FRAMES = "1.2.840.10008.1.2.8.1"
_RLE = "1.2.840.10008.1.2.5"
_ENCAPSULATED_UNCOMPRESSED = "1.2.840.10008.1.2.1.98"

LOSSLESS = {
    *UNCOMPRESSED,
    DEFLATED,
    _RLE,
    _ENCAPSULATED_UNCOMPRESSED,
    _DEFLATED_FRAMES,
    *_family(57, 58, 65, 66, 70, 80, 90, 92, 110, 201, 202),
}
STORABLE = LOSSLESS | _JPEG_XL | {uid for uid in UID_dictionary if uid.startswith("1.2.840.10008.1.2.4.")}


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
