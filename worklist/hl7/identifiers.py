"""Reads the patient IDs that a PID or MRG segment lists, and finds the records that they lead to."""

from dataclasses import dataclass, replace

from forum.archive import identity
from forum.archive.errors import AmbiguousPatient
from forum.archive.indexing import Fields
from forum.archive.models import Patient
from worklist.hl7.errors import Code, Refusal
from worklist.hl7.message import NULL, Segment
from worklist.hl7.models import Sender

# The fields for the patient's own, the external and the alternate ID. The three kinds below are indexes into them.
FIELDS = {"PID": (3, 2, 4), "MRG": (1, 4, 2)}
OWN, EXTERNAL, ALTERNATE = range(3)
# The types of HL7 table 0203 that a record's number has. An account's or a visit's may be equal to it by chance.
_RECORD_TYPES = ("", "MR", "MRN", "MRT", "PI", "PT", "PN", "PE")


@dataclass(frozen=True)
class Identifier:
    """One patient ID in a PID or MRG segment, with its issuer and what tells how far it can be trusted."""

    value: str
    issuer: str
    # The authority's name and its universal ID, in capitals.
    authorities: tuple[str, str]
    # Whether its type is one that a patient record's number has, unlike an account's or a visit's.
    is_of_a_record: bool
    # OWN, EXTERNAL or ALTERNATE.
    kind: int
    segment: Segment
    # Only the first ID of a list may match a record when one of the two lacks an issuer.
    is_first: bool = False
    # Whether the sender has shown that another authority than this one may be the clinic's.
    may_be_foreign: bool = False
    # Whether its type says that it is a medical record number.
    is_medical_record: bool = False

    @property
    def field(self) -> int:
        """The number of the segment's field that lists this ID."""
        return FIELDS[self.segment.name][self.kind]

    @property
    def key(self) -> tuple[str, str]:
        """The ID and its issuer, by which two identifiers are compared."""
        return self.value, self.issuer

    @property
    def values(self) -> Fields:
        """The ID and its issuer, under the names of the patient's fields."""
        return {"patient_id": self.value, "issuer": self.issuer}

    def refusal(self, code: Code, message: str) -> Refusal:
        """Return a `Refusal` that points at this ID's field, for the caller to raise."""
        return self.segment.refusal(code, self.field, message)


def preferred_authority(header: Segment) -> str:
    """Return the authority of our own patient IDs that is set up for the message's sender, in capitals, if any."""
    sender = Sender.objects.filter(application=header(3)).first()
    return sender.authority.upper() if sender else ""


def listed_in(segment: Segment, header: Segment) -> list[Identifier]:
    """Return the patient IDs in a PID or MRG segment. Refuse the message if there is none.

    Those of the sender's preferred authority come first, then the patient's own.
    """
    listed = _read_identifiers(segment)
    if not listed:
        raise segment.refusal(Code.REQUIRED_FIELD_MISSING, FIELDS[segment.name][OWN], "There is no patient ID.")
    authority = preferred_authority(header) if len(listed) > 1 or segment.name == "MRG" else ""
    if authority:
        listed.sort(key=lambda identifier: _rank(identifier, authority))
    first, *further = listed
    has_rival = any(_is_rival(identifier, first) for identifier in listed)
    may_be_foreign = authority not in first.authorities if authority else has_rival
    return [replace(first, is_first=True, may_be_foreign=bool(first.issuer) and may_be_foreign), *further]


def _read_identifiers(segment: Segment) -> list[Identifier]:
    """Return the IDs in the order in which they were sent: the own, the external, and the alternate ones."""
    listed = []
    for kind, field in enumerate(FIELDS[segment.name]):
        for repeat in segment.repeats(field):
            value = repeat(1)
            if value in ("", NULL):
                continue
            authority_name = repeat(4)
            universal_id = repeat(4, 2)
            id_type = repeat(5).upper()
            identifier = Identifier(
                value=value,
                issuer=(authority_name or universal_id).replace(NULL, ""),
                authorities=(authority_name.upper(), universal_id.upper()),
                is_of_a_record=id_type in _RECORD_TYPES,
                kind=kind,
                segment=segment,
                is_medical_record=id_type in ("MR", "MRN"),
            )
            listed.append(identifier)
    return listed


def _rank(identifier: Identifier, authority: str) -> int:
    """Return an ID's place in the order: the authority's record numbers, then its other IDs, then all the rest."""
    if authority not in identifier.authorities:
        return 2
    return 0 if identifier.is_of_a_record else 1


def _is_rival(further: Identifier, first: Identifier) -> bool:
    """Return whether a further ID may be the clinic's own number rather than the first."""
    is_another = further.issuer not in ("", first.issuer) and further.value != first.value
    return is_another and further.is_of_a_record and (further.is_medical_record or not first.is_medical_record)


def may_fit_by_chance(one: Identifier, patient: Patient, traits: Fields) -> bool:
    """Return whether an ID may be another authority's, and equal this record's only by chance.

    That can be so if the record has no issuer, and the name and the birth date do not bear the match out.
    """
    if not one.may_be_foreign or patient.issuer or not (patient.name or patient.birth_date):
        return False
    comparison = identity.compare(patient, traits)
    return not (comparison.has_evidence and comparison.is_plain)


def record_of(one: Identifier, traits: Fields) -> Patient | None:
    """Return the record that has this ID or once had it, if the match can be trusted.

    The traits (name, birth date and sex) may yet contradict the record. Refuse the message if a trusted ID fits several
    people, or may fit by chance and the traits do not settle it.
    """
    stated = dict.fromkeys(identity.IDENTIFYING, "") | traits | one.values
    # Without an authority, or of another type, it may be any number, and only the traits can show whose it is.
    is_certain = one.is_first or (bool(one.issuer) and one.is_of_a_record)
    try:
        patient = identity.named_by(stated)
    except AmbiguousPatient as error:
        sharing = identity.sharing_id(one.value, one.issuer)
        if one.is_first or (is_certain and any(other.issuer == one.issuer for other in sharing)):
            raise one.refusal(Code.DUPLICATE_KEY_IDENTIFIER, str(error)) from None
        return None
    # With traits that contradict the record, the message is held for a person later on.
    if patient and may_fit_by_chance(one, patient, traits) and not identity.contradiction(patient, traits):
        message = "Its first ID fits a record that has no issuer. Send the name or the birth date as well."
        raise one.refusal(Code.DUPLICATE_KEY_IDENTIFIER, message)
    if not patient or one.is_first:
        return patient
    is_confirmed = identity.compare(patient, stated).is_confirmed or identity.is_or_was(patient, stated)
    if (patient.patient_id, patient.issuer) == one.key or patient.former_identities.filter(**one.values).exists():
        return patient if is_certain or is_confirmed else None
    # The ID fits only if a missing issuer is overlooked, which is allowed for the first ID alone.
    if is_confirmed:
        one.segment.warn(one.field, "A further ID fits a record but for its issuer, and was not followed.")
    return None


def leading(listed: list[Identifier], traits: Fields) -> list[tuple[Identifier, Patient]]:
    """Return the leads: each ID that leads to a record, with that record. Present IDs come before retired ones."""
    present = []
    retired = []
    for identifier in listed:
        patient = record_of(identifier, traits)
        if not patient:
            continue
        if identity.has_id(patient, identifier.values):
            present.append((identifier, patient))
        else:
            retired.append((identifier, patient))
    return present + retired


def single(leads: list[tuple[Identifier, Patient]]) -> tuple[Identifier, Patient] | None:
    """Return the first ID with its record, or None if there is none. Refuse IDs that lead to different records."""
    if not leads:
        return None
    if len({patient.pk for _, patient in leads}) > 1:
        first_id, _ = leads[0]
        raise first_id.refusal(Code.DUPLICATE_KEY_IDENTIFIER, "Its IDs belong to two records here.")
    return leads[0]
