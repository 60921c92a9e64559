"""The patient that a message names, and the ADT events that register, update and merge patients."""

from forum.access.audit import Actor
from forum.archive import corrections, entry, identity, merging
from forum.archive.models import Patient
from forum.imaging import names
from worklist import orders
from worklist.hl7 import reading
from worklist.hl7.errors import Code, Refusal
from worklist.hl7.message import NULL, Group, Segment
from worklist.hl7.reading import Stated
from worklist.models import Event

_SEXES = {"F": "F", "M": "M", "O": "O", "A": "O", "X": "O", "U": NULL, "N": NULL, NULL: NULL, "": ""}
_UPDATES = ("A08", "A31")
_CHECK_INS = ("A01", "A04")


def _identifiers(segment: Segment, field: int, name_field: int) -> Stated:
    stated = Stated(segment.at(field))
    if not (identifiers := segment.repeats(field)) or identifiers[0]() in ("", NULL):
        raise segment.refusal(Code.REQUIRED_FIELD_MISSING, field, "There is no patient ID.")
    first, *others = identifiers
    stated.take("patient_id", segment, field, first())
    stated.take("issuer", segment, field, (first(4) or first(4, 2)).replace(NULL, ""))
    stated.take("other_ids", segment, field, "\\".join(filter(None, (other() for other in others))))
    stated.take("name", segment, name_field, reading.patient_name(segment.repeats(name_field)))
    return stated


def read(group: Group) -> Stated:
    pid = group.only("PID")
    stated = _identifiers(pid, 3, 5)
    born = pid(7) if pid(7) in ("", NULL) else f"{reading.moment(pid(7), pid.at(7)):%Y%m%d}"
    stated.take("birth_date", pid, 7, born)
    if pid(8).upper() not in _SEXES:
        raise pid.refusal(Code.TABLE_VALUE_NOT_FOUND, 8, "It must be F, M, O, A, X, U or N.")
    stated.take("sex", pid, 8, _SEXES[pid(8).upper()])
    stated.take("ethnic_group", pid, 22)
    if (notes := group.notes_after("PID")) is not None:
        stated.take("comments", group.first("NTE"), 3, notes or NULL)
    with stated.blamed():
        stated.values = entry.patient_values(stated.values)
    return stated


def _holder(stated: Stated) -> Patient | None:
    with stated.blamed():
        return identity.look_up(**stated.only("patient_id", "issuer"))


def _survivor(stated: Stated) -> Patient | None:
    return identity.survivor(stated.only(*corrections.IDENTIFYING))


def _register(stated: Stated, actor: Actor) -> Patient:
    with stated.blamed():
        return corrections.register(stated.values, actor)


def _update(
    patient: Patient, stated: Stated, actor: Actor, is_identified: bool = False, is_correction: bool = True
) -> Patient:
    """`is_identified` says that the record was a placeholder, so that all of it may change."""
    name, born = stated.values.get("name"), stated.values.get("birth_date")
    shared = names.shared_parts(name, patient.name) if name and patient.name else 2
    is_born_otherwise = born and patient.birth_date not in ("", born)
    is_another = not shared and is_born_otherwise
    if not is_correction:
        # Relatives share a name, and an arrival is no statement that the record was wrong.
        is_another = (shared < 2 and is_born_otherwise) or (not shared and born != patient.birth_date)
    if is_another and not is_identified and (patient.studies.exists() or patient.expected_studies.exists()):
        message = "Here this ID belongs to someone with another name and birth date. Correct that record first."
        raise Refusal(Code.DUPLICATE_KEY_IDENTIFIER, stated.places["patient_id"], message)
    with stated.blamed():
        return corrections.edit(patient, stated.values, actor)


def find(stated: Stated) -> Patient | None:
    """For an order, which renames nobody: what it says of the patient must fit the record."""
    holder, survivor = _holder(stated), _survivor(stated)
    if not holder:
        return survivor
    if not (field := identity.contradiction(holder, stated.values)):
        return holder
    if survivor:
        return survivor
    message = "It differs from the archive's record for this patient ID. If that is wrong, send an A08 first."
    raise Refusal(Code.DUPLICATE_KEY_IDENTIFIER, stated.places[field], message)


def find_or_register(stated: Stated, actor: Actor) -> Patient:
    if not (patient := find(stated)):
        return _register(stated, actor)
    if patient.patient_id != stated.values["patient_id"]:
        return patient
    with stated.blamed():
        gaps = {field: value for field, value in stated.values.items() if value and not getattr(patient, field)}
        return corrections.edit(patient, gaps, actor) if gaps else patient


def admit(message: Group, actor: Actor) -> str:
    stated, event = read(message), message.first("MSH")(9, 2) or message.first("EVN")(1)
    holder, survivor = _holder(stated), _survivor(stated)
    if holder and (survivor in (None, holder) or not identity.contradiction(holder, stated.values)):
        patient, done = _update(holder, stated, actor, is_correction=event.upper() in _UPDATES), "Updated the patient."
    elif survivor:
        patient, done = survivor, "The ID is retired, and leads to its successor."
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
            orders.place_automatic(patient, Event.CHECKED_IN, actor)
    return done


def merge(message: Group, actor: Actor) -> str:
    message.required("PID")
    return " ".join([_succeed(group, actor, may_merge=True) for group in message.split_at("PID")])


def change_id(message: Group, actor: Actor) -> str:
    return _succeed(message, actor, may_merge=False)


def _succeed(group: Group, actor: Actor, may_merge: bool) -> str:
    stated, mrg = read(group), group.only("MRG")
    prior = _identifiers(mrg, 1, 7)
    source, target = _holder(prior), _holder(stated)
    if not source:
        retired = target and target.former_identities.filter(patient_id=prior.values["patient_id"]).exists()
        if not target or not retired:
            raise mrg.refusal(Code.UNKNOWN_KEY_IDENTIFIER, 1, "No patient has this ID.")
        _update(target, stated, actor)
        return "The ID was already retired."
    if source.name and prior.values.get("name") and not names.shared_parts(source.name, prior.values["name"]):
        raise mrg.refusal(Code.DUPLICATE_KEY_IDENTIFIER, 7, "Here the prior ID belongs to someone with another name.")
    if not target or target == source:
        _update(source, stated, actor, is_identified=may_merge)
        return "Changed the patient's ID."
    if not may_merge:
        raise Refusal(
            Code.DUPLICATE_KEY_IDENTIFIER, stated.places["patient_id"], "Another patient has it. Merge by A40."
        )
    target = _update(target, stated, actor)
    with prior.blamed():
        merging.merge(source, target, actor)
    return "Merged two patients."
