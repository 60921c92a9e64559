"""Handles the ADT events that merge two patients or change a patient's ID.

`person` is the patient as PID describes them, and `prior` as MRG does. The source is the record that has the prior ID,
and the target is the record that it is merged into. A lead is an ID with the record that it leads to.
"""

from collections.abc import Iterator
from dataclasses import replace

from forum.access.audit import Actor
from forum.archive import identity
from forum.archive.identity import merging, traits
from forum.archive.models import Patient
from worklist.hl7 import identifiers, updates
from worklist.hl7.errors import Code
from worklist.hl7.identifiers import Identifier
from worklist.hl7.message import Group
from worklist.hl7.models import Stranger
from worklist.hl7.people import Person

MAX_PAIRS = 200

_Lead = tuple[Identifier, Patient]


def apply(message: Group, actor: Actor, may_merge: bool) -> str:
    """Give each prior patient (MRG) the ID in its PID segment, and return what was done, for the log.

    If another record has that ID already, the two are merged if `may_merge`, and otherwise the message is refused.
    """
    return " ".join([_apply_pair(person, prior, actor, may_merge) for person, prior in _pairs(message)])


def _pairs(message: Group) -> Iterator[tuple[Person, Person]]:
    """Yield the patient (PID) and the prior patient for each MRG segment."""
    header = message.first("MSH")
    mrg_segments = message.all("MRG")
    message.required("PID")
    if len(mrg_segments) > MAX_PAIRS:
        raise mrg_segments[MAX_PAIRS].refusal(Code.SEGMENT_SEQUENCE_ERROR, 0, f"There are more than {MAX_PAIRS}.")
    groups = list(message.split_at("PID"))
    if len(groups) == 1:
        # With a single patient, MRG may also come before PID.
        groups = [message]
    elif sum(len(group.all("MRG")) for group in groups) < len(mrg_segments):
        raise mrg_segments[0].refusal(Code.SEGMENT_SEQUENCE_ERROR, 0, "It must follow its PID segment.")
    for group in groups:
        group.required("MRG")
        for mrg in group.all("MRG"):
            yield Person(group, group.first("PID"), header), Person(group, mrg, header)


def _is_about_other_ids(person: Person, prior: Person) -> bool:
    """Return whether the prior IDs are external or alternate ones, of a sender that keeps its own apart from them."""
    kinds = {identifier.kind for identifier in prior.listed}
    own = {identifier.value for identifier in person.listed if identifier.kind == identifiers.OWN}
    others = {identifier.value for identifier in person.listed if identifier.kind in kinds}
    return identifiers.OWN not in kinds and bool(own) and bool(others - own)


def _holder(identifier: Identifier, person: Person, prior: Person, may_merge: bool) -> Patient | None:
    """Return the record whose present ID is this prior ID, unless the two may be equal only by chance."""
    known_traits = prior.traits if "name" in prior.values else person.traits
    if not identifier.is_first:
        patient = identifiers.record_of(identifier, known_traits)
        return patient if patient and identity.has_id(patient, identifier.values) else None
    # Where the prior ID fits two people and MRG has no name, PID may tell which of them gets the new ID.
    stated = prior if "name" in prior.values or may_merge else person
    with prior.blamed():
        patient = identity.look_up(identifier.value, identifier.issuer, stated.values)
    return None if patient and identifiers.may_fit_by_chance(identifier, patient, known_traits) else patient


def _source(person: Person, prior: Person, may_merge: bool) -> _Lead | None:
    """Return the prior ID that names a record, with that record.

    An ID that PID lists too counts only if no other leads anywhere.
    """
    listed = prior.listed
    if _is_about_other_ids(person, prior):
        # Such a number may be some other patient's own ID by chance.
        listed = [replace(identifier, is_first=False) for identifier in listed]
    leads = []
    for identifier in listed:
        patient = _holder(identifier, person, prior, may_merge)
        if patient:
            leads.append((identifier, patient))
    staying = {identifier.key for identifier in person.listed}
    given_up = [(identifier, patient) for identifier, patient in leads if identifier.key not in staying]
    return identifiers.single(given_up or leads)


def _successor(old: Identifier, source: Patient, person: Person) -> Identifier:
    """Return the ID in PID that takes an old one's place.

    It comes from the old ID's issuer, or else from the record's. Among several, one of the same kind (own, external or
    alternate) is preferred. If neither issuer has an ID in PID, the first ID is taken.
    """
    same_issuer = [new for new in person.listed if new.issuer == old.issuer]
    if not same_issuer:
        same_issuer = [new for new in person.listed if new.issuer == source.issuer]
    if not same_issuer:
        return person.listed[0]
    return min(same_issuer, key=lambda new: (new.kind != old.kind, new.is_of_a_record != old.is_of_a_record))


def _present_leads(listed: list[Identifier], person: Person) -> list[_Lead]:
    """Return each of the IDs that is a record's present ID, and not a retired one, with that record."""
    leads = identifiers.leading(listed, person.traits)
    return [(identifier, patient) for identifier, patient in leads if identity.has_id(patient, identifier.values)]


def _choose_id_and_target(person: Person, old: Identifier, source: Patient) -> Patient | None:
    """Make `person` go by their new ID, and return the record other than `source` that PID names, if there is one."""
    new = replace(_successor(old, source, person), is_first=True)
    person.go_by(new)
    with person.blamed():
        holder = identity.look_up(new.value, new.issuer, person.values)
    # PID's first ID gets no more credit than any other here, since the authority has chosen among them.
    others = [replace(identifier, is_first=False) for identifier in person.listed if identifier.key != new.key]
    leads = [(new, holder)] if holder else []
    leads += _present_leads(others, person)
    # PID may go on listing the prior ID. Only if it lists it first does the prior record count as the one that stays.
    if holder != source or old.key != person.listed[0].key:
        leads = [(identifier, patient) for identifier, patient in leads if patient != source]
    lead = identifiers.single(leads)
    if not lead:
        return None
    target_id, target = lead
    if target == source:
        return None
    person.go_by(target_id)
    return target


def _has_another_name(patient: Patient, prior: Person) -> bool:
    """Return whether the prior name in MRG-7 is someone else's than this patient's."""
    comparison = identity.compare(patient, prior.only("name"))
    # MRG has no birth date, so it is taken as equal, and the name is judged by itself.
    return not replace(comparison, birth_date=traits.EQUAL).is_plain


def _was_rejected(person: Person, patient: Patient) -> bool:
    """Return whether staff have already decided that someone with this person's traits is not this patient."""
    strangers = Stranger.objects.filter(patient_key=patient.pk).values_list("stated", flat=True)
    is_a_stranger = any(traits.compare(stranger, person.values).is_confirmed for stranger in strangers)
    return is_a_stranger and identity.may_be_another(patient, person.values)


def _apply_pair(person: Person, prior: Person, actor: Actor, may_merge: bool) -> str:
    """Apply one PID and MRG pair: change the prior record's ID, or merge it. Return a sentence for the log."""
    lead = _source(person, prior, may_merge)
    if not lead:
        return _apply_without_source(person, prior, actor, may_merge)
    old, source = lead
    if _has_another_name(source, prior):
        message = "Here the prior ID belongs to someone with another name."
        raise old.segment.refusal(Code.DUPLICATE_KEY_IDENTIFIER, 7, message)
    target = _choose_id_and_target(person, old, source)
    if _was_rejected(person, source):
        # The EMR is giving the stranger an ID of their own, and this record must not go along.
        raise updates.held_update(source, person)
    if not target:
        keeps_id = identity.has_id(source, person.chosen.values)
        updates.update(source, person, actor, is_identified=may_merge and old.is_first and not keeps_id)
        return "Updated the patient." if keeps_id else "Changed the patient's ID."
    if not may_merge:
        raise person.chosen.refusal(Code.DUPLICATE_KEY_IDENTIFIER, "Another patient has it. Merge by A40.")
    target = updates.update(target, person, actor)
    with prior.blamed():
        merging.merge(source, target, actor)
    return "Merged two patients."


def _apply_without_source(person: Person, prior: Person, actor: Actor, may_merge: bool) -> str:
    """Apply a pair whose prior ID no record has, and return a sentence for the log.

    The patient in PID is updated if the prior ID is retired already, or was never the one that their record goes by.
    Otherwise the message is refused.
    """
    lead = identifiers.single(_present_leads(person.listed, person))
    if lead:
        chosen, patient = lead
        prior_ids = {identifier.value for identifier in prior.listed}
        is_retired = patient.former_identities.filter(patient_id__in=prior_ids).exists()
        is_other_id = bool(prior_ids & set(patient.other_ids.split("\\")))
        if is_retired or is_other_id or (not may_merge and _is_about_other_ids(person, prior)):
            person.go_by(chosen)
            updates.update(patient, person, actor)
            return "The ID was already retired." if is_retired else "Updated the patient, whose own ID stays."
    first = prior.listed[0]
    if first.may_be_foreign and identity.sharing_id(first.value, first.issuer):
        message = "It fits a record without an issuer, but the name does not. Send that record's name in MRG-7."
        raise first.refusal(Code.DUPLICATE_KEY_IDENTIFIER, message)
    raise prior.chosen.refusal(Code.UNKNOWN_KEY_IDENTIFIER, "No patient has this ID.")
