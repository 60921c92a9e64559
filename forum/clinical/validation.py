"""Checks the values that several kinds of entry have. Each function raises `BadField` for a value that is wrong."""

from datetime import date

from django.utils import timezone

from forum.archive.errors import BadField, MissingField
from forum.archive.identity import validation
from forum.archive.models import Patient
from forum.imaging import values

_EARLIEST_DAY = date(1900, 1, 1)


def paragraphs(field: str, text: str, limit: int, required: bool = False) -> str:
    """Return the text trimmed, and with LF as its line ends."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").strip()
    if len(text) > limit:
        raise BadField(field, f"It has {len(text):,} characters. Shorten it to {limit:,}.")
    if required and not text:
        raise MissingField(field, "It cannot be empty.")
    return validation.paragraphs(field, text, limit)


def line(field: str, text: str, limit: int, required: bool = False) -> str:
    """Return the text as one line, with single spaces."""
    return paragraphs(field, " ".join(text.split()), limit, required)


def one_of(field: str, value: str, allowed: list[str]) -> str:
    """Return the value if it is one of those allowed."""
    if value not in allowed:
        raise BadField(field, f"It must be one of {', '.join(allowed)}.")
    return value


def day_in_life(field: str, day: date, patient: Patient, latest: date | None = None) -> date:
    """Return the day if it is neither before the patient's birth nor after `latest`, which is today by default."""
    if day > (latest or timezone.localdate()):
        raise BadField(field, "It is too far in the future." if latest else "It is in the future.")
    if day < (values.as_date(patient.birth_date) or _EARLIEST_DAY):
        raise BadField(field, "It is before the patient was born.")
    return day
