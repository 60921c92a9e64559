"""Finds the record of an order's patient, and handles the ADT events that register, update and merge patients."""

from forum.access.audit import Actor
from forum.archive import identity
from forum.archive.identity import corrections
from forum.archive.models import Patient
from worklist import orders
from worklist.hl7 import merges, updates
from worklist.hl7.datatypes import Stated
from worklist.hl7.errors import Code, Held, Refusal
from worklist.hl7.message import Group
from worklist.hl7.people import everyone_in as everyone_in
from worklist.hl7.people import read as read
from worklist.models import Event

_UPDATES = ("A08", "A31")
_CHECK_INS = ("A01", "A04")


def _record_named_by(stated: Stated) -> Patient | None:
    """Return the record that the stated ID leads to, as a present or a former identity."""
    with stated.blamed():
        return identity.named_by(stated.only(*identity.IDENTIFYING))


def _register(stated: Stated, actor: Actor) -> Patient:
    with stated.blamed():
        return corrections.register(stated.values, actor)


def find(stated: Stated) -> Patient | None:
    """Return the record of an order's or an appointment's patient, or None if there is none. Change nothing.

    An order renames nobody. Raise `Held` if it may be about another person than the record with its ID.
    """
    patient = _record_named_by(stated)
    given = {field: value for field, value in stated.values.items() if value}
    if patient:
        updates.check_birth_year(patient, stated)
    if not patient or identity.is_or_was(patient, stated.only(*identity.IDENTIFYING)):
        return patient
    if identity.may_be_another(patient, given) or updates.differs_under_a_further_id(patient, stated):
        location = stated.places[identity.contradiction(patient, given) or "patient_id"]
        message = "Held: it differs from the record with this patient ID. Someone must decide in the archive."
        raise Held(location, message, patient.pk, given, is_update=False)
    return patient


def find_or_register(stated: Stated, actor: Actor) -> Patient:
    """Return the record of an order's patient, and register one if there is none.

    The record's empty fields are filled from the message, if that has its present ID and contradicts it in nothing.
    """
    patient = find(stated)
    if not patient:
        return _register(stated, actor)
    if patient.patient_id != stated.values["patient_id"] or identity.contradiction(patient, stated.values):
        return patient
    with stated.blamed():
        gaps = {field: value for field, value in stated.values.items() if value and not getattr(patient, field)}
        return corrections.edit(patient, gaps, actor) if gaps else patient


def admit(message: Group, actor: Actor) -> str:
    """Register or update the patient of an ADT message, and place any automatic orders. Return a sentence to log."""
    stated = read(message)
    event = (message.first("MSH")(9, 2) or message.first("EVN")(1)).upper()
    if message.first("MRG"):
        message.first("MRG").warn(0, "This event merges nobody, so it was left out. Send an A40 or an A47.")
    patient = _record_named_by(stated)
    if not patient:
        patient = _register(stated, actor)
        summary = "Registered the patient."
        if event not in _UPDATES:
            orders.place_automatic(patient, Event.REGISTERED, actor)
    elif identity.has_id(patient, stated.only("patient_id", "issuer")):
        patient = updates.update(patient, stated, actor)
        summary = "Updated the patient."
    else:
        summary = "The ID is retired, and leads to its successor."
        if event not in _CHECK_INS:
            _refuse_changes_under_retired_id(patient, stated)
    if event in _CHECK_INS:
        with stated.blamed():
            orders.place_automatic(patient, Event.CHECKED_IN, actor, stated.values)
    return summary


def _refuse_changes_under_retired_id(patient: Patient, stated: Stated) -> None:
    """Raise `Refusal` if the message differs from the record in a field that does not identify the patient."""
    for field, value in stated.values.items():
        if field not in corrections.IDENTIFYING and value != getattr(patient, field):
            reason = "The patient ID is retired. Use its successor."
            raise Refusal(Code.UNKNOWN_KEY_IDENTIFIER, stated.places[field], reason)


def merge(message: Group, actor: Actor) -> str:
    """Handle a merge event such as A40: the record in MRG joins the one in PID, or takes its ID if there is none."""
    return merges.apply(message, actor, may_merge=True)


def change_id(message: Group, actor: Actor) -> str:
    """Handle A46 or A47: the record in MRG takes the ID in PID, unless another patient has that."""
    return merges.apply(message, actor, may_merge=False)
