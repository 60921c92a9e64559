"""Value representations (VRs), which are DICOM's data types (PS3.5 6.2 and 7.1.2)."""

import struct
from array import array
from functools import lru_cache

from pydicom.datadict import dictionary_VR

from forum.imaging import tags

# In explicit syntaxes, these have a length field of four bytes, and the others one of two.
LONG_LENGTH = frozenset({"OB", "OD", "OF", "OL", "OV", "OW", "SQ", "SV", "UC", "UN", "UR", "UT", "UV"})
# Specific Character Set applies to these alone.
TEXT = frozenset({"LO", "LT", "PN", "SH", "ST", "UC", "UT"})
SPACE_PADDED = TEXT | {"AE", "AS", "CS", "DA", "DS", "DT", "IS", "TM", "UR"}
# For each VR that has a byte order, an `array` type code of the same width.
_ARRAY_TYPE = {
    **dict.fromkeys(("AT", "OW", "SS", "US"), "H"),
    **dict.fromkeys(("FL", "OF", "OL", "SL", "UL"), "I"),
    **dict.fromkeys(("FD", "OD", "OV", "SV", "UV"), "Q"),
}
# The `struct` format of each binary number.
NUMBERS = {"US": "H", "SS": "h", "UL": "I", "SL": "i", "UV": "Q", "SV": "q", "FL": "f", "FD": "d"}
ALL = LONG_LENGTH | SPACE_PADDED | {"UI", *_ARRAY_TYPE}
# Pixel Representation decides which of the two it is. The parser looks that up.
US_OR_SS = "US or SS"


@lru_cache(maxsize=8192)
def implied(tag: int) -> str:
    """Return the VR of an element that does not state one, or UN if the dictionary does not tell."""
    if tags.is_group_length(tag):
        return "UL"
    if tags.is_private(tag):
        return "LO" if tags.is_private_creator(tag) else "UN"
    try:
        vr = str(dictionary_VR(tag))
    except KeyError:
        return "UN"
    if "OW" in vr:
        return "OW"
    return vr if vr in ALL or vr == US_OR_SS else "UN"


def swapped(vr: str, value: bytes) -> bytes:
    """Return the value in the other byte order. Text, and any other VR without a byte order, stays as it is."""
    if vr not in _ARRAY_TYPE:
        return value
    numbers = array(_ARRAY_TYPE[vr])
    whole_length = len(value) - len(value) % numbers.itemsize
    numbers.frombytes(value[:whole_length])
    numbers.byteswap()
    return numbers.tobytes() + value[whole_length:]


def unpacked(vr: str, value: bytes) -> tuple[float, ...]:
    """Return the numbers in a little-endian binary value. The VR must be one of `NUMBERS`."""
    number_format = NUMBERS[vr]
    count = len(value) // struct.calcsize("<" + number_format)
    return struct.unpack_from(f"<{count}{number_format}", value)


def padding(vr: str) -> bytes:
    """Return the byte that brings a value of this VR to an even length."""
    return b" " if vr in SPACE_PADDED else b"\0"
