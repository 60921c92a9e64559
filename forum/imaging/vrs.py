"""Value representations (PS3.5 6.2 and 7.1.2)."""

import struct
from array import array
from functools import lru_cache

from pydicom.datadict import dictionary_VR

from forum.imaging import tags

LONG_LENGTH = frozenset({"OB", "OD", "OF", "OL", "OV", "OW", "SQ", "SV", "UC", "UN", "UR", "UT", "UV"})
# Specific Character Set applies to these alone.
TEXT = frozenset({"LO", "LT", "PN", "SH", "ST", "UC", "UT"})
SPACE_PADDED = TEXT | {"AE", "AS", "CS", "DA", "DS", "DT", "IS", "TM", "UR"}
_ARRAY_TYPE = {
    **dict.fromkeys(("AT", "OW", "SS", "US"), "H"),
    **dict.fromkeys(("FL", "OF", "OL", "SL", "UL"), "I"),
    **dict.fromkeys(("FD", "OD", "OV", "SV", "UV"), "Q"),
}
NUMBERS = {"US": "H", "SS": "h", "UL": "I", "SL": "i", "UV": "Q", "SV": "q", "FL": "f", "FD": "d"}
ALL = LONG_LENGTH | SPACE_PADDED | {"UI", *_ARRAY_TYPE}
# Follows Pixel Representation, which the parser looks up.
US_OR_SS = "US or SS"


@lru_cache(maxsize=8192)
def implied(tag: int) -> str:
    """The VR of an element that does not state one."""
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
    """The value in the other byte order."""
    if vr not in _ARRAY_TYPE:
        return value
    numbers = array(_ARRAY_TYPE[vr])
    whole = len(value) - len(value) % numbers.itemsize
    numbers.frombytes(value[:whole])
    numbers.byteswap()
    return numbers.tobytes() + value[whole:]


def unpacked(vr: str, value: bytes) -> tuple[float, ...]:
    """For a VR in `NUMBERS`."""
    return struct.unpack_from(f"<{len(value) // struct.calcsize('<' + NUMBERS[vr])}{NUMBERS[vr]}", value)


def padding(vr: str) -> bytes:
    return b" " if vr in SPACE_PADDED else b"\0"
