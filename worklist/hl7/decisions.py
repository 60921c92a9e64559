"""Carries out what staff decide on a held message: it is about the same person as the record, or it is not."""

from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action
from forum.archive import identity
from forum.archive.errors import WrongState
from forum.archive.identity import corrections, traits
from forum.archive.models import Patient
from forum.db.keys import PrimaryKey
from worklist.hl7 import held_messages, inbox
from worklist.hl7.models import HeldMessage, LoggedMessage, Outcome, Stranger

_TRAITS = ("name", "birth_date", "sex")


def _first_in_queue(pk: PrimaryKey) -> tuple[HeldMessage, Patient]:
    """Return a held message and its patient. Call this under the identity lock.

    Raise `WrongState` unless it is the first in the patient's queue, since the page may be out of date.
    """
    held = HeldMessage.objects.filter(pk=pk).first()
    patient = identity.with_any_key(held.patient_key) if held else None
    if not held or not patient or held_messages.queue_of(patient).first() != held:
        raise WrongState("Someone has just decided on this message. Look at the list again.")
    return held, patient


def accept(key: PrimaryKey, actor: Actor) -> list[LoggedMessage]:
    """Accept a held message as being about the record's own patient, and return the log entries of the replay.

    The record gets the message's name, birth date and sex, and all the patient's held messages are replayed.
    """
    with corrections.locked():
        held, patient = _first_in_queue(key)
        if held_messages.is_out_of_date(held, patient):
            raise WrongState("The record has changed since. Look at it again.")
        given = {field: held.stated[field] for field in _TRAITS if field in held.stated}
        return inbox.replay_held(corrections.edit(patient, given, actor, is_same_person=True))


def try_again(key: PrimaryKey) -> list[LoggedMessage]:
    """Replay this held message and those behind it against the record as it is, and return their log entries."""
    with corrections.locked():
        _, patient = _first_in_queue(key)
        return inbox.replay_held(patient)


def reject(key: PrimaryKey, actor: Actor) -> list[LoggedMessage]:
    """Reject a held message as being about another person, and return the log entries that this makes.

    The later messages that could be about the same stranger are dropped with it, and the others are replayed.
    """
    with corrections.locked():
        held, patient = _first_in_queue(key)
        later = held_messages.queue_of(patient).exclude(pk=held.pk)
        of_the_stranger = [other for other in later if _could_be_the_strangers(other, held, patient)]
        logged = []
        for rejected in [held, *of_the_stranger]:
            logged.append(_log_rejection(rejected, actor))
            rejected.delete()
        Stranger.objects.get_or_create(patient_key=patient.pk, stated=held.stated)
        detail = f"Rejected an HL7 message about another person: {corrections.described(held.stated)}"
        audit.record(actor, Action.CHANGED, [patient.pk], detail)
        return logged + inbox.replay_held(patient)


def _log_rejection(held: HeldMessage, actor: Actor) -> LoggedMessage:
    return LoggedMessage.objects.create(
        peer=held.peer,
        kind=held.kind,
        control_id=held.control_id,
        patient_id=held.stated.get("patient_id", ""),
        outcome=Outcome.REFUSED,
        detail=f"Rejected by {actor.name}: it is about another person.",
        data=held.data,
        digest=held.digest,
    )


def _could_be_the_strangers(later: HeldMessage, rejected: HeldMessage, patient: Patient) -> bool:
    """Return whether a later message has this record's ID, and traits that do not differ from the rejected one's."""
    has_id = later.stated.get("patient_id") == patient.patient_id
    return has_id and not traits.compare(later.stated, rejected.stated).differences
