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
    """Refuse a part of a birth date that contradicts the record. It cannot be held, since it could not be applied."""
    partial = stated.partial_birth_date if isinstance(stated, Person) else ""
    if identity.contradiction(patient, {"birth_date": partial}):
        message = "It differs from the record with this patient ID. Send the whole date."
        raise Refusal(Code.DUPLICATE_KEY_IDENTIFIER, stated.places["birth_date"], message)


def differs_under_a_further_id(patient: Patient, stated: Stated) -> bool:
    """Return whether a trait is different, and the further IDs leave a doubt that even a plain correction is one."""
    if not isinstance(stated, Person):
        return False
    found = identity.compare(patient, stated.values)
    if not stated.chosen.is_first:
        return bool(found.differences)
    # Twins may share a family's insurance number, and then only their other IDs tell them apart.
    ours = set(patient.other_ids.split("\\")) - {""}
    has_other_ids = stated.chosen.may_be_foreign and bool(ours) and ours.isdisjoint(one.value for one in stated.listed)
    return has_other_ids and traits.DIFFERENT in (found.given, found.birth_date, found.sex)


def update(patient: Patient, stated: Stated, actor: Actor, is_identified: bool = False) -> Patient:
    """Apply what the message says of the patient. `is_identified` says that the record was a placeholder."""
    if not is_identified:
        check_birth_year(patient, stated)
        may_be_another = identity.may_be_another(patient, stated.values) and not corrections.is_empty(patient)
        if (may_be_another or differs_under_a_further_id(patient, stated)) and not _is_trusted(actor):
            raise held_update(patient, stated)
    given = dict(stated.values)
    if "name" in given and _is_poorer(given["name"], patient):
        del given["name"]
    with stated.blamed():
        return corrections.edit(patient, given, actor, is_same_person=is_identified)


def held_update(patient: Patient, stated: Stated) -> Held:
    message = "Held: this may be another person than the record's. Someone must decide in the archive."
    return Held(stated.places["patient_id"], message, patient.pk, stated.values, is_update=True)


def _is_poorer(name: str, patient: Patient) -> bool:
    """Whether it is the patient's name, but with characters lost."""
    found = identity.compare(patient, {"name": name})
    is_shorter = found.is_given_shortened and len(name) < len(patient.name)
    return not found.differences and (is_shorter or name.count("?") > patient.name.count("?"))


def _is_trusted(sender: Actor) -> bool:
    return Sender.objects.filter(application=sender.name, is_trusted=True).exists()
