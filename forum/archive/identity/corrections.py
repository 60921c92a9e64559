"""Registers and edits patients, and holds what all corrections share. Each changes only rows, and is audited."""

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
from forum.db.keys import PrimaryKey

FIELDS = [attribute.field for attribute in STORED[Level.PATIENT]]
IDENTIFYING = identity.IDENTIFYING


@contextmanager
def locked() -> Iterator[None]:
    """Run the block in a transaction that holds the identity lock."""
    with transaction.atomic():
        identity.lock()
        yield


def current(patient: Patient) -> Patient:
    """Read the patient's row again, and raise `WrongState` if it has gone. Call this under the identity lock."""
    rows = identity.with_key(patient.pk)
    if not rows:
        raise WrongState("This patient has just been merged into another.")
    return rows[0]


def owned(patient: Patient, instance_keys: Sequence[PrimaryKey]) -> list[Instance]:
    """Return these instances. Raise `WrongState` if there are none, or if one is not the patient's.

    Call this under the identity lock. A page may be out of date, and must not move what has become someone else's.
    """
    of_patient = Instance.objects.filter(pk__in=instance_keys, series__study__patient=patient)
    instances = list(of_patient.select_related("series__study").order_by("pk"))
    if len(instances) != len(set(instance_keys)):
        raise WrongState("Some of these documents are no longer this patient's. Open the record again.")
    if not instances:
        raise WrongState("Choose at least one document.")
    return instances


def counted(instances: Sequence[Instance]) -> str:
    """Return how many instances there are, as text such as "3 documents"."""
    return "1 document" if len(instances) == 1 else f"{len(instances):,} documents"


def values_of(patient: Patient) -> Fields:
    """Return all the values that an edit can change, and not only the identifying ones."""
    return {field: getattr(patient, field) for field in FIELDS}


def described(values: Fields) -> str:
    """Return the values that are not empty as text for the audit trail, such as `sex “F”`."""
    return ", ".join(f"{field.replace('_', ' ')} “{value}”" for field, value in values.items() if value)


def register(given: Fields, actor: Actor) -> Patient:
    """Check the given values, and create a patient from them. A name and an unused ID are required."""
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
    """Change a patient's values or ID, and return the patient as it is afterwards.

    The old identity still leads to the record. If the edit may have made the record another person's, that holds only
    for its present studies, unless the user has said that it `is_same_person`, whatever the differences.
    """
    with locked():
        patient = current(patient)
        changes = checked_changes(patient, given)
        if not changes:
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
                present_uids = "\\".join(sorted(study_uids(patient)))
                patient.former_identities.filter(study_uids=None).update(study_uids=present_uids)
        Patient.objects.filter(pk=patient.pk).update(**changes, **derived)
        settled = settle(before["patient_id"])

        detail = "; ".join(f"{field.replace('_', ' ')} “{before[field]}” → “{after[field]}”" for field in changes)
        verb = "Edited, as the same person" if is_same_person else "Edited"
        renamed = instance_keys(patient) if "patient_id" in changes or not is_plain else []
        announce(actor, [patient.pk], f"{verb}: {detail}", Change(actor, renamed=renamed), settled)
        return current(patient)


def is_empty(patient: Patient) -> bool:
    """Return whether the patient has no study, no order, nothing in the bin, and no note or other entry."""
    relations = ["studies", "expected_studies", "binned", *entry_relations()]
    return not any(getattr(patient, name).exists() for name in relations)


def entry_relations() -> list[str]:
    """Return the names of a patient's relations to what people have written, such as notes and treatments.

    Their models are in the apps above, and say so with `belongs_to_record`. Each has a foreign key `patient`.
    """
    relations = Patient._meta.related_objects
    return [str(one.get_accessor_name()) for one in relations if hasattr(one.related_model, "belongs_to_record")]


def instance_keys(patient: Patient) -> list[PrimaryKey]:
    """Return the primary keys of all the patient's instances."""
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
    """Record that the patient is not one of the others with this ID, which takes the conflict off the queue.

    The ID still fits two people, so whatever asks by it alone is still refused.
    """
    with locked():
        Patient.objects.filter(pk=current(patient).pk).update(kept_apart=True)
        announce(actor, [patient.pk], "Kept apart from others with this ID")


def announce(
    actor: Actor,
    patient_keys: list[PrimaryKey],
    detail: str,
    change: Change | None = None,
    settled: Iterable[PrimaryKey] = (),
) -> None:
    """Audit a correction and tell the other apps. `settled` are further patients whose conflict it has ended."""
    audit.record(actor, Action.CHANGED, patient_keys, detail)
    affected_keys = list(dict.fromkeys([*patient_keys, *settled]))
    signals.corrected.send(Patient, patient_keys=affected_keys, change=change or Change(actor))


def _others_with_id(values: Fields, owner: Patient | None) -> list[Patient]:
    """Return the patients besides `owner` who have the ID in these values."""
    return [other for other in identity.sharing_id(values["patient_id"], values["issuer"]) if other != owner]


def _check_id(values: Fields, owner: Patient | None) -> None:
    """Raise `MissingField` if the values have no ID, and `Taken` if a patient other than `owner` has it."""
    if not values["patient_id"]:
        raise MissingField("patient_id", "A patient needs an ID.")
    others = _others_with_id(values, owner)
    if owner and owner.patient_id == values["patient_id"] and not owner.issuer:
        # Filling in the issuer makes an existing conflict no worse.
        others = [other for other in others if not other.conflicted and not owner.conflicted]
    if others:
        raise Taken("patient_id", "Another patient has this ID.")


def retire(patient: Patient, holder: Patient) -> FormerIdentity:
    """Save the patient's present identity as a former one, which leads to `holder`."""
    return FormerIdentity.objects.create(holder=holder, former_key=patient.pk, **identity.values_of(patient))


def settle(patient_id: str) -> list[PrimaryKey]:
    """End the conflicts over an ID that no unconflicted patient holds, and return the primary keys of those who get it.

    Of several conflicted patients who share it with a fitting issuer, only one gets it.
    """
    settled = []
    for patient in identity.sharing_id(patient_id, ""):
        rivals = identity.sharing_id(patient_id, patient.issuer)
        if patient.conflicted and all(rival.conflicted for rival in rivals):
            Patient.objects.filter(pk=patient.pk).update(conflicted=False)
            settled.append(patient.pk)
    return settled
