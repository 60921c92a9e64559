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


def text(field: str, value: str, limit: int) -> str:
    """One DICOM value. It is never cut to fit."""
    if "\\" in value:
        raise BadField(field, "It cannot hold a backslash.")
    if _CONTROL.search(value.strip()):
        raise BadField(field, "It cannot hold line breaks or control characters.")
    return paragraphs(field, value, limit)


def paragraphs(field: str, value: str, limit: int = 10_240) -> str:
    value = unicodedata.normalize("NFC", value.strip())
    if _CONTROL.search(value.translate(_LINE_ENDS)):
        raise BadField(field, "It cannot hold control characters.")
    if len(value) > limit:
        raise BadField(field, f"It has {len(value):,} characters, and DICOM allows {limit:,}.")
    return value


def person_name(field: str, value: str) -> str:
    groups = value.split("=")
    if len(groups) > names.GROUPS or any(group.count("^") >= names.COMPONENTS for group in groups):
        raise BadField(field, "A name has up to five parts with ^ between them, in up to three groups.")
    return "=".join(text(field, group, 64).rstrip("^ ") for group in groups).rstrip("=")


def _birth_date(value: str) -> str:
    day = values.read_date(value.strip()) if value else ""
    if day is None:
        raise BadField("birth_date", "It is not a whole date.")
    if day and not "1850" < day <= f"{timezone.localdate():%Y%m%d}":
        raise BadField("birth_date", "It is in the future, or too long ago.")
    return day


def _sex(value: str) -> str:
    if value.upper() not in ("", "F", "M", "O"):
        raise BadField("sex", "It must be F, M, O or empty.")
    return value.upper()


def patient_values(given: Fields) -> Fields:
    checks: dict[str, Callable[[str], str]] = {
        "patient_id": lambda value: text("patient_id", value, 64),
        "issuer": lambda value: text("issuer", value, 64),
        "name": lambda value: person_name("name", value),
        "birth_date": _birth_date,
        "sex": _sex,
        "other_ids": lambda value: "\\".join(text("other_ids", one, 64) for one in value.split("\\") if one.strip()),
        "ethnic_group": lambda value: text("ethnic_group", value, 16),
        "comments": lambda value: paragraphs("comments", value),
    }
    return {field: checks[field](value) for field, value in given.items()}
