"""Who an object belongs to. In doubt, two records are two people: a merge is easy, and a mix-up is not."""

from collections.abc import Sequence

from django.db import connection

from forum import prepared
from forum.archive import indexing
from forum.archive.errors import AmbiguousPatient
from forum.archive.indexing import Fields
from forum.archive.models import FormerIdentity, Patient
from forum.imaging import names

_ADVISORY_LOCK = 0x464F52554D
_with_id = prepared.Select(Patient, "patient_id = %s")
_formerly = prepared.Select(FormerIdentity, "patient_id = %s")
_former_of = prepared.Select(FormerIdentity, "holder_id = %s")
with_key = prepared.Select(Patient, "id = %s")


def lock() -> None:
    """Until this transaction ends, no other process decides on identities.

    SQLite's IMMEDIATE transactions already exclude each other.
    """
    if connection.vendor == "postgresql":
        prepared.rows("SELECT pg_advisory_xact_lock(%s)", _ADVISORY_LOCK)


def _lax(one: str, other: str) -> bool:
    return one == other or not one or not other


def corresponds(patient: Patient | FormerIdentity, stated: Fields) -> bool:
    return (
        patient.patient_id == stated["patient_id"]
        and patient.birth_date == stated["birth_date"]
        and _lax(patient.issuer, stated["issuer"])
        and _lax(patient.sex, stated["sex"])
        and names.correspond(patient.name, stated["name"])
    )


def sharing_id(patient_id: str, issuer: str) -> list[Patient]:
    return [patient for patient in _with_id(patient_id) if _lax(patient.issuer, issuer)] if patient_id else []


def look_up(patient_id: str, issuer: str = "") -> Patient | None:
    """The one person with this ID. Every door that takes a patient ID comes here."""
    fitting = sharing_id(patient_id, issuer)
    if issuer:
        fitting = [patient for patient in fitting if patient.issuer] or fitting
    if len(fitting) > 1:
        raise AmbiguousPatient("This patient ID fits more than one person.")
    return fitting[0] if fitting else None


def closest(candidates: Sequence[Patient], stated: Fields) -> Patient | None:
    """Of the corresponding patients, the one that the stated values single out, if they do."""
    fitting = [patient for patient in candidates if corresponds(patient, stated)]
    if len(fitting) < 2:
        return fitting[0] if fitting else None
    for field in ("issuer", "sex"):
        if stated[field]:
            fitting = [patient for patient in fitting if getattr(patient, field)] or fitting
    # An object that fits two people got a record of its own, which the next such object fits exactly.
    traits = (stated["issuer"], stated["sex"], names.search_keys(stated["name"]))
    exact = [patient for patient in fitting if (patient.issuer, patient.sex, names.search_keys(patient.name)) == traits]
    if exact:
        return exact[0]
    return fitting[0] if len(fitting) == 1 else None


def contradiction(patient: Patient, given: Fields) -> str | None:
    """The field in which an order's idea of its patient is someone else. Spelling and gaps do not count."""
    name = given.get("name", "")
    if (
        name
        and patient.name
        and not names.correspond(patient.name, name)
        and names.shared_parts(patient.name, name) < 2
    ):
        return "name"
    return None if _lax(patient.birth_date, given.get("birth_date", "")) else "birth_date"


def is_or_was(patient: Patient, stated: Fields) -> bool:
    return corresponds(patient, stated) or any(corresponds(former, stated) for former in _former_of(patient.pk))


def survivor(stated: Fields) -> Patient | None:
    """The patient who was once known by this ID, name and birth date. A retired ID alone leads nowhere."""
    formers = _formerly(stated["patient_id"]) if stated["patient_id"] else []
    keys = {former.holder_id for former in formers if corresponds(former, stated)}
    return with_key(keys.pop())[0] if len(keys) == 1 else None


def find(stated: Fields, holders: Sequence[Patient]) -> Patient | None:
    """`holders` have the object's Study UID. Without an ID, that is all there is to go by."""
    if patient := closest(holders, stated):
        return patient
    if len(once := [holder for holder in holders if is_or_was(holder, stated)]) == 1:
        return once[0]
    namesakes = _with_id(stated["patient_id"]) if stated["patient_id"] else []
    if any(corresponds(patient, stated) for patient in namesakes):
        return closest(namesakes, stated)
    return survivor(stated)


def with_any_key(key: int) -> Patient | None:
    """The patient with this row, or the one that it was merged into."""
    merged = Patient.objects.filter(former_identities__former_key=key)
    return next(iter(with_key(key)), None) or merged.first()


def add(stated: Fields) -> Patient:
    conflicted = not stated["patient_id"] or bool(sharing_id(stated["patient_id"], stated["issuer"]))
    return with_key(insert(stated, conflicted))[0]


def insert(stated: Fields, conflicted: bool) -> int:
    return prepared.insert(Patient, stated | indexing.name_keys(stated["name"]) | {"conflicted": conflicted})


def complete(patient: Patient, stated: Fields) -> None:
    """The archive's values win, and its empty ones are filled."""
    changes = {field: value for field, value in stated.items() if value and not getattr(patient, field)}
    if "issuer" in changes and any(
        other.issuer == stated["issuer"] and not other.conflicted for other in _with_id(patient.patient_id)
    ):
        changes["conflicted"] = True
    if changes:
        Patient.objects.filter(pk=patient.pk).update(**changes)
