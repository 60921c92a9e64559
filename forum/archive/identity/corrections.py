"""Registering and editing patients. Each changes rows only, and writes the audit trail as it does."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from django.db import transaction

from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action
from forum.archive import identity, indexing, signals
from forum.archive.attributes import STORED, Level
from forum.archive.errors import MissingField, Taken, WrongState
from forum.archive.identity import traits, validation
from forum.archive.indexing import Fields
from forum.archive.models import FormerIdentity, Instance, Patient
from forum.archive.signals import Change

FIELDS = [attribute.field for attribute in STORED[Level.PATIENT]]
IDENTIFYING = identity.IDENTIFYING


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


def owned(patient: Patient, instance_keys: Sequence[int]) -> list[Instance]:
    """Call this under the lock. A page may be out of date, and must not move what is now someone else's."""
    found = Instance.objects.filter(pk__in=instance_keys, series__study__patient=patient)
    if len(instances := list(found.select_related("series__study").order_by("pk"))) != len(set(instance_keys)):
        raise WrongState("Some of these documents are no longer this patient's. Open the record again.")
    if not instances:
        raise WrongState("Choose at least one document.")
    return instances


def counted(instances: Sequence[Instance]) -> str:
    return "1 document" if len(instances) == 1 else f"{len(instances):,} documents"


def values_of(patient: Patient) -> Fields:
    return {field: getattr(patient, field) for field in FIELDS}


def described(values: Fields) -> str:
    return ", ".join(f"{field.replace('_', ' ')} “{value}”" for field, value in values.items() if value)


def register(given: Fields, actor: Actor) -> Patient:
    values = dict.fromkeys(FIELDS, "") | validation.patient_values(given)
    if not values["name"]:
        raise MissingField("name", "A patient needs a name.")
    with locked():
        _check_id(values, None)
        patient = identity.add(values)
        audit.record(actor, Action.CHANGED, [patient.pk], f"Registered: {described(values)}")
        # From now on this ID leads here, and no longer to whoever once had it.
        if FormerIdentity.objects.filter(patient_id=patient.patient_id).exists():
            signals.corrected.send(Patient, patient_keys=[patient.pk], change=Change(actor))
    return patient


def checked_changes(patient: Patient, given: Fields) -> Fields:
    """Return the values that an edit would change. The others pass unchecked, whatever an instrument made of them."""
    before = values_of(patient)
    checked = validation.patient_values({field: value for field, value in given.items() if value != before[field]})
    changes = {field: value for field, value in checked.items() if value != before[field]}
    if changes.get("name") == "":
        raise MissingField("name", "A patient needs a name.")
    if changes.keys() & {"patient_id", "issuer"}:
        _check_id(before | changes, patient)
    return changes


def edit(patient: Patient, given: Fields, actor: Actor, is_same_person: bool = False) -> Patient:
    """Change a patient's values or ID. `is_same_person` is a person's word for it, whatever the differences."""
    with locked():
        patient = current(patient)
        if not (changes := checked_changes(patient, given)):
            return patient
        before = values_of(patient)
        after = before | changes
        derived = indexing.name_keys(after["name"])
        if changes.keys() & {"patient_id", "issuer"} and not _others_with_id(after, patient):
            derived |= {"conflicted": False, "kept_apart": False}
        is_plain = traits.is_same_person(before, after) and not identity.may_be_another(patient, changes)
        if changes.keys() & IDENTIFYING:
            retire(patient, holder=patient)
            if not is_plain and not is_same_person:
                limited = "\\".join(sorted(study_uids(patient)))
                patient.former_identities.filter(study_uids=None).update(study_uids=limited)
        Patient.objects.filter(pk=patient.pk).update(**changes, **derived)
        settled = settle(before["patient_id"])
        detail = "; ".join(f"{field.replace('_', ' ')} “{before[field]}” → “{after[field]}”" for field in changes)
        verb = "Edited, as the same person" if is_same_person else "Edited"
        renamed = instance_keys(patient) if "patient_id" in changes or not is_plain else []
        announce(actor, [patient.pk], f"{verb}: {detail}", Change(actor, renamed=renamed), settled)
        return current(patient)


def is_empty(patient: Patient) -> bool:
    return not any(owned.exists() for owned in (patient.studies, patient.expected_studies, patient.binned))


def instance_keys(patient: Patient) -> list[int]:
    return list(Instance.objects.filter(series__study__patient=patient).values_list("pk", flat=True))


def study_uids(patient: Patient) -> set[str]:
    """Return the UIDs of the patient's stored, ordered and deleted studies, and those that they came with."""
    rows = [
        *patient.studies.values_list("uid", "received_uid"),
        *patient.expected_studies.values_list("uid"),
        *patient.binned.values_list("rows__study__uid", "rows__study__received_uid"),
    ]
    return {str(uid) for row in rows for uid in row if uid}


def keep_apart(patient: Patient, actor: Actor) -> None:
    """The ID still fits two people, so whatever asks by it is still refused."""
    with locked():
        Patient.objects.filter(pk=current(patient).pk).update(kept_apart=True)
        announce(actor, [patient.pk], "Kept apart from others with this ID")


def announce(
    actor: Actor, patient_keys: list[int], detail: str, change: Change | None = None, settled: Iterable[int] = ()
) -> None:
    """Audit a correction and tell the other apps. It has also ended the conflict of the patients in `settled`."""
    audit.record(actor, Action.CHANGED, patient_keys, detail)
    keys = list(dict.fromkeys([*patient_keys, *settled]))
    signals.corrected.send(Patient, patient_keys=keys, change=change or Change(actor))


def _others_with_id(values: Fields, owner: Patient | None) -> list[Patient]:
    return [other for other in identity.sharing_id(values["patient_id"], values["issuer"]) if other != owner]


def _check_id(values: Fields, owner: Patient | None) -> None:
    if not values["patient_id"]:
        raise MissingField("patient_id", "A patient needs an ID.")
    others = _others_with_id(values, owner)
    if owner and owner.patient_id == values["patient_id"] and not owner.issuer:
        # Filling in the issuer makes an existing conflict no worse.
        others = [other for other in others if not other.conflicted and not owner.conflicted]
    if others:
        raise Taken("patient_id", "Another patient has this ID.")


def retire(patient: Patient, holder: Patient) -> FormerIdentity:
    return FormerIdentity.objects.create(holder=holder, former_key=patient.pk, **identity.values_of(patient))


def settle(patient_id: str) -> list[int]:
    """End the conflicts of an ID that is no longer shared, and return whose. Of several who share it, one gets it."""
    settled = []
    for patient in identity.sharing_id(patient_id, ""):
        rivals = identity.sharing_id(patient_id, patient.issuer)
        if patient.conflicted and all(rival.conflicted for rival in rivals):
            Patient.objects.filter(pk=patient.pk).update(conflicted=False)
            settled.append(patient.pk)
    return settled
