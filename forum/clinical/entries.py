"""Adds, changes and removes entries. Every door comes here, so that each is checked, audited and journalled.

All functions raise `BadField` for a value that cannot be right, and `WrongState` if the caller's page is out of date.
"""

from typing import Any, TypeVar

from django.utils import timezone

from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action
from forum.archive.errors import WrongState
from forum.archive.identity import corrections
from forum.archive.models import Patient
from forum.clinical import signals
from forum.clinical.models import DocumentEntry, Entry, PatientEntry

MAX_VERSIONS = 200
# Of one kind, on one document. The journal repeats them all whenever one is written.
MAX_ON_A_DOCUMENT = 500

AnyEntry = TypeVar("AnyEntry", bound=Entry)


def add(entry: AnyEntry, patient: Patient, actor: Actor) -> AnyEntry:
    """Save a new entry in the patient's record, with the actor as its author, and return it."""
    with corrections.locked():
        patient = corrections.current(patient)
        if isinstance(entry, PatientEntry):
            entry.patient = patient
        elif isinstance(entry, DocumentEntry):
            (entry.instance,) = corrections.owned(patient, [entry.instance_id])
            if type(entry)._default_manager.filter(instance=entry.instance).count() >= MAX_ON_A_DOCUMENT:
                raise WrongState(f"A document can have at most {MAX_ON_A_DOCUMENT} of these.")
        entry.author = actor.name
        entry.check_content(patient)
        save(entry, patient, actor, "Added")
    return entry


def change(
    entry: AnyEntry, values: dict[str, Any], patient: Patient, actor: Actor, version: int | None = None
) -> AnyEntry:
    """Give an entry new values, keep the old ones in its history, and return it as it is afterwards.

    `version` is the one that a person was looking at. Their saving it also confirms an entry that is in doubt.
    """
    with corrections.locked():
        entry = _current(entry, patient, version)
        before = entry.content()
        for name in entry.CONTENT:
            if name in values:
                setattr(entry, name, values[name])
        entry.check_content(corrections.current(patient))
        is_confirmed = version is not None and getattr(entry, "is_in_doubt", False)
        if entry.content() == before and not is_confirmed:
            return entry
        if entry.version >= MAX_VERSIONS:
            raise WrongState(f"This has been changed {MAX_VERSIONS} times. Remove it, and write it anew.")
        if is_confirmed and isinstance(entry, PatientEntry):
            entry.is_in_doubt = False
        _begin_version(entry, before, actor)
        save(entry, patient, actor, "Changed")
    return entry


def remove(entry: Entry, patient: Patient, actor: Actor, version: int | None = None) -> None:
    """Take an entry out of the record. It stays in the record's history."""
    with corrections.locked():
        entry = _current(entry, patient, version)
        _begin_version(entry, entry.content(), actor)
        entry.is_removed = True
        save(entry, patient, actor, "Removed")


def save(entry: Entry, patient: Patient, actor: Actor, verb: str) -> None:
    """Save an entry as it is, and tell the audit trail and the journal. Call this under the identity lock."""
    entry.save()
    entry.save_derived_rows()
    detail = f"{verb}: {entry} ({entry.pk})"
    if isinstance(entry, DocumentEntry):
        detail += f", instance {entry.instance.uid}"
    audit.record(actor, Action.CHANGED, [patient.pk], detail)
    signals.written.send(type(entry), entry=entry, patient=patient, actor=actor)


def _current(entry: AnyEntry, patient: Patient, version: int | None) -> AnyEntry:
    """Read the entry again. Raise `WrongState` if it is no longer the patient's, or no longer at this version."""
    owner = "patient" if isinstance(entry, PatientEntry) else "instance__series__study__patient"
    current = type(entry)._default_manager.filter(pk=entry.pk, is_removed=False, **{owner: patient.pk}).first()
    if not current:
        raise WrongState("This has just been removed, or is no longer this patient's.")
    if version is not None and version != current.version:
        raise WrongState(f"{current.editor_name} has just changed this. Look at it again before you change it.")
    return current


def _begin_version(entry: Entry, content_before: dict[str, Any], actor: Actor) -> None:
    """Add the version that ends now to the entry's history, and record who makes the next one."""
    since = entry.changed_at or entry.created_at
    ended = {"content": content_before, "by": entry.changed_by or entry.author, "at": since.isoformat()}
    entry.history = [*entry.history, ended]
    entry.changed_by = actor.name
    entry.changed_at = timezone.now()
