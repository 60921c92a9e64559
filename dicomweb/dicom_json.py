"""Writes the DICOM JSON model (PS3.18 annex F) straight from raw values. What is not valid becomes null.

A *member* is one attribute as JSON text. `joined` makes a JSON object of a data set's members.
"""

import base64
import math
import re
from collections.abc import Mapping
from functools import lru_cache
from json import dumps

from forum.imaging import charsets, tags, vrs
from forum.imaging.charsets import Charset
from forum.imaging.dataset import DataSet

# Each attribute as JSON text, such as `"00100040":{"vr":"CS","Value":["F"]}`, by tag.
Members = dict[int, str]

# In these VRs a backslash is text, and separates no values.
_SINGLE_VALUE = ("LT", "ST", "UR", "UT")
_NAME_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")
_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# Matches one value that needs neither escaping nor trimming.
_is_plain_text = re.compile(
    r'[^\x00-\x20"\\\ud800-\udfff]([^\x00-\x1f"\\\ud800-\udfff]*[^\x00-\x20"\\\ud800-\udfff])?'
).fullmatch
_NOT_STRINGS = frozenset({"DS", "IS", "PN"})
_MAX_CACHED_BYTES = 256
# Below this, a float holds every whole number exactly.
_MAX_WHOLE_NUMBER = 1e15


def _member(tag: int, vr: str, values: str) -> str:
    """Return the member for an attribute whose values are already JSON, with commas between them."""
    return f'"{tag:08X}":{{"vr":"{vr}","Value":[{values}]}}' if values else f'"{tag:08X}":{{"vr":"{vr}"}}'


def _number(text: str, vr: str) -> str:
    """Return a DS or IS value as a JSON number, or null if it is not valid. A decimal comma is accepted."""
    text = text.replace(",", ".")
    if not _DECIMAL.fullmatch(text):
        return "null"
    number = float(text)
    if not math.isfinite(number):
        return "null"
    if number.is_integer() and abs(number) < _MAX_WHOLE_NUMBER:
        return str(int(number))
    return repr(number) if vr == "DS" else "null"


def _value(text: str, vr: str) -> str:
    """Return one value of a text attribute as JSON: an object for a name, a number, a string, or null if empty."""
    if vr == "PN":
        groups = [
            f'"{name}":{dumps(group)}' for name, group in zip(_NAME_GROUPS, text.split("="), strict=False) if group
        ]
        return f"{{{','.join(groups)}}}" if groups else "null"
    if not text:
        return "null"
    return _number(text, vr) if vr in ("DS", "IS") else dumps(text)


def text_member(tag: int, vr: str, text: str) -> str:
    """Return the member for an attribute from its decoded text, which has backslashes between several values."""
    if vr not in _NOT_STRINGS and _is_plain_text(text):
        return f'"{tag:08X}":{{"vr":"{vr}","Value":["{text}"]}}'
    parts = [text.rstrip()] if vr in _SINGLE_VALUE else [part.strip() for part in text.split("\\")]
    values = ",".join(_value(part, vr) for part in parts)
    return _member(tag, vr, "" if values == "null" else values)


def sequence_member(tag: int, items: list[Members]) -> str:
    """Return the member for a sequence, from the members of each of its items."""
    return _member(tag, "SQ", ",".join(map(joined, items)))


def number_member(tag: int, number: int) -> str:
    """Return the member for an attribute with one whole number, in the VR that the dictionary gives its tag."""
    return _member(tag, vrs.implied(tag), str(number))


def _raw_member(tag: int, vr: str, value: bytes, charset: Charset) -> str:
    """Return the member for an attribute from its raw bytes. Binary values are written in base64."""
    if vr in vrs.NUMBERS:
        numbers = vrs.unpacked(vr, value)
        return _member(tag, vr, ",".join(repr(number) if math.isfinite(number) else "null" for number in numbers))
    if vr == "AT":
        halves = [int(half) for half in vrs.unpacked("US", value)]
        pairs = zip(halves[::2], halves[1::2], strict=False)
        return _member(tag, vr, ",".join(f'"{group:04X}{element:04X}"' for group, element in pairs))
    if vr in vrs.SPACE_PADDED or vr == "UI":
        text = charset.decode(value, vr) if vr in vrs.TEXT else value.decode("latin-1")
        return text_member(tag, vr, text.replace("\0", " ").rstrip())
    if not value:
        return _member(tag, vr, "")
    return f'"{tag:08X}":{{"vr":"{vr}","InlineBinary":"{base64.b64encode(value).decode()}"}}'


# The instances of a series repeat nearly all their values.
_cached_raw_member = lru_cache(maxsize=4096)(_raw_member)
_UTF8_MEMBER = text_member(tags.SPECIFIC_CHARACTER_SET, "CS", charsets.UTF8)


def members(
    dataset: DataSet,
    links: Mapping[str, Members] | None = None,
    inherited: Charset | None = None,
    path: str = "",
) -> Members:
    """Return the members for a data set, declared as UTF-8. Large values are left out unless they have a link.

    `links` comes from `bulk_links`. For an item of a sequence, `inherited` is the character set around it, and `path`
    is where it lies.
    """
    charset = charsets.of(dataset, inherited)
    result = dict(links.get(path, ())) if links else {}
    for tag, (vr, value) in dataset.items():
        if isinstance(value, bytes):
            if len(value) <= _MAX_CACHED_BYTES:
                result[tag] = _cached_raw_member(tag, vr, value, charset)
            else:
                result[tag] = _raw_member(tag, vr, value, charset)
        elif isinstance(value, list):
            inner = [members(item, links, charset, f"{path}{tag:08X}/{index}/") for index, item in enumerate(value)]
            result[tag] = sequence_member(tag, inner)
    if tags.SPECIFIC_CHARACTER_SET in result:
        result[tags.SPECIFIC_CHARACTER_SET] = _UTF8_MEMBER
    return result


def bulk_links(bulk: str, instance_url: str) -> dict[str, Members]:
    """Return a member with a BulkDataURI for each large value, grouped by the path of the item that holds it.

    `bulk` is a header's list of the values that it leaves out. The top level has the empty path.
    """
    links: dict[str, Members] = {}
    for entry in bulk.split():
        path, _, vr = entry.partition(":")
        link = dumps(f"{instance_url}/bulk/{path}")
        # A path ends with the eight hex digits of the value's tag.
        item_path, tag = path[:-8], path[-8:]
        links.setdefault(item_path, {})[int(tag, 16)] = f'"{tag}":{{"vr":"{vr}","BulkDataURI":{link}}}'
    return links


def joined(attributes: Members) -> str:
    """Return the members as one JSON object, in the order of their tags."""
    return f"{{{','.join([attributes[tag] for tag in sorted(attributes)])}}}"
