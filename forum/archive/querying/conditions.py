"""Builds conditions on a column for DICOM's kinds of matching (PS3.4 C.2.2.2).

Throughout, `key` is the value of a query key, as text. An empty `Q` matches everything.
"""

import operator
import re
from collections.abc import Iterable
from functools import reduce

from django.db.models import Q

from forum.archive.errors import InvalidValue
from forum.imaging import names, values

MAX_PATTERN_LENGTH = 1024
MAX_PATTERNS = 100
MAX_UIDS = 10_000

# Sorts after every digit and the dot, so `1015~` is the end of the minute 10:15.
_END = "~"
_LAST_CHARACTER = "\U0010ffff"
_DATE_LENGTH = len("YYYYMMDD")
_DATETIME = r"(\d{4,14}(?:\.\d{1,6})?)(?:[+-](?:0\d|1[0-4])[0-5]\d)?"
_DATETIME_RANGE = re.compile(rf"(?:{_DATETIME})? ?(- ?(?:{_DATETIME})?)?", re.ASCII)
_DATE_PREFIX = re.compile(r"(\d{1,8})[*?]+", re.ASCII)
_MONTH = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])", re.ASCII)
_DATE_LIMIT = r"(\d{4}-\d\d-\d\d|[\d./]+|\*)?"
_DATE_RANGE = re.compile(rf"{_DATE_LIMIT} *- *{_DATE_LIMIT}", re.ASCII)
_ONE_DIGIT_HOUR = re.compile(r"^\d(?=:|(\d\d){0,2}$)", re.ASCII)
_LOOSE_TIME = re.compile(r"\d\d(:?\d\d(:?\d\d(\.\d{0,6})?)?)?", re.ASCII)

Range = tuple[str, str]


def is_universal(key: str) -> bool:
    """Return whether a query key matches everything, because it is empty or only stars."""
    return not key.strip("* ")


def _where(field: str, lookup: str, value: object) -> Q:
    return Q(**{f"{field}__{lookup}": value})


def _any(conditions: Iterable[Q]) -> Q:
    return reduce(operator.or_, conditions, Q())


def _pattern(query_key: str) -> str:
    """Return the text with each run of stars as one star. Raise `InvalidValue` if it is too long."""
    if len(query_key) > MAX_PATTERN_LENGTH:
        raise InvalidValue(f"it is longer than {MAX_PATTERN_LENGTH} characters")
    return re.sub(r"\*+", "*", query_key)


def _split(query_key: str, limit: int) -> list[str]:
    """Return the values between the backslashes. Raise `InvalidValue` if there are none, or more than `limit`."""
    parts = [part.strip() for part in query_key.split("\\") if part.strip()]
    if not 0 < len(parts) <= limit:
        raise InvalidValue(f"it must have 1 to {limit:,} values")
    return parts


def text(field: str, key: str) -> Q:
    """Match one value, in which `*` and `?` are wildcards."""
    pattern = _pattern(key)
    prefix = re.split(r"[*?]", pattern, maxsplit=1)[0]
    if prefix == pattern:
        return _where(field, "exact", key)
    # The range lets either database use an index.
    within = _where(field, "range", (prefix, prefix + _LAST_CHARACTER)) if prefix else Q()
    return within & _where(field, "wildcard", pattern)


def code(field: str, key: str) -> Q:
    """Match any of several codes, which may have wildcards and be in lower case."""
    return _any(text(field, value.upper()) for value in _split(key, MAX_PATTERNS))


def uid(field: str, key: str) -> Q:
    """Match any of several UIDs exactly."""
    return _where(field, "in", _split(key, MAX_UIDS))


def number(field: str, key: str) -> Q:
    """Match any of several whole numbers."""
    numbers = [values.read_integer(value) for value in _split(key, MAX_PATTERNS)]
    if None in numbers:
        raise InvalidValue("it is not a whole number")
    return _where(field, "in", numbers)


def some_values(field: str, key: str) -> Q:
    """Match a column of several values if it has the query key's values somewhere in a row. They may have wildcards."""
    pattern = "\\".join(value.strip() for value in _pattern(key).split("\\"))
    # The first test is quick, and spares most rows the second.
    return _where(field, "wildcard", f"*{pattern}*") & _where(field, "has_values", pattern)


def _name_patterns(query_key: str) -> list[str]:
    """Return the wildcard patterns with which to look for a name among `names.search_keys`.

    They come from the name's first group that holds more than carets and stars.
    """
    _pattern(query_key)  # Only to refuse one that is too long.
    group = next((group for group in names.lower(query_key).split("=") if group.strip("^* ")), None)
    if group is None:
        return []
    family, *rest = names.components(group)
    # Two stars ask for the text in any component.
    if "**" in family:
        return [f"{_pattern(family)}^*", f"*^{_pattern(family)}^*"]
    if not any(rest):
        return [f"{_pattern(family)}^*"]
    # With all five carets in the pattern, no star can reach into another component.
    return ["".join(f"{_pattern(component) or '*'}^" for component in (family, *rest))]


def patient_name(prefix: str, key: str) -> Q:
    """Match any group of the patient's name, in any case. `prefix` leads to the patient, as `study__patient__` does."""
    fields = [f"{prefix}name_key_{number}" for number in (1, 2, 3)]
    return _any(text(field, pattern) for pattern in _name_patterns(key) for field in fields)


def name_words(key: str) -> Q:
    """Match if each word of the query key starts a word of the patient's name, whatever the case, accents and order."""
    # In the column, each word follows a space. After a leading star, a word may match anywhere.
    start = "*" if key.startswith("*") else "* "
    words = names.words(_pattern(key))[:MAX_PATTERNS]
    return Q(*(_where("words", "wildcard", f"{start}{word}*") for word in words))


def name(field: str, key: str) -> Q:
    """Match any of the physicians' names in a field, in any case, by the column of search keys beside it."""
    return _any(some_values(f"{field}_key", pattern) for pattern in _name_patterns(key))


def date_range(key: str) -> Range:
    """Return the first and the last day of a date, a month, a date's start with wildcards, or a range.

    An open end is empty.
    """
    day = values.read_date(key)
    if day:
        return day, day
    if _MONTH.fullmatch(key):
        return key + "00", key + "99"
    prefix = _DATE_PREFIX.fullmatch(key)
    if prefix:
        return prefix[1].ljust(_DATE_LENGTH, "0"), prefix[1].ljust(_DATE_LENGTH, "9")
    ends = _DATE_RANGE.fullmatch(key)
    if ends:
        first = _date_limit(ends[1] or "", filler="0")
        last = _date_limit(ends[2] or "", filler="9")
        if first is not None and last is not None:
            return first, last
    raise InvalidValue("it is not a date or a range")


def _date_limit(text: str, filler: str) -> str | None:
    """Return one end of a range of dates as eight digits, empty if it is open, or None if it cannot be read.

    It need not be a real day: instruments write `00000000-99999999` and `20260201-20260231`.
    """
    if not text or text == "*":
        return ""
    if text.isdigit() and len(text) in (len("YYYY"), len("YYYYMM"), _DATE_LENGTH):
        return text.ljust(_DATE_LENGTH, filler)
    return values.read_date(text)


def time_range(key: str) -> Range:
    """Return the first and the last moment. An open end is empty."""
    start, dash, end = (_ONE_DIGIT_HOUR.sub(r"0\g<0>", part.strip(" *")) for part in key.partition("-"))
    first = values.read_partial_time(start) if start else ""
    if not dash:
        end = start
    last = values.read_partial_time(end) if end else ""
    if dash and last is None and _LOOSE_TIME.fullmatch(end):
        # Instruments end the day with 240000, 235999 or 999999. Each sorts after the real times that it means.
        last = end.replace(":", "")
    if first is None or last is None:
        raise InvalidValue("it is not a time or a range")
    return _earliest(first), _latest(last)


def _earliest(moment: str) -> str:
    """Drop the zeros that end a fraction of a second, so that the text sorts before any other for that moment."""
    return moment.rstrip("0").rstrip(".") if "." in moment else moment


def _latest(moment: str) -> str:
    """Return a text that sorts after every moment that begins with this one. An open end stays empty."""
    return moment + _END if moment else ""


def _between(field: str, first: str, last: str) -> Q:
    """Match from `first` to `last`. An open end still leaves out empty values, and birth dates that were unreadable."""
    return _where(field, "range", (first or "0", last or "9" + _END))


def date(field: str, key: str) -> Q:
    """Match a date or a range of dates."""
    first, last = date_range(key)
    return _between(field, max(first, "0001"), last)


def time(field: str, key: str, unknown: str = "") -> Q:
    """Match a time or a range of times, which may run past midnight.

    `unknown` is what the column holds for a time that nobody gave. It matches any range (PS3.4 C.2.2.1.2).
    """
    first, last = time_range(key)
    if "-" not in key:
        return _between(field, first, last)
    if first and last and first > last:
        return _between(field, first, "") | _between(field, "", last) | _where(field, "exact", unknown)
    return _between(field, first, last) | _where(field, "exact", unknown)


def date_and_time(date_field: str, date_key: str, time_field: str, time_key: str, unknown: str = "") -> Q:
    """Match a date and its time together.

    Two ranges are one span: from the first time on the first day, to the last time on the last.
    """
    first_day, last_day = date_range(date_key)
    if "-" not in time_key or (first_day and first_day == last_day):
        return date(date_field, date_key) & time(time_field, time_key, unknown)
    first_time, last_time = time_range(time_key)
    within_times = Q()
    if first_day and first_time:
        within_times &= _where(date_field, "gt", first_day) | _where(time_field, "gte", first_time)
    if last_day and last_time:
        within_times &= _where(date_field, "lt", last_day) | _where(time_field, "lte", last_time)
    if not within_times:
        return date(date_field, date_key)
    return date(date_field, date_key) & (within_times | _where(time_field, "exact", unknown))


def datetime(field: str, key: str) -> Q:
    """Match a date-time or a range of them. An offset from UTC is ignored."""
    match = _DATETIME_RANGE.fullmatch(key)
    if not match:
        raise InvalidValue("it is not a date-time or a range")
    first, dash, last = match.groups("")
    if not dash:
        last = first
    first = _earliest(first)
    first_day = first[:_DATE_LENGTH]
    first_time = first[_DATE_LENGTH:]
    within = _between(field, first_day + first_time.rstrip("0"), _latest(last))
    if dash and first_time:
        # A stored date without a time may be any moment of its day.
        return within | _where(field, "exact", first_day)
    return within
