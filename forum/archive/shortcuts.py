"""Shortcuts for the views of any app that show or change a patient."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from django.contrib import messages
from django.http import Http404, HttpRequest

from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action
from forum.archive.errors import Refused
from forum.archive.identity import traits
from forum.archive.indexing import Fields
from forum.archive.models import Patient
from forum.imaging import names, values


def patient_for(request: HttpRequest, key: int, where: str) -> Patient:
    """For a page that shows this patient."""
    if not (patient := Patient.objects.filter(pk=key).first()):
        raise Http404
    audit.seen(Actor.of(request), Action.READ, [patient.pk], where)
    return patient


_LABELS = {"patient_id": "Patient ID", "issuer": "Issuer of the ID", "other_ids": "Other IDs"}


_SHOWN: dict[str, Callable[[str], str]] = {
    "name": names.display,
    "birth_date": values.display_date,
    "sex": values.display_sex,
}


@contextmanager
def told(request: HttpRequest, done: str = "") -> Iterator[None]:
    """Puts the outcome on the next page."""
    try:
        yield
    except Refused as error:
        messages.error(request, str(error))
    else:
        if done:
            messages.success(request, done)


def field_label(field: str) -> str:
    """Return what pages call one of a patient's fields."""
    return _LABELS.get(field, field.replace("_", " ").capitalize())


def display_value(field: str, value: str) -> str:
    """Return the value of one of a patient's fields as people read it."""
    return _SHOWN.get(field, str)(value)


def compared(before: Fields, after: Fields) -> list[dict[str, Any]]:
    """Return the rows of a table that sets a record's ID and traits beside new ones. What is left out stays."""
    after = before | after
    differences = traits.compare(before, after).differences
    return [
        {
            "label": field_label(field),
            "sides": [display_value(field, side[field]) for side in (before, after)],
            "differs": field in differences or (field == "patient_id" and before[field] != after[field]),
        }
        for field in ("name", "birth_date", "sex", "patient_id")
    ]
