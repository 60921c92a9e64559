"""Registering and editing patients. Each changes rows only, and writes the audit trail as it does."""

from collections.abc import Iterator
from contextlib import contextmanager

from django.db import transaction

from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action
from forum.archive import entry, identity, indexing, signals
from forum.archive.attributes import STORED, Level
from forum.archive.errors import MissingField, Taken, WrongState
from forum.archive.indexing import Fields
from forum.archive.models import FormerIdentity, Patient

FIELDS = [attribute.field for attribute in STORED[Level.PATIENT]]
IDENTIFYING = ("patient_id", "issuer", "name", "birth_date", "sex")


@contextmanager
def locked() -> Iterator[None]:
    with transaction.atomic():
        identity.lock()
        yield


def current(patient: Patient) -> Patient:
    """The row as it is now. Call this under the lock."""
    if not (found := identity.with_key(patient.pk)):
        raise WrongState("This patient has just been merged into another.")
    return found[0]


def values_of(patient: Patient) -> Fields:
    return {field: getattr(patient, field) for field in FIELDS}


def described(values: Fields) -> str:
    return ", ".join(f"{field.replace('_', ' ')} “{value}”" for field, value in values.items() if value)


def register(given: Fields, actor: Actor) -> Patient:
    values = dict.fromkeys(FIELDS, "") | entry.patient_values(given)
    if not values["name"]:
        raise MissingField("name", "A patient needs a name.")
    with locked():
        _check_id(values, None)
        patient = identity.add(values)
        audit.record(actor, Action.CHANGED, [patient.pk], f"Registered: {described(values)}")
        # From now on this ID leads here, and no longer to whoever once had it.
        if FormerIdentity.objects.filter(patient_id=patient.patient_id).exists():
            signals.corrected.send(Patient, patient_keys=[patient.pk])
    return patient


def edit(patient: Patient, given: Fields, actor: Actor) -> Patient:
    """Also changes an ID. Values that stay as they are pass unchecked, whatever an instrument made of them."""
    with locked():
        patient = current(patient)
        before = values_of(patient)
        checked = entry.patient_values({field: value for field, value in given.items() if value != before[field]})
        if not (changes := {field: value for field, value in checked.items() if value != before[field]}):
            return patient
        if changes.get("name") == "":
            raise MissingField("name", "A patient needs a name.")
        after, derived = before | changes, indexing.name_keys((before | changes)["name"])
        if changes.keys() & {"patient_id", "issuer"}:
            _check_id(after, patient)
            derived |= {"conflicted": False, "kept_apart": False}
        if changes.keys() & IDENTIFYING:
            retire(patient, holder=patient)
        Patient.objects.filter(pk=patient.pk).update(**changes, **derived)
        settle(before["patient_id"])
        detail = "; ".join(f"{field.replace('_', ' ')} “{before[field]}” → “{after[field]}”" for field in changes)
        announce(actor, [patient.pk], f"Edited: {detail}")
        return current(patient)


def keep_apart(patient: Patient, actor: Actor) -> None:
    """The ID still fits two people, so whatever asks by it is still refused."""
    with locked():
        Patient.objects.filter(pk=current(patient).pk).update(kept_apart=True)
        announce(actor, [patient.pk], "Kept apart from others with this ID")


def announce(actor: Actor, patient_keys: list[int], detail: str) -> None:
    audit.record(actor, Action.CHANGED, patient_keys, detail)
    signals.corrected.send(Patient, patient_keys=list(dict.fromkeys(patient_keys)))


def _check_id(values: Fields, owner: Patient | None) -> None:
    if not values["patient_id"]:
        raise MissingField("patient_id", "A patient needs an ID.")
    if any(other != owner for other in identity.sharing_id(values["patient_id"], values["issuer"])):
        raise Taken("patient_id", "Another patient has this ID.")


def retire(patient: Patient, holder: Patient) -> FormerIdentity:
    values = {field: getattr(patient, field) for field in IDENTIFYING}
    return FormerIdentity.objects.create(holder=holder, former_key=patient.pk, **values)


def settle(patient_id: str) -> None:
    """A conflict ends when the ID is no longer shared. Of several who still share it, the first gets it."""
    for patient in identity.sharing_id(patient_id, ""):
        rivals = identity.sharing_id(patient_id, patient.issuer)
        if patient.conflicted and all(rival.conflicted for rival in rivals):
            Patient.objects.filter(pk=patient.pk).update(conflicted=False)
