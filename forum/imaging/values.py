"""Reads dates, times and numbers as instruments write them, and formats them for people.

Each reader returns None for what it cannot understand. Its results are in DICOM's own form, which sorts in time order.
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
    """Return a date as `YYYYMMDD`, also if it was written with separators."""
    match = _DATE.fullmatch(text)
    if not match:
        return None
    year, month, day = (int(part) for part in match.groups() if part)
    try:
        date(year, month, day)
    except ValueError:
        return None
    return f"{year:04}{month:02}{day:02}"


def read_partial_time(text: str) -> str | None:
    """Return a time with only the precision that was given: `10:15` becomes `1015`."""
    match = _TIME.fullmatch(text)
    if not match:
        return None
    hours, minutes, seconds, fraction = match.groups("")
    return hours + minutes + seconds + (f".{fraction[:6]}" if fraction else "")


def read_time(text: str) -> str | None:
    """Return a time as `HHMMSS` and any fraction, with zeros for missing minutes and seconds."""
    time = read_partial_time(text)
    return time.ljust(6, "0") if time else None


def read_datetime(text: str) -> str | None:
    """Return a date and time as `YYYYMMDDHHMMSS`, or only the date if there is no readable time.

    It stays the time on the instrument's clock. A UTC offset is dropped, as plain dates and times have none.
    """
    match = _DATETIME.fullmatch(text)
    if not match:
        return None
    day = read_date(match[1])
    if not day:
        return None
    return day + (read_time(match[2]) or "")


def read_integer(text: str) -> str | None:
    """Return a whole number as plain text: `+007.0` becomes `7`."""
    match = _INTEGER.fullmatch(text)
    return str(int(match[1])) if match else None


def read_age(text: str) -> str | None:
    """Return an age as three digits and a unit, such as `042Y`. A number without a unit means years."""
    match = _AGE.fullmatch(text)
    if not match:
        return None
    unit = match[2].upper() or "Y"
    return f"{int(match[1]):03}{unit}"


def as_date(text: str) -> date | None:
    """Return the text as a Python date, or None if it is not a date."""
    day = read_date(text)
    return date.fromisoformat(day) if day else None


@lru_cache(maxsize=256)
def age_on(birth_date: str, day: str) -> str | None:
    """Return the age on `day` in days, months or years, such as `042Y`. Return None if the dates give no age."""
    born = as_date(birth_date)
    then = as_date(day)
    if not born or not then or then < born:
        return None
    months = (then.year - born.year) * 12 + then.month - born.month
    if then.day < born.day:
        months -= 1
    if months < 1:
        return f"{(then - born).days:03}D"
    if months < 12:
        return f"{months:03}M"
    return read_age(str(months // 12))


def display_date(text: str) -> str:
    """Format a DICOM date as "5 Jan 2026". Text that is not a date stays as it is."""
    day = as_date(text)
    return f"{day.day} {day:%b %Y}" if day else text


def display_datetime(text: str) -> str:
    """Format a DICOM date and time as "5 Jan 2026, 10:15", or as the date alone if it has no minutes."""
    day = display_date(text[:8])
    if len(text) < len("YYYYMMDDHHMM"):
        return day
    return f"{day}, {text[8:10]}:{text[10:12]}"


def display_sex(code: str) -> str:
    return {"F": "female", "M": "male", "O": "other"}.get(code, code)
