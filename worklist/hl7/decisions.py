"""A person's decision on a held message: it is the same person, or it is not."""

from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action
from forum.archive import identity
from forum.archive.errors import WrongState
from forum.archive.identity import corrections, traits
from forum.archive.models import Patient
from worklist.hl7 import held_messages, inbox
from worklist.hl7.models import HeldMessage, LoggedMessage, Outcome, Stranger

_TRAITS = ("name", "birth_date", "sex")


def _first(key: int) -> tuple[HeldMessage, Patient]:
    """Call this under the lock. The page may be out of date."""
    held = HeldMessage.objects.filter(pk=key).first()
    patient = identity.with_any_key(held.patient_key) if held else None
    if not held or not patient or held_messages.queue_of(patient).first() != held:
        raise WrongState("Someone has just decided on this message. Look at the list again.")
    return held, patient


def accept(key: int, actor: Actor) -> list[LoggedMessage]:
    """Give the record the message's name, birth date and sex, and replay all that waits."""
    with corrections.locked():
        held, patient = _first(key)
        if held_messages.is_out_of_date(held, patient):
            raise WrongState("The record has changed since. Look at it again.")
        given = {field: held.stated[field] for field in _TRAITS if field in held.stated}
        return inbox.replay_held(corrections.edit(patient, given, actor, is_same_person=True))


def try_again(key: int) -> list[LoggedMessage]:
    with corrections.locked():
        return inbox.replay_held(_first(key)[1])


def reject(key: int, actor: Actor) -> list[LoggedMessage]:
    """Drop the message, and the later ones that could be about the same stranger. Replay the others."""
    with corrections.locked():
        held, patient = _first(key)
        later = held_messages.queue_of(patient).exclude(pk=held.pk)
        logged = []
        for one in [held, *(other for other in later if _could_be_the_strangers(other, held, patient))]:
            logged.append(
                LoggedMessage.objects.create(
                    peer=one.peer,
                    kind=one.kind,
                    control_id=one.control_id,
                    patient_id=one.stated.get("patient_id", ""),
                    outcome=Outcome.REFUSED,
                    detail=f"Rejected by {actor.name}: it is about another person.",
                    data=one.data,
                    digest=one.digest,
                )
            )
            one.delete()
        Stranger.objects.get_or_create(patient_key=patient.pk, stated=held.stated)
        detail = f"Rejected an HL7 message about another person: {corrections.described(held.stated)}"
        audit.record(actor, Action.CHANGED, [patient.pk], detail)
        return logged + inbox.replay_held(patient)


def _could_be_the_strangers(later: HeldMessage, rejected: HeldMessage, patient: Patient) -> bool:
    """Whether it has this record's ID, and nothing in it tells the stranger from the patient."""
    has_id = later.stated.get("patient_id") == patient.patient_id
    return has_id and not traits.compare(later.stated, rejected.stated).differences
