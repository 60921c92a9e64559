"""The record of an order's patient, and the ADT events that register, update and merge patients."""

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


def _named(stated: Stated) -> Patient | None:
    with stated.blamed():
        return identity.named_by(stated.only(*identity.IDENTIFYING))


def _register(stated: Stated, actor: Actor) -> Patient:
    with stated.blamed():
        return corrections.register(stated.values, actor)


def find(stated: Stated) -> Patient | None:
    """Return the patient of an order. An order renames nobody, and is held if it may be another person's."""
    patient = _named(stated)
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
    if not (patient := find(stated)):
        return _register(stated, actor)
    if patient.patient_id != stated.values["patient_id"] or identity.contradiction(patient, stated.values):
        return patient
    with stated.blamed():
        gaps = {field: value for field, value in stated.values.items() if value and not getattr(patient, field)}
        return corrections.edit(patient, gaps, actor) if gaps else patient


def admit(message: Group, actor: Actor) -> str:
    stated, event = read(message), message.first("MSH")(9, 2) or message.first("EVN")(1)
    if message.first("MRG"):
        message.first("MRG").warn(0, "This event merges nobody, so it was left out. Send an A40 or an A47.")
    patient = _named(stated)
    if patient and identity.has_id(patient, stated.only("patient_id", "issuer")):
        patient, done = updates.update(patient, stated, actor), "Updated the patient."
    elif patient:
        done = "The ID is retired, and leads to its successor."
        changed = (
            f for f, value in stated.values.items() if f not in corrections.IDENTIFYING and value != getattr(patient, f)
        )
        if event.upper() not in _CHECK_INS and (field := next(changed, None)):
            raise Refusal(
                Code.UNKNOWN_KEY_IDENTIFIER, stated.places[field], "The patient ID is retired. Use its successor."
            )
    else:
        patient, done = _register(stated, actor), "Registered the patient."
        if event.upper() not in _UPDATES:
            orders.place_automatic(patient, Event.REGISTERED, actor)
    if event.upper() in _CHECK_INS:
        with stated.blamed():
            orders.place_automatic(patient, Event.CHECKED_IN, actor, stated.values)
    return done


def merge(message: Group, actor: Actor) -> str:
    return merges.apply(message, actor, may_merge=True)


def change_id(message: Group, actor: Actor) -> str:
    return merges.apply(message, actor, may_merge=False)
