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
from forum.db.keys import PrimaryKey
from forum.imaging import names, values

_LABELS = {"patient_id": "Patient ID", "issuer": "Issuer of the ID", "other_ids": "Other IDs"}
_FORMATTERS: dict[str, Callable[[str], str]] = {
    "name": names.display,
    "birth_date": values.display_date,
    "sex": values.display_sex,
}


def patient_for(request: HttpRequest, key: PrimaryKey, where: str) -> Patient:
    """Return the patient whom a page shows, or raise `Http404`. The audit trail records it under the name `where`."""
    patient = Patient.objects.filter(pk=key).first()
    if not patient:
        raise Http404
    audit.seen(Actor.of(request), Action.READ, [patient.pk], where)
    return patient


@contextmanager
def told(request: HttpRequest, done: str = "") -> Iterator[None]:
    """Catch a `Refused` and show it as a message on the next page. If there is none, show `done` instead."""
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
    return _FORMATTERS.get(field, str)(value)


def compared(before: Fields, after: Fields) -> list[dict[str, Any]]:
    """Return the rows of a table that sets a patient's name, birth date, sex and ID beside new values.

    A field that `after` lacks keeps its value.
    """
    after = before | after
    differences = traits.compare(before, after).differences
    rows = []
    for field in ("name", "birth_date", "sex", "patient_id"):
        sides = [display_value(field, before[field]), display_value(field, after[field])]
        is_new_id = field == "patient_id" and before[field] != after[field]
        rows.append({"label": field_label(field), "sides": sides, "differs": field in differences or is_new_id})
    return rows
