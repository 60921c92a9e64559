"""Checks what people and EMRs enter. Instruments may break DICOM's rules, and what we hand to them may not."""

import re
import unicodedata
from collections.abc import Callable

from django.utils import timezone

from forum.archive.errors import BadField
from forum.archive.indexing import Fields
from forum.imaging import names, values

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_LINE_ENDS = str.maketrans("\r\n\t", "   ")
# The most characters that DICOM allows (PS3.5 6.2).
_SHORT_STRING = 16
_LONG_STRING = 64
_NAME_GROUP = 64


def text(field: str, value: str, limit: int) -> str:
    """Return the value trimmed, or raise `BadField` if it does not fit in one DICOM value. It is never cut to fit."""
    if "\\" in value:
        raise BadField(field, "It cannot hold a backslash.")
    if _CONTROL.search(value.strip()):
        raise BadField(field, "It cannot hold line breaks or control characters.")
    return paragraphs(field, value, limit)


def paragraphs(field: str, value: str, limit: int = 10_240) -> str:
    """Return trimmed text that may have several lines. Raise `BadField` if it is too long or has control characters."""
    value = unicodedata.normalize("NFC", value.strip())
    if _CONTROL.search(value.translate(_LINE_ENDS)):
        raise BadField(field, "It cannot hold control characters.")
    if len(value) > limit:
        raise BadField(field, f"It has {len(value):,} characters, and DICOM allows {limit:,}.")
    return value


def person_name(field: str, value: str) -> str:
    """Return a DICOM person name without empty parts at its ends. Raise `BadField` if it is not a valid one."""
    groups = value.split("=")
    if len(groups) > names.GROUPS or any(group.count("^") >= names.COMPONENTS for group in groups):
        raise BadField(field, "A name has up to five parts with ^ between them, in up to three groups.")
    return "=".join(text(field, group, _NAME_GROUP).rstrip("^ ") for group in groups).rstrip("=")


def _birth_date(value: str) -> str:
    """Return the date as YYYYMMDD, or empty. Raise `BadField` unless it is a whole date from 1850 to today."""
    day = values.read_date(value.strip()) if value else ""
    if day is None:
        raise BadField("birth_date", "It is not a whole date.")
    if day and not "1850" < day <= f"{timezone.localdate():%Y%m%d}":
        raise BadField("birth_date", "It is in the future, or too long ago.")
    return day


def _sex(value: str) -> str:
    """Return the code for the sex in capitals. Raise `BadField` if DICOM has no such code."""
    if value.upper() not in ("", "F", "M", "O"):
        raise BadField("sex", "It must be F, M, O or empty.")
    return value.upper()


def _other_ids(value: str) -> str:
    """Check each of the IDs, which have backslashes between them, and return them without the empty ones."""
    other_ids = [other_id for other_id in value.split("\\") if other_id.strip()]
    return "\\".join(text("other_ids", other_id, _LONG_STRING) for other_id in other_ids)


def patient_values(given: Fields) -> Fields:
    """Check each of the given fields of a patient, and return them as they are to be stored."""
    checks: dict[str, Callable[[str], str]] = {
        "patient_id": lambda value: text("patient_id", value, _LONG_STRING),
        "issuer": lambda value: text("issuer", value, _LONG_STRING),
        "name": lambda value: person_name("name", value),
        "birth_date": _birth_date,
        "sex": _sex,
        "other_ids": _other_ids,
        "ethnic_group": lambda value: text("ethnic_group", value, _SHORT_STRING),
        "comments": lambda value: paragraphs("comments", value),
    }
    return {field: checks[field](value) for field, value in given.items()}
