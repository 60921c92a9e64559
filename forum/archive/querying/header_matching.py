"""Matches query keys against one header, for attributes that the index has no column for and for a sequence's items.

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

# Says whether the element with this tag, in a header with this character set, matches one query key.
Test = Callable[[DataSet, int, Charset], bool]

# Python's version of each database lookup that `conditions` uses.
_LOOKUPS: dict[str, Callable[[str, Any], bool]] = {
    "exact": lambda value, wanted: value == wanted,
    "in": lambda value, wanted: value in wanted,
    "range": lambda value, wanted: wanted[0] <= value <= wanted[1],
    "wildcard": lambda value, pattern: fnmatchcase(value, pattern.replace("[", "[[]")),
    "has_values": lambda value, pattern: bool(re.search(fields.values_regex(pattern), value)),
}
# By VR: the condition that a query key gives, and what turns a stored value into the form that the index would have.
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
# A stored header has no elements of this group, nor of the commands' group before it.
_FILE_META_GROUP = 0x0002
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
    """Return whether a header may hold this query key, as text or a number. A private one is taken for text."""
    if tag in _ABOUT_THE_QUERY or tag >> 16 <= _FILE_META_GROUP:
        return False
    return vr in _NUMERIC or vr in vrs.SPACE_PADDED or vr in ("UI", "SQ") or tags.is_private(tag)


@dataclass(frozen=True, slots=True)
class _Sequence:
    """The test for a sequence key: some stored item must match the query's item."""

    template: "Matcher"

    def fitting(self, header: DataSet, tag: int, charset: Charset) -> list[DataSet]:
        """Return the items of the header's sequence that match."""
        return [item for item in as_sequence(header[tag][1]) or [] if self.template.fits(item, charset)]

    def __call__(self, header: DataSet, tag: int, charset: Charset) -> bool:
        return bool(self.fitting(header, tag, charset))


class Matcher:
    """Tests headers against the query keys that have a value. Numbers must be written as text, as in a URL."""

    def __init__(self, keys: DataSet, inherited: Charset | None = None) -> None:
        self.keys = keys
        charset = charsets.of(keys, inherited)
        self.tests: dict[int, Test] = {}
        for tag in return_keys.valued_but(keys, ()):
            try:
                self.tests[tag] = _test_for(keys, tag, charset)
            except InvalidValue as error:
                raise InvalidValue(f"{tags.describe(tag)}: {str(error).removesuffix('.')}.") from None

    def fits(self, header: DataSet, inherited: Charset | None = None) -> bool:
        """Return whether a header, or an item of a sequence, matches every query key."""
        charset = charsets.of(header, inherited)
        for tag, test in self.tests.items():
            stored_tag = self._tag_in(header, tag)
            if stored_tag not in header or not test(header, stored_tag, charset):
                return False
        return True

    def with_fitting_items(self, header: DataSet) -> DataSet:
        """Return the header with only the items that matched in each sequence (PS3.4 C.2.2.2.6)."""
        narrowed = dict(header)
        for tag, test in self.tests.items():
            stored_tag = self._tag_in(header, tag)
            if isinstance(test, _Sequence) and stored_tag in header:
                narrowed[stored_tag] = ("SQ", test.fitting(header, stored_tag, charsets.of(header)))
        return narrowed

    def _tag_in(self, header: DataSet, tag: int) -> int:
        """Return the tag that a query key has in this header. A private one goes by its creator, if it names one."""
        # The creator of (gggg,xxyy) is (gggg,00xx).
        creator = tag & 0xFFFF0000 | (tag & 0xFF00) >> 8
        if tags.is_private(tag) and creator in self.keys:
            return return_keys.place_in(header, tag, self.keys)
        return tag


def _test_for(keys: DataSet, tag: int, charset: Charset) -> Test:
    """Return the function that tests a header against one query key, by the kind of matching for its VR."""
    vr = keys[tag][0]
    if vr == "SQ":
        return _Sequence(Matcher(items(keys, tag)[0], charset))
    wanted_text = matching.key_text(keys, tag, charset)
    if vr in _NUMERIC:
        wanted_numbers = numbers({tag: ("DS", wanted_text.encode())}, tag)
        if not wanted_numbers:
            raise InvalidValue("it is not a number")
        return lambda header, stored_tag, _: _has_numbers(numbers(header, stored_tag), wanted_numbers)
    make_condition, normalise = _KINDS.get(vr, (conditions.text, str))
    condition = make_condition("value", wanted_text)

    def test(header: DataSet, stored_tag: int, stored_charset: Charset) -> bool:
        # A private query key is taken for text, but may be stored as a number.
        if header[stored_tag][0] in vrs.NUMBERS:
            return _has_numbers(numbers(header, stored_tag), numbers({tag: ("DS", wanted_text.encode())}, tag))
        text = charsets.text(header, stored_tag, stored_charset)
        return any(_holds(condition, normalise(value.strip()) or "") for value in {text, *text.split("\\")})

    return test


def _has_numbers(stored: list[float], wanted: list[float]) -> bool:
    """Return whether any numbers are wanted, and all of them are among the stored ones."""
    # Six digits are what a 32-bit number keeps.
    return bool(wanted) and {f"{number:.6e}" for number in wanted} <= {f"{number:.6e}" for number in stored}


def _holds(condition: Q, value: str) -> bool:
    """Return whether a value meets a condition, as the database would decide it."""

    def child_holds(child: Any) -> bool:
        if isinstance(child, Q):
            return _holds(child, value)
        lookup, wanted = child
        return _LOOKUPS[lookup.rpartition("__")[2]](value, wanted)

    combine = any if condition.connector == Q.OR and condition.children else all
    return combine(map(child_holds, condition.children))
