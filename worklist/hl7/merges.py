"""The ADT events that merge two patients or change a patient's ID."""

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


def apply(message: Group, actor: Actor, may_merge: bool) -> str:
    """Give each prior patient the ID of its PID segment. If a record has that ID already, `may_merge` joins the two."""
    return " ".join([_succeed(person, prior, actor, may_merge) for person, prior in _pairs(message)])


def _pairs(message: Group) -> Iterator[tuple[Person, Person]]:
    """Yield each MRG segment's prior patient, after the patient of the PID segment before it."""
    header, merges = message.first("MSH"), message.all("MRG")
    message.required("PID")
    if len(merges) > MAX_PAIRS:
        raise merges[MAX_PAIRS].refusal(Code.SEGMENT_SEQUENCE_ERROR, 0, f"There are more than {MAX_PAIRS}.")
    groups = list(message.split_at("PID"))
    if len(groups) == 1:
        groups = [message]
    elif sum(len(group.all("MRG")) for group in groups) < len(merges):
        raise merges[0].refusal(Code.SEGMENT_SEQUENCE_ERROR, 0, "It must follow its PID segment.")
    for group in groups:
        group.required("MRG")
        for mrg in group.all("MRG"):
            yield Person(group, group.first("PID"), header), Person(group, mrg, header)


def _is_about_other_ids(person: Person, prior: Person) -> bool:
    """Return whether the prior IDs are external or alternate ones, of a sender that keeps its own apart from them."""
    kinds = {one.kind for one in prior.listed}
    own = {one.value for one in person.listed if one.kind == identifiers.OWN}
    others = {one.value for one in person.listed if one.kind in kinds}
    return identifiers.OWN not in kinds and bool(own) and bool(others - own)


def _holder(one: Identifier, person: Person, prior: Person, may_merge: bool) -> Patient | None:
    """Return the record that has a prior ID now."""
    known_traits = prior.traits if "name" in prior.values else person.traits
    if not one.is_first:
        patient = identifiers.record_of(one, known_traits)
        return patient if patient and identity.has_id(patient, one.values) else None
    # Where the prior ID fits two people and MRG has no name, PID may tell which of them gets the new ID.
    stated = prior if "name" in prior.values or may_merge else person
    with prior.blamed():
        patient = identity.look_up(one.value, one.issuer, stated.values)
    return None if patient and identifiers.may_fit_by_chance(one, patient, known_traits) else patient


def _source(person: Person, prior: Person, may_merge: bool) -> tuple[Identifier, Patient] | None:
    """Return the record that the prior IDs name. An ID that PID lists too counts only if no other leads anywhere."""
    listed = prior.listed
    if _is_about_other_ids(person, prior):
        # Such a number may be some other patient's own ID by chance.
        listed = [replace(one, is_first=False) for one in listed]
    found = [(one, _holder(one, person, prior, may_merge)) for one in listed]
    leads = [(one, patient) for one, patient in found if patient]
    staying = {one.key for one in person.listed}
    return identifiers.single([lead for lead in leads if lead[0].key not in staying] or leads)


def _successor(old: Identifier, source: Patient, person: Person) -> Identifier:
    """Return the ID that takes an old one's place: the first from the same authority, if PID has one."""
    same_issuer = [one for one in person.listed if one.issuer == old.issuer]
    same_issuer = same_issuer or [one for one in person.listed if one.issuer == source.issuer]
    if not same_issuer:
        return person.listed[0]
    return min(same_issuer, key=lambda one: (one.kind != old.kind, one.is_of_a_record != old.is_of_a_record))


def _target(person: Person, old: Identifier, source: Patient) -> Patient | None:
    """Choose the patient's new ID, and return the record other than `source` that PID names, if there is one."""
    new = replace(_successor(old, source, person), is_first=True)
    person.go_by(new)
    with person.blamed():
        holder = identity.look_up(new.value, new.issuer, person.values)
    # PID's first ID gets no more credit than any other here, since the authority has chosen among them.
    others = [replace(one, is_first=False) for one in person.listed if one.key != new.key]
    leads = [(new, holder)] if holder else []
    leads += [lead for lead in identifiers.leading(others, person.traits) if identity.has_id(lead[1], lead[0].values)]
    # PID may go on listing the prior ID. Only if it lists it first does the prior record count as the one that stays.
    if holder != source or old.key != person.listed[0].key:
        leads = [lead for lead in leads if lead[1] != source]
    lead = identifiers.single(leads)
    if not lead or lead[1] == source:
        return None
    person.go_by(lead[0])
    return lead[1]


def _has_another_name(patient: Patient, prior: Person) -> bool:
    """Whether MRG-7 names someone else. It comes without a birth date, so the name is judged by itself."""
    return not replace(identity.compare(patient, prior.only("name")), birth_date=traits.EQUAL).is_plain


def _was_rejected(person: Person, patient: Patient) -> bool:
    """Whether a person has said that someone with these traits is not this patient."""
    strangers = Stranger.objects.filter(patient_key=patient.pk).values_list("stated", flat=True)
    is_a_stranger = any(traits.compare(stranger, person.values).is_confirmed for stranger in strangers)
    return is_a_stranger and identity.may_be_another(patient, person.values)


def _succeed(person: Person, prior: Person, actor: Actor, may_merge: bool) -> str:
    if not (lead := _source(person, prior, may_merge)):
        return _without_a_source(person, prior, actor, may_merge)
    old, source = lead
    if _has_another_name(source, prior):
        message = "Here the prior ID belongs to someone with another name."
        raise old.segment.refusal(Code.DUPLICATE_KEY_IDENTIFIER, 7, message)
    target = _target(person, old, source)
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


def _without_a_source(person: Person, prior: Person, actor: Actor, may_merge: bool) -> str:
    """Update the patient if the prior ID is retired already, or was never the one that the record goes by."""
    leads = identifiers.leading(person.listed, person.traits)
    lead = identifiers.single([lead for lead in leads if identity.has_id(lead[1], lead[0].values)])
    if lead:
        chosen, patient = lead
        prior_ids = {one.value for one in prior.listed}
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
