"""Applies what a message says of a known patient, unless it may be about someone else."""

from forum.access.audit import Actor
from forum.archive import identity
from forum.archive.identity import corrections, traits
from forum.archive.models import Patient
from worklist.hl7.datatypes import Stated
from worklist.hl7.errors import Code, Held, Refusal
from worklist.hl7.models import Sender
from worklist.hl7.people import Person


def check_birth_year(patient: Patient, stated: Stated) -> None:
    """Refuse the message if it has only a birth year, or a year and a month, and that contradicts the record.

    Such a message cannot be held, since a partial date could not be applied.
    """
    partial = stated.partial_birth_date if isinstance(stated, Person) else ""
    if identity.contradiction(patient, {"birth_date": partial}):
        message = "It differs from the record with this patient ID. Send the whole date."
        raise Refusal(Code.DUPLICATE_KEY_IDENTIFIER, stated.places["birth_date"], message)


def differs_under_a_further_id(patient: Patient, stated: Stated) -> bool:
    """Return whether a trait differs from the record's while the message's IDs leave a doubt that it is this patient.

    Even a plain correction is then not trusted. There is a doubt if only a further ID led to the record, or if the
    first may be another authority's and the message lists none of the record's other IDs.
    """
    if not isinstance(stated, Person):
        return False
    comparison = identity.compare(patient, stated.values)
    if not stated.chosen.is_first:
        return bool(comparison.differences)
    # Twins may share a family's insurance number, and then only their other IDs tell them apart.
    recorded_ids = set(patient.other_ids.split("\\")) - {""}
    if not stated.chosen.may_be_foreign or not recorded_ids:
        return False
    if any(identifier.value in recorded_ids for identifier in stated.listed):
        return False
    return traits.DIFFERENT in (comparison.given, comparison.birth_date, comparison.sex)


def update(patient: Patient, stated: Stated, actor: Actor, is_identified: bool = False) -> Patient:
    """Apply what the message says of the patient, and return the record. Raise `Held` if it may be someone else.

    `is_identified` says that the record was a placeholder, whose patient the message identifies, so nothing is held.
    """
    if not is_identified:
        check_birth_year(patient, stated)
        may_be_another = identity.may_be_another(patient, stated.values) and not corrections.is_empty(patient)
        if (may_be_another or differs_under_a_further_id(patient, stated)) and not _is_trusted(actor):
            raise held_update(patient, stated)
    given = dict(stated.values)
    if "name" in given and _is_degraded_name(given["name"], patient):
        del given["name"]
    with stated.blamed():
        return corrections.edit(patient, given, actor, is_same_person=is_identified)


def held_update(patient: Patient, stated: Stated) -> Held:
    """Return the `Held` to raise for an update that may be about another person than this patient."""
    message = "Held: this may be another person than the record's. Someone must decide in the archive."
    return Held(stated.places["patient_id"], message, patient.pk, stated.values, is_update=True)


def _is_degraded_name(name: str, patient: Patient) -> bool:
    """Return whether this is the patient's own name with characters lost: shortened, or with question marks."""
    comparison = identity.compare(patient, {"name": name})
    is_shorter = comparison.is_given_shortened and len(name) < len(patient.name)
    return not comparison.differences and (is_shorter or name.count("?") > patient.name.count("?"))


def _is_trusted(sender: Actor) -> bool:
    return Sender.objects.filter(application=sender.name, is_trusted=True).exists()
