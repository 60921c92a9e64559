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

# A function that returns the value for a tag and its BulkDataURI.
Resolve = Callable[[int, str], Value]

_TAG = re.compile(r"\(?([0-9A-Fa-f]{4}),?([0-9A-Fa-f]{4})\)?")
# The groups of DIMSE commands, and of items and their delimiters.
_SKIPPED_GROUPS = (0x0000, 0xFFFE)
# The fields of an attribute, in lower case: those that hold its value, and the others that it may have.
_CONTENTS = ("value", "inlinebinary", "bulkdatauri")
_LABELS = ("vr", "keyword", "name", "tag", "privatecreator")
_LONGEST_DECIMAL = 16
_ASCII_ONLY = vrs.SPACE_PADDED - vrs.TEXT | {"UI"}
_ISO_MOMENT = re.compile(
    r"(?:(?P<date>\d{8}|\d{4}[./-]\d\d?[./-]\d\d?)[T ]?)?(?P<time>[\d:.,]*) ?(?P<zone>Z|[+-]\d\d(?::?\d\d)?)?", re.ASCII
)
# This also matches what is no real moment, such as a date of zeros, which other archives pass on.
_DICOM_MOMENT = re.compile(r"\d*(\.\d{1,6})?([+-]\d{4})?", re.ASCII)


def parse(data: bytes, charset: str = "") -> list[Any]:
    """Parse JSON metadata, and return an object for each instance. Numbers stay the text that they came as."""
    if sum(map(data.count, (b"{", b"[", b","))) > MAX_NODES:
        raise Unreadable(f"The metadata has more than {MAX_NODES:,} values.")
    try:
        parsed = json.loads(
            _decode(data, charset),
            object_pairs_hook=_object_without_conflicts,
            parse_float=str,
            parse_int=str,
            parse_constant=str,
        )
    except json.JSONDecodeError as error:
        raise Unreadable(f"The metadata is not JSON, at line {error.lineno}, column {error.colno}.") from None
    except RecursionError:
        raise Unreadable(f"Sequences are nested more than {MAX_DEPTH} deep.") from None
    return parsed if isinstance(parsed, list) else [parsed]


def _decode(data: bytes, charset: str) -> str:
    """Decode JSON as Unicode or, failing that, in the charset that its part names."""
    # Some libraries label all text ISO-8859-1, so bytes that are valid Unicode are read as that.
    for codec in (json.detect_encoding(data), charset):
        try:
            return data.decode(codec)
        except (ValueError, LookupError):
            continue
    raise Unreadable("The metadata is not UTF-8, and its part names no other charset.")


def _object_without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return a JSON object's pairs as a dict. Raise `Unreadable` if a name occurs twice with different values."""
    by_name = dict(pairs)
    # Readers disagree on which one counts, so the object could name two people.
    if len(by_name) < len(pairs) and any(by_name[name] != value for name, value in pairs):
        raise Unreadable("The metadata has a key twice, with different values.")
    return by_name


def tag_of(key: str) -> int:
    """Return the tag for an attribute's name in the metadata, which is hex digits or a keyword."""
    match = _TAG.fullmatch(key.strip())
    if match:
        return int(match[1] + match[2], 16)
    if not key or key not in keyword_dict:
        raise Unreadable("The metadata has a key that is neither a tag nor a keyword.")
    return keyword_dict[key]


def dataset(attributes: Any, resolve: Resolve, depth: int = 0) -> DataSet:
    """Convert the JSON object of an instance or an item into a data set. Raise `Unreadable` if it is not valid.

    `resolve` is called for each BulkDataURI. Specific Character Set is dropped, because all text becomes UTF-8.
    """
    if depth > MAX_DEPTH:
        raise Unreadable(f"Sequences are nested more than {MAX_DEPTH} deep.")
    if not isinstance(attributes, dict):
        raise Unreadable("An instance or an item in the metadata is not an object.")
    result: DataSet = {}
    for name, attribute in attributes.items():
        tag = tag_of(name)
        if tag >> 16 in _SKIPPED_GROUPS or tag == tags.SPECIFIC_CHARACTER_SET:
            continue
        try:
            element = _element(tag, attribute, resolve, depth)
        except (TypeError, ValueError, OverflowError, struct.error):
            raise Unreadable(f"{tags.describe(tag)} has a value that its VR cannot hold.") from None
        if result.setdefault(tag, element) != element:
            raise Unreadable(f"{tags.describe(tag)} appears twice, with different values.")
    return result


def _element(tag: int, attribute: Any, resolve: Resolve, depth: int) -> Element:
    """Convert one JSON attribute into its VR and raw value. A bare value may stand in for the attribute's object."""
    if isinstance(attribute, dict):
        fields = {name.lower(): value for name, value in attribute.items()}
    else:
        fields = {"value": attribute}
    if not set(fields) <= {*_CONTENTS, *_LABELS}:
        raise Unreadable(f"{tags.describe(tag)} has a field that DICOM does not define.")
    given_forms = [name for name in _CONTENTS if fields.get(name) not in (None, "", [])]
    if len(given_forms) > 1:
        raise Unreadable(f"{tags.describe(tag)} has its value in more than one form.")
    vr = _vr(tag, str(fields.get("vr") or "").strip().upper())
    if not given_forms:
        return vr, [] if vr == "SQ" else b""
    form = given_forms[0]
    content = fields[form]
    listed = content if isinstance(content, list) else [content]
    if form == "value" and vr == "SQ":
        return vr, [dataset({} if item is None else item, resolve, depth + 1) for item in listed]
    if form == "value":
        value = _encode_values(vr, listed)
        # No character set applies to these VRs, so every reader would garble the letter in its own way.
        if vr in _ASCII_ONLY and not value.isascii():
            raise Unreadable(f"{tags.describe(tag)} has a character outside ASCII, which its VR, {vr}, cannot hold.")
        return vr, value
    # Older writers put a BulkDataURI or an InlineBinary in an array of one.
    (text,) = map(_string, listed)
    if vr == "SQ":
        # A sequence that comes as bytes is in implicit VR, as one of unknown VR is.
        vr = "UN"
    if form == "bulkdatauri":
        return vr, resolve(tag, text)
    text = "".join(text.split())
    padding = "=" * (-len(text) % 4)
    return vr, binascii.a2b_base64(text + padding, strict_mode=True)


def _vr(tag: int, stated: str) -> str:
    """Return the VR to store an attribute with, given the one that the sender stated.

    The dictionary wins where it leaves no choice, because other readers will go by it.
    """
    implied = vrs.implied(tag)
    if implied == vrs.US_OR_SS:
        return "SS" if stated == "SS" else "US"
    if implied == "OW" and tag in tags.PIXELS:
        return stated if stated == "OB" else implied
    if implied not in ("UN", "OW") and stated != "UN":
        return implied
    return stated if stated in vrs.ALL else implied


def _string(value: Any) -> str:
    """Return a JSON value as text, which is empty for null. Raise `TypeError` for an array, an object or a boolean."""
    if value is None:
        return ""
    if not isinstance(value, str):
        raise TypeError
    return value


def _encode_values(vr: str, listed: list[Any]) -> bytes:
    """Return the entries of an attribute's `Value` array as the raw bytes of this VR."""
    if vr == "PN":
        return "\\".join(map(_person_name, listed)).encode()
    texts = [_string(value) for value in listed]
    if len(texts) == 1 and not texts[0]:
        return b""
    if vr in ("FL", "FD"):
        # JSON has no NaN, so writers put null for it.
        return struct.pack(f"<{len(texts)}{vrs.NUMBERS[vr]}", *(float(text or "nan") for text in texts))
    if vr in vrs.NUMBERS:
        return struct.pack(f"<{len(texts)}{vrs.NUMBERS[vr]}", *(int(text.removesuffix(".0")) for text in texts))
    if vr == "AT":
        # A tag is written as its group and then its element.
        return b"".join(struct.pack("<HH", *divmod(int(text, 16), 1 << 16)) for text in texts)
    if vr not in vrs.TEXT and vr not in _ASCII_ONLY:
        raise TypeError
    return "\\".join(text if vr in vrs.TEXT else _in_dicom_form(text.strip(), vr) for text in texts).encode()


def _person_name(value: Any) -> str:
    """Return a person's name as DICOM text, from an object with its groups or from a plain string."""
    if not isinstance(value, dict):
        return _string(value)
    groups = {group_name.capitalize(): _string(group) for group_name, group in value.items()}
    if not set(groups) <= set(NAME_GROUPS):
        raise ValueError
    return "=".join(groups.get(name, "") for name in NAME_GROUPS).rstrip("=")


def _in_dicom_form(text: str, vr: str) -> str:
    """Rewrite a date, a time or a number in the form that its VR requires.

    Programs write 2026-01-05 for a date, and more digits than a decimal string holds.
    """
    if vr in ("DA", "DT", "TM"):
        return text if _DICOM_MOMENT.fullmatch(text) else _date_or_time(text, vr)
    if vr == "IS":
        return values.read_integer(text) or text
    if vr == "DS" and len(text) > _LONGEST_DECIMAL:
        shorter = (f"{float(text):.{digits}g}" for digits in range(_LONGEST_DECIMAL, 0, -1))
        return next(candidate for candidate in shorter if len(candidate) <= _LONGEST_DECIMAL)
    return text


def _date_or_time(text: str, vr: str) -> str:
    """Convert a date, a time or both, as programs write them, to a DA, TM or DT value. Raise `ValueError` if bad."""
    # A date of zeros stands for no date.
    if vr != "TM" and not text.strip("0-./: "):
        return ""
    match = _ISO_MOMENT.fullmatch(text)
    if not match:
        raise ValueError
    time_text = match["time"]
    if time_text[1:2] == ":":  # The hour has only one digit.
        time_text = "0" + time_text
    day = values.read_date(match["date"] or "")
    time = values.read_partial_time(time_text)
    if vr == "TM" and time:
        return time
    if vr == "TM" or not day or (time_text and not time):
        raise ValueError
    if vr == "DA":
        return day
    zone = ""
    if match["zone"]:
        zone = match["zone"].replace("Z", "+00").replace(":", "").ljust(len("+HHMM"), "0")
    return day + (time or "") + zone
