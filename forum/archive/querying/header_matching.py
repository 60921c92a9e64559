"""Matches keys against one header, for attributes that the index has no column for and for a sequence's items.

The kinds of matching are those of `conditions`, worked out here instead of by the database.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from django.db.models import Q

from forum.archive import indexing
from forum.archive.errors import InvalidValue
from forum.archive.querying import conditions, matching
from forum.db import fields
from forum.imaging import charsets, return_keys, tags, values, vrs
from forum.imaging.charsets import Charset
from forum.imaging.dataset import DataSet, items, numbers
from forum.imaging.parser import as_sequence

Test = Callable[[DataSet, int, Charset], bool]

_LOOKUPS: dict[str, Callable[[str, Any], bool]] = {
    "exact": lambda value, wanted: value == wanted,
    "in": lambda value, wanted: value in wanted,
    "range": lambda value, wanted: wanted[0] <= value <= wanted[1],
    "wildcard": lambda value, pattern: fnmatchcase(value, pattern.replace("[", "[[]")),
    "has_values": lambda value, pattern: bool(re.search(fields.values_regex(pattern), value)),
}
# By VR: the condition that a key gives, and what turns a stored value into the form that the index would have.
_KINDS: dict[str, tuple[Callable[[str, str], Q], Callable[[str], str | None]]] = {
    "AS": (conditions.code, values.read_age),
    "CS": (conditions.code, str.upper),
    "DA": (conditions.date, values.read_date),
    "DT": (conditions.datetime, values.read_datetime),
    "PN": (conditions.name, indexing.physician_key),
    "TM": (conditions.time, values.read_time),
    "UI": (conditions.uid, str),
}
_NUMERIC = {"DS", "IS", *vrs.NUMBERS}
_ABOUT_THE_QUERY = {
    tags.named(keyword)
    for keyword in (
        "QueryRetrieveLevel",
        "RetrieveAETitle",
        "RetrieveURL",
        "AvailableTransferSyntaxUID",
        "TimezoneOffsetFromUTC",
    )
}


def can_match(tag: int, vr: str) -> bool:
    """Whether a key is one that a header may hold, as text or a number. A private one is taken for text."""
    if tag in _ABOUT_THE_QUERY or tag >> 16 <= 2:
        return False
    return vr in _NUMERIC or vr in vrs.SPACE_PADDED or vr in ("UI", "SQ") or tags.is_private(tag)


@dataclass(frozen=True, slots=True)
class _Sequence:
    template: "Matcher"

    def fitting(self, header: DataSet, tag: int, charset: Charset) -> list[DataSet]:
        return [item for item in as_sequence(header[tag][1]) or [] if self.template.fits(item, charset)]

    def __call__(self, header: DataSet, tag: int, charset: Charset) -> bool:
        return bool(self.fitting(header, tag, charset))


class Matcher:
    """The keys of a query that have a value. Numbers must be written as text, as in a URL."""

    def __init__(self, keys: DataSet, inherited: Charset | None = None) -> None:
        self.keys = keys
        charset = charsets.of(keys, inherited)
        self.tests: dict[int, Test] = {}
        for tag in return_keys.valued_but(keys, ()):
            try:
                self.tests[tag] = _test(keys, tag, charset)
            except InvalidValue as error:
                raise InvalidValue(f"{tags.describe(tag)}: {str(error).removesuffix('.')}.") from None

    def fits(self, header: DataSet, inherited: Charset | None = None) -> bool:
        charset = charsets.of(header, inherited)
        for tag, test in self.tests.items():
            place = self._place(header, tag)
            if place not in header or not test(header, place, charset):
                return False
        return True

    def with_fitting_items(self, header: DataSet) -> DataSet:
        """Return the header with only the items that matched in each sequence (PS3.4 C.2.2.2.6)."""
        narrowed = dict(header)
        for tag, test in self.tests.items():
            place = self._place(header, tag)
            if isinstance(test, _Sequence) and place in header:
                narrowed[place] = ("SQ", test.fitting(header, place, charsets.of(header)))
        return narrowed

    def _place(self, header: DataSet, tag: int) -> int:
        """A private key goes by its creator if it names one, and otherwise by its tag."""
        creator = tag & 0xFFFF0000 | (tag & 0xFF00) >> 8
        return return_keys.place_in(header, tag, self.keys) if tags.is_private(tag) and creator in self.keys else tag


def _test(keys: DataSet, tag: int, charset: Charset) -> Test:
    vr = keys[tag][0]
    if vr == "SQ":
        return _Sequence(Matcher(items(keys, tag)[0], charset))
    key = matching.key_text(keys, tag, charset)
    if vr in _NUMERIC:
        wanted = numbers({tag: ("DS", key.encode())}, tag)
        if not wanted:
            raise InvalidValue("it is not a number")
        return lambda header, place, _: _has_numbers(numbers(header, place), wanted)
    make_condition, normalise = _KINDS.get(vr, (conditions.text, str))
    condition = make_condition("value", key)

    def test(header: DataSet, place: int, stored_charset: Charset) -> bool:
        if header[place][0] in vrs.NUMBERS:
            return _has_numbers(numbers(header, place), numbers({tag: ("DS", key.encode())}, tag))
        text = charsets.text(header, place, stored_charset)
        return any(_holds(condition, normalise(value.strip()) or "") for value in {text, *text.split("\\")})

    return test


def _has_numbers(stored: list[float], wanted: list[float]) -> bool:
    # Six digits are what a 32-bit number keeps.
    return bool(wanted) and {f"{number:.6e}" for number in wanted} <= {f"{number:.6e}" for number in stored}


def _holds(condition: Q, value: str) -> bool:
    def child_holds(child: Any) -> bool:
        if isinstance(child, Q):
            return _holds(child, value)
        lookup, wanted = child
        return _LOOKUPS[lookup.rpartition("__")[2]](value, wanted)

    combine = any if condition.connector == Q.OR and condition.children else all
    return combine(map(child_holds, condition.children))
