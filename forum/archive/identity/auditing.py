"""Audits the showing of people whom another archive, a worklist or a message names, and who may have no record here."""

from collections import defaultdict
from collections.abc import Iterable

from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import NO_RECORD
from forum.archive import identity
from forum.archive.attributes import STORED, Level
from forum.archive.indexing import Fields
from forum.archive.models import FormerIdentity, Patient
from forum.db.keys import PrimaryKey
from forum.imaging import names

_IDS_IN_A_QUERY = 500


def person_in(attributes: Fields) -> Fields:
    """Return the patient's fields from attributes that go by their DICOM keywords."""
    return {attribute.field: attributes.get(attribute.keyword, "") for attribute in STORED[Level.PATIENT]}


def seen(actor: Actor, action: str, people: Iterable[Fields], where: str) -> None:
    """Record an event for each record that may be one of these people. Anyone else is named in an event's detail."""
    stated = [{field: person.get(field) or "" for field in identity.IDENTIFYING} for person in people]
    known_by_id = _known_by_id({person["patient_id"] for person in stated} - {""})
    events: dict[str, set[PrimaryKey]] = defaultdict(set)
    for person in stated:
        patient_keys = set()
        for known in known_by_id[person["patient_id"]]:
            if identity.has_id(known, person) and not identity.compare(known, person).differences:
                patient_keys.add(known.holder_id if isinstance(known, FormerIdentity) else known.pk)
        if patient_keys:
            events[where] |= patient_keys
        else:
            events[f"{where}: {label(person['name'], person['patient_id'])}"].add(NO_RECORD)
    audit.seen_each(actor, action, events)


def label(name: str, patient_id: str) -> str:
    """Return how the audit trail names a person."""
    return f"{names.display(name) or 'No name'} · {patient_id or 'no ID'}".replace("\0", "")


def _known_by_id(patient_ids: set[str]) -> dict[str, list[Patient | FormerIdentity]]:
    """Return the patients and the former identities that have each of these IDs."""
    known: dict[str, list[Patient | FormerIdentity]] = defaultdict(list)
    listed = [patient_id for patient_id in patient_ids if "\0" not in patient_id]
    for start in range(0, len(listed), _IDS_IN_A_QUERY):
        batch = listed[start : start + _IDS_IN_A_QUERY]
        for patient in Patient.objects.filter(patient_id__in=batch):
            known[patient.patient_id].append(patient)
        for former in FormerIdentity.objects.filter(patient_id__in=batch):
            known[former.patient_id].append(former)
    return known
