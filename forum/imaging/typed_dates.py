"""Dates as people type them."""

import re
from contextlib import suppress
from datetime import date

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
    """Every day up to `today` that the text can mean: `3/4/60` has two."""
    found = set()
    for form in _FORMS:
        if match := form.fullmatch(" ".join(text.lower().split())):
            years = [int(match["y"])] if len(match["y"]) == 4 else [1900 + int(match["y"]), 2000 + int(match["y"])]
            for year in years:
                with suppress(ValueError):
                    found.add(date(year, _month(match["m"]), int(match["d"])))
    return sorted(day for day in found if today.year - 120 <= day.year and day <= today)


def _month(text: str) -> int:
    return int(text) if text.isdigit() else next((n for n, name in enumerate(_MONTHS, 1) if name.startswith(text)), 0)
