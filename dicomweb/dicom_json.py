"""The DICOM JSON model (PS3.18 annex F), written straight from raw values. What is not valid becomes null."""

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

_SINGLE_VALUE = ("LT", "ST", "UR", "UT")
_NAME_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")
_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_PLAIN = re.compile(
    r'[^\x00-\x20"\\\ud800-\udfff]([^\x00-\x1f"\\\ud800-\udfff]*[^\x00-\x20"\\\ud800-\udfff])?'
).fullmatch
_NOT_STRINGS = frozenset({"DS", "IS", "PN"})
_REMEMBERED_SIZE = 256


def _member(tag: int, vr: str, values: str) -> str:
    return f'"{tag:08X}":{{"vr":"{vr}","Value":[{values}]}}' if values else f'"{tag:08X}":{{"vr":"{vr}"}}'


def _number(text: str, vr: str) -> str:
    text = text.replace(",", ".")
    if not _DECIMAL.fullmatch(text) or not math.isfinite(number := float(text)):
        return "null"
    if number.is_integer() and abs(number) < 1e15:
        return str(int(number))
    return repr(number) if vr == "DS" else "null"


def _value(text: str, vr: str) -> str:
    if vr == "PN":
        groups = [
            f'"{name}":{dumps(group)}' for name, group in zip(_NAME_GROUPS, text.split("="), strict=False) if group
        ]
        return f"{{{','.join(groups)}}}" if groups else "null"
    if not text:
        return "null"
    return _number(text, vr) if vr in ("DS", "IS") else dumps(text)


def text_member(tag: int, vr: str, text: str) -> str:
    if vr not in _NOT_STRINGS and _PLAIN(text):
        return f'"{tag:08X}":{{"vr":"{vr}","Value":["{text}"]}}'
    parts = [text.rstrip()] if vr in _SINGLE_VALUE else [part.strip() for part in text.split("\\")]
    values = ",".join(_value(part, vr) for part in parts)
    return _member(tag, vr, "" if values == "null" else values)


def sequence_member(tag: int, items: list[Members]) -> str:
    return _member(tag, "SQ", ",".join(map(joined, items)))


def number_member(tag: int, number: int) -> str:
    return _member(tag, vrs.implied(tag), str(number))


def _raw_member(tag: int, vr: str, value: bytes, charset: Charset) -> str:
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
_remembered = lru_cache(maxsize=4096)(_raw_member)
_IN_UTF8 = text_member(tags.SPECIFIC_CHARACTER_SET, "CS", charsets.UTF8)


def members(
    dataset: DataSet,
    links: Mapping[str, Members] | None = None,
    inherited: Charset | None = None,
    path: str = "",
) -> Members:
    """`links` are the large values, by the path of the item that holds them."""
    charset, result = charsets.of(dataset, inherited), dict(links.get(path, ())) if links else {}
    for tag, (vr, value) in dataset.items():
        if isinstance(value, bytes):
            result[tag] = (_remembered if len(value) <= _REMEMBERED_SIZE else _raw_member)(tag, vr, value, charset)
        elif isinstance(value, list):
            inner = [members(item, links, charset, f"{path}{tag:08X}/{n}/") for n, item in enumerate(value)]
            result[tag] = sequence_member(tag, inner)
    if tags.SPECIFIC_CHARACTER_SET in result:
        result[tags.SPECIFIC_CHARACTER_SET] = _IN_UTF8
    return result


def bulk_links(bulk: str, instance_url: str) -> dict[str, Members]:
    """From a header's list of the values that it leaves out."""
    links: dict[str, Members] = {}
    for entry in bulk.split():
        path, _, vr = entry.partition(":")
        link = dumps(f"{instance_url}/bulk/{path}")
        links.setdefault(path[:-8], {})[int(path[-8:], 16)] = f'"{path[-8:]}":{{"vr":"{vr}","BulkDataURI":{link}}}'
    return links


def joined(attributes: Members) -> str:
    return f"{{{','.join([attributes[tag] for tag in sorted(attributes)])}}}"
