"""The patient that a message names, and the ADT events that register, update and merge patients."""

from dataclasses import replace

from forum.access.audit import Actor
from forum.archive import corrections, entry, identity, merging, traits
from forum.archive.indexing import Fields
from forum.archive.models import Patient
from worklist import orders
from worklist.hl7 import reading
from worklist.hl7.errors import Code, Held, Refusal
from worklist.hl7.message import NULL, Group, Segment
from worklist.hl7.models import Sender, Stranger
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


def everyone_in(message: Group) -> list[Fields]:
    """Return the ID and traits of each patient whom a message names, in PID and then in MRG."""
    # Only a merge may name several.
    groups = message.split_at("PID") if message.first("MRG") or not message.first("PID") else [message]
    present = [read(group) for group in groups]
    prior = [_identifiers(mrg, 1, 7) for mrg in message.all("MRG")]
    return [stated.only(*identity.IDENTIFYING) for stated in (*present, *prior)]


def _holder(stated: Stated) -> Patient | None:
    with stated.blamed():
        return identity.look_up(**stated.only("patient_id", "issuer"), stated=stated.values)


def _named(stated: Stated) -> Patient | None:
    with stated.blamed():
        return identity.named_by(stated.only(*identity.IDENTIFYING))


def _register(stated: Stated, actor: Actor) -> Patient:
    with stated.blamed():
        return corrections.register(stated.values, actor)


def _update(patient: Patient, stated: Stated, actor: Actor, is_identified: bool = False) -> Patient:
    """Apply what the message says of the patient. `is_identified` says that the record was a placeholder."""
    is_in_doubt = not is_identified and identity.may_be_another(patient, stated.values)
    if is_in_doubt and not corrections.is_empty(patient) and not _is_trusted(actor):
        raise _held_update(patient, stated)
    given = dict(stated.values)
    if "name" in given and _is_poorer(given["name"], patient):
        del given["name"]
    with stated.blamed():
        return corrections.edit(patient, given, actor, is_same_person=is_identified)


def _held_update(patient: Patient, stated: Stated) -> Held:
    message = "Held: this may be another person than the record's. Someone must decide in the archive."
    return Held(stated.places["patient_id"], message, patient.pk, stated.values, is_update=True)


def _is_poorer(name: str, patient: Patient) -> bool:
    """Whether it is the patient's name, but with characters lost."""
    found = identity.compare(patient, {"name": name})
    is_shorter = found.is_given_shortened and len(name) < len(patient.name)
    return not found.differences and (is_shorter or name.count("?") > patient.name.count("?"))


def _was_rejected(stated: Stated, patient: Patient) -> bool:
    """Whether a person has said that someone with these traits is not this patient."""
    strangers = Stranger.objects.filter(patient_key=patient.pk).values_list("stated", flat=True)
    is_a_stranger = any(traits.compare(stranger, stated.values).is_confirmed for stranger in strangers)
    return is_a_stranger and identity.may_be_another(patient, stated.values)


def _is_trusted(sender: Actor) -> bool:
    return Sender.objects.filter(application=sender.name, is_trusted=True).exists()


def find(stated: Stated) -> Patient | None:
    """Return the patient of an order. An order renames nobody, and is held if it may be another person's."""
    patient = _named(stated)
    given = {field: value for field, value in stated.values.items() if value}
    if not patient or identity.is_or_was(patient, stated.only(*identity.IDENTIFYING)):
        return patient
    if identity.may_be_another(patient, given):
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
    patient = _named(stated)
    if patient and identity.has_id(patient, stated.only("patient_id", "issuer")):
        patient, done = _update(patient, stated, actor), "Updated the patient."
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
    message.required("PID")
    return " ".join([_succeed(group, actor, may_merge=True) for group in message.split_at("PID")])


def change_id(message: Group, actor: Actor) -> str:
    return _succeed(message, actor, may_merge=False)


def _holder_with_traits(prior: Stated, stated: Stated) -> Patient | None:
    with prior.blamed():
        return identity.look_up(**prior.only("patient_id", "issuer"), stated=stated.values)


def _has_another_name(patient: Patient, prior: Stated) -> bool:
    """Whether MRG-7 names someone else. It comes without a birth date, so the name is judged by itself."""
    return not replace(identity.compare(patient, prior.only("name")), birth_date=traits.EQUAL).is_plain


def _succeed(group: Group, actor: Actor, may_merge: bool) -> str:
    stated, mrg = read(group), group.only("MRG")
    prior = _identifiers(mrg, 1, 7)
    # Where the prior ID fits two people and MRG has no name, PID may tell which of them gets the new ID.
    source = _holder(prior) if "name" in prior.values or may_merge else _holder_with_traits(prior, stated)
    target = _holder(stated)
    if not source:
        retired = target and target.former_identities.filter(patient_id=prior.values["patient_id"]).exists()
        if not target or not retired:
            raise mrg.refusal(Code.UNKNOWN_KEY_IDENTIFIER, 1, "No patient has this ID.")
        _update(target, stated, actor)
        return "The ID was already retired."
    if _has_another_name(source, prior):
        raise mrg.refusal(Code.DUPLICATE_KEY_IDENTIFIER, 7, "Here the prior ID belongs to someone with another name.")
    if _was_rejected(stated, source):
        # The EMR is giving the stranger an ID of their own, and this record must not go along.
        raise _held_update(source, stated)
    if not target or target == source:
        _update(source, stated, actor, is_identified=may_merge and not target)
        return "Changed the patient's ID."
    if not may_merge:
        raise Refusal(
            Code.DUPLICATE_KEY_IDENTIFIER, stated.places["patient_id"], "Another patient has it. Merge by A40."
        )
    target = _update(target, stated, actor)
    with prior.blamed():
        merging.merge(source, target, actor)
    return "Merged two patients."
