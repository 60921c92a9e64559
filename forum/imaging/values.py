"""Dates, times and numbers as instruments write them. Each reader gives None for what it cannot understand.

Results are in DICOM's own form, which sorts in time order.
"""

import re
from datetime import date
from functools import lru_cache

_DATE = re.compile(r"(\d{4})(?:(\d\d)(\d\d)|[-./](\d\d?)[-./](\d\d?))", re.ASCII)
_TIME = re.compile(r"([01]\d|2[0-3])(?::?([0-5]\d)(?::?([0-5]\d|60)(?:[.,](\d*))?)?)?", re.ASCII)
_DATETIME = re.compile(r"(\d{8}|\d{4}[-./]\d\d[-./]\d\d)[T ]?([\d:.,]*?) ?(?:Z|[+-]\d\d:?\d\d)?", re.ASCII)
_AGE = re.compile(r"(\d{1,3}) ?([DWMY]?)", re.ASCII | re.IGNORECASE)
_INTEGER = re.compile(r"([+-]?\d{1,12})(?:\.0*)?", re.ASCII)


def read_date(text: str) -> str | None:
    if not (match := _DATE.fullmatch(text)):
        return None
    year, month, day = (int(part) for part in match.groups() if part)
    try:
        date(year, month, day)
    except ValueError:
        return None
    return f"{year:04}{month:02}{day:02}"


def read_partial_time(text: str) -> str | None:
    """A time with only the precision that was given: `10:15` is `1015`."""
    if not (match := _TIME.fullmatch(text)):
        return None
    hours, minutes, seconds, fraction = match.groups("")
    return hours + minutes + seconds + (f".{fraction[:6]}" if fraction else "")


def read_time(text: str) -> str | None:
    time = read_partial_time(text)
    return time and time.ljust(6, "0")


def read_datetime(text: str) -> str | None:
    """The time on the instrument's clock. A UTC offset is dropped, as plain dates and times have none."""
    if not (match := _DATETIME.fullmatch(text)) or not (day := read_date(match[1])):
        return None
    return day + (read_time(match[2]) or "")


def read_integer(text: str) -> str | None:
    return str(int(match[1])) if (match := _INTEGER.fullmatch(text)) else None


def read_age(text: str) -> str | None:
    return f"{int(match[1]):03}{match[2].upper() or 'Y'}" if (match := _AGE.fullmatch(text)) else None


def as_date(text: str) -> date | None:
    day = read_date(text)
    return date.fromisoformat(day) if day else None


@lru_cache(maxsize=256)
def age_on(birth_date: str, day: str) -> str | None:
    born, then = as_date(birth_date), as_date(day)
    if not born or not then or then < born:
        return None
    months = (then.year - born.year) * 12 + then.month - born.month - (then.day < born.day)
    if months < 1:
        return f"{(then - born).days:03}D"
    if months < 12:
        return f"{months:03}M"
    return read_age(str(months // 12))


def display_date(text: str) -> str:
    day = as_date(text)
    return f"{day.day} {day:%b %Y}" if day else text


def display_datetime(text: str) -> str:
    return display_date(text[:8]) + (f", {text[8:10]}:{text[10:12]}" if len(text) >= 12 else "")


def display_sex(code: str) -> str:
    return {"F": "female", "M": "male", "O": "other"}.get(code, code)
