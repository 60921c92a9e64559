"""Reads birth dates and other past dates as people type them."""

import re
from contextlib import suppress
from datetime import date

_MAX_YEARS_AGO = 120
_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_MONTH = r"(?P<m>[a-z]{3,9})\.?"
_YEAR = r"(?P<y>\d{4}|\d\d)"
_FORMS = [
    re.compile(form, re.ASCII)
    for form in (
        r"(?P<y>\d{4})[-./ ](?P<m>\d\d?)[-./ ](?P<d>\d\d?)",
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)",
        rf"(?P<d>\d\d?)(?:\. ?|[-/ ])(?P<m>\d\d?)(?:\. ?|[-/ ]){_YEAR}",
        # Nobody writes the month first with dots.
        rf"(?P<m>\d\d?)[-/ ](?P<d>\d\d?)[-/ ]{_YEAR}",
        rf"(?P<d>\d\d)(?P<m>\d\d){_YEAR}",
        rf"(?P<m>\d\d)(?P<d>\d\d){_YEAR}",
        rf"(?P<d>\d\d?)(?:st|nd|rd|th)?[-. ]*{_MONTH}[-, ]*{_YEAR}",
        rf"{_MONTH} ?(?P<d>\d\d?)(?:st|nd|rd|th)?,? {_YEAR}",
    )
]


def readings(text: str, today: date) -> list[date]:
    """Return every day in the 120 years up to `today` that the text can mean, oldest first: `3/4/60` has two."""
    tidy_text = " ".join(text.lower().split())
    days = set()
    for form in _FORMS:
        match = form.fullmatch(tidy_text)
        if not match:
            continue
        for year in _possible_years(match["y"]):
            with suppress(ValueError):
                days.add(date(year, _month_number(match["m"]), int(match["d"])))
    return sorted(day for day in days if today.year - _MAX_YEARS_AGO <= day.year and day <= today)


def _possible_years(digits: str) -> list[int]:
    year = int(digits)
    return [year] if len(digits) == 4 else [1900 + year, 2000 + year]


def _month_number(text: str) -> int:
    """Return the month that digits or the start of an English name stand for, or 0 for an unknown name."""
    if text.isdigit():
        return int(text)
    return next((number for number, name in enumerate(_MONTHS, 1) if name.startswith(text)), 0)
