"""Reads the DICOM JSON model (PS3.18 annex F) into a data set, whose text is then UTF-8.

Messages name tags and never values, so that they may be logged.
"""

import binascii
import json
import re
import struct
from collections.abc import Callable
from typing import Any

from pydicom.datadict import keyword_dict

from forum.imaging import tags, values, vrs
from forum.imaging.dataset import DataSet, Element, Value
from forum.imaging.errors import Unreadable
from forum.imaging.parser import MAX_DEPTH

MAX_BYTES = 64 << 20
MAX_NODES = 2_000_000
NAME_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")

# Gives the value for a tag and its BulkDataURI.
Resolve = Callable[[int, str], Value]

_TAG = re.compile(r"\(?([0-9A-Fa-f]{4}),?([0-9A-Fa-f]{4})\)?")
_CONTENTS = ("value", "inlinebinary", "bulkdatauri")
_LABELS = ("vr", "keyword", "name", "tag", "privatecreator")
_LONGEST_DECIMAL = 16
_ASCII_ONLY = vrs.SPACE_PADDED - vrs.TEXT | {"UI"}
_ISO_MOMENT = re.compile(r"(?:(\d{8}|\d{4}[./-]\d\d?[./-]\d\d?)[T ]?)?([\d:.,]*) ?(Z|[+-]\d\d(?::?\d\d)?)?", re.ASCII)
# Also what is no real moment, such as a date of zeros, which other archives pass on.
_DICOM_MOMENT = re.compile(r"\d*(\.\d{1,6})?([+-]\d{4})?", re.ASCII)


def parse(data: bytes, charset: str = "") -> list[Any]:
    """Return an object for each instance. Numbers stay the text that they came as."""
    if sum(map(data.count, (b"{", b"[", b","))) > MAX_NODES:
        raise Unreadable(f"The metadata has more than {MAX_NODES:,} values.")
    try:
        found = json.loads(
            _text(data, charset), object_pairs_hook=_object, parse_float=str, parse_int=str, parse_constant=str
        )
    except json.JSONDecodeError as error:
        raise Unreadable(f"The metadata is not JSON, at line {error.lineno}, column {error.colno}.") from None
    except RecursionError:
        raise Unreadable(f"Sequences are nested more than {MAX_DEPTH} deep.") from None
    return found if isinstance(found, list) else [found]


def _text(data: bytes, charset: str) -> str:
    # Some libraries label all text ISO-8859-1, so bytes that are valid Unicode are read as that.
    for codec in (json.detect_encoding(data), charset):
        try:
            return data.decode(codec)
        except (ValueError, LookupError):
            continue
    raise Unreadable("The metadata is not UTF-8, and its part names no other charset.")


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    # Readers disagree on which one counts, so the object could name two people.
    if len(found) < len(pairs) and any(found[key] != value for key, value in pairs):
        raise Unreadable("The metadata has a key twice, with different values.")
    return found


def tag_of(key: str) -> int:
    if match := _TAG.fullmatch(key.strip()):
        return int(match[1] + match[2], 16)
    if not key or key not in keyword_dict:
        raise Unreadable("The metadata has a key that is neither a tag nor a keyword.")
    return keyword_dict[key]


def dataset(attributes: Any, resolve: Resolve, depth: int = 0) -> DataSet:
    if depth > MAX_DEPTH:
        raise Unreadable(f"Sequences are nested more than {MAX_DEPTH} deep.")
    if not isinstance(attributes, dict):
        raise Unreadable("An instance or an item in the metadata is not an object.")
    result: DataSet = {}
    for key, attribute in attributes.items():
        tag = tag_of(key)
        if tag >> 16 in (0x0000, 0xFFFE) or tag == tags.SPECIFIC_CHARACTER_SET:
            continue
        try:
            element = _element(tag, attribute, resolve, depth)
        except (TypeError, ValueError, OverflowError, struct.error):
            raise Unreadable(f"{tags.describe(tag)} has a value that its VR cannot hold.") from None
        if result.setdefault(tag, element) != element:
            raise Unreadable(f"{tags.describe(tag)} appears twice, with different values.")
    return result


def _element(tag: int, attribute: Any, resolve: Resolve, depth: int) -> Element:
    fields = (
        {key.lower(): value for key, value in attribute.items()}
        if isinstance(attribute, dict)
        else {"value": attribute}
    )
    if not set(fields) <= {*_CONTENTS, *_LABELS}:
        raise Unreadable(f"{tags.describe(tag)} has a field that DICOM does not define.")
    given = [name for name in _CONTENTS if fields.get(name) not in (None, "", [])]
    if len(given) > 1:
        raise Unreadable(f"{tags.describe(tag)} has its value in more than one form.")
    vr = _vr(tag, str(fields.get("vr") or "").strip().upper())
    if not given:
        return vr, [] if vr == "SQ" else b""
    content = fields[given[0]]
    listed = content if isinstance(content, list) else [content]
    if given == ["value"] and vr == "SQ":
        return vr, [dataset({} if item is None else item, resolve, depth + 1) for item in listed]
    if given == ["value"]:
        value = _value(vr, listed)
        # No character set applies to these VRs, so every reader would garble the letter in its own way.
        if vr in _ASCII_ONLY and not value.isascii():
            raise Unreadable(f"{tags.describe(tag)} has a character outside ASCII, which its VR, {vr}, cannot hold.")
        return vr, value
    # Older writers put these in an array.
    (text,) = map(_string, listed)
    # A sequence that comes as bytes is in implicit VR, as one of unknown VR is.
    vr = "UN" if vr == "SQ" else vr
    if given == ["bulkdatauri"]:
        return vr, resolve(tag, text)
    text = "".join(text.split())
    return vr, binascii.a2b_base64(text + "=" * (-len(text) % 4), strict_mode=True)


def _vr(tag: int, stated: str) -> str:
    """The dictionary wins where it leaves no choice, because other readers will go by it."""
    implied = vrs.implied(tag)
    if implied == vrs.US_OR_SS:
        return "SS" if stated == "SS" else "US"
    if implied == "OW" and tag in tags.PIXELS:
        return stated if stated == "OB" else implied
    if implied not in ("UN", "OW") and stated != "UN":
        return implied
    return stated if stated in vrs.ALL else implied


def _string(value: Any) -> str:
    if value is None:
        return ""
    if not isinstance(value, str):
        raise TypeError
    return value


def _value(vr: str, listed: list[Any]) -> bytes:
    if vr == "PN":
        return "\\".join(map(_name, listed)).encode()
    texts = [_string(value) for value in listed]
    if not any(texts) and len(texts) == 1:
        return b""
    if vr in ("FL", "FD"):
        # JSON has no NaN, so writers put null for it.
        return struct.pack(f"<{len(texts)}{vrs.NUMBERS[vr]}", *(float(text or "nan") for text in texts))
    if vr in vrs.NUMBERS:
        return struct.pack(f"<{len(texts)}{vrs.NUMBERS[vr]}", *(int(text.removesuffix(".0")) for text in texts))
    if vr == "AT":
        return b"".join(struct.pack("<HH", *divmod(int(text, 16), 1 << 16)) for text in texts)
    if vr not in vrs.TEXT and vr not in _ASCII_ONLY:
        raise TypeError
    return "\\".join(text if vr in vrs.TEXT else _in_dicom_form(text.strip(), vr) for text in texts).encode()


def _name(value: Any) -> str:
    if not isinstance(value, dict):
        return _string(value)
    groups = {key.capitalize(): _string(group) for key, group in value.items()}
    if not set(groups) <= set(NAME_GROUPS):
        raise ValueError
    return "=".join(groups.get(name, "") for name in NAME_GROUPS).rstrip("=")


def _in_dicom_form(text: str, vr: str) -> str:
    """Programs write 2026-01-05 for a date, and more digits than a decimal string holds."""
    if vr in ("DA", "DT", "TM"):
        return text if _DICOM_MOMENT.fullmatch(text) else _moment(text, vr)
    if vr == "IS":
        return values.read_integer(text) or text
    if vr == "DS" and len(text) > _LONGEST_DECIMAL:
        shorter = (f"{float(text):.{digits}g}" for digits in range(_LONGEST_DECIMAL, 0, -1))
        return next(one for one in shorter if len(one) <= _LONGEST_DECIMAL)
    return text


def _moment(text: str, vr: str) -> str:
    """Read a date, a time or both as programs write them. Raises `ValueError`."""
    if vr != "TM" and not text.strip("0-./: "):
        return ""
    match = _ISO_MOMENT.fullmatch(text)
    if not match:
        raise ValueError
    clock = "0" + match[2] if match[2][1:2] == ":" else match[2]
    day, time = values.read_date(match[1] or ""), values.read_partial_time(clock)
    if vr == "TM" and time:
        return time
    if vr == "TM" or not day or (clock and not time):
        raise ValueError
    zone = match[3].replace("Z", "+00").replace(":", "").ljust(5, "0") if match[3] else ""
    return day if vr == "DA" else day + (time or "") + zone
