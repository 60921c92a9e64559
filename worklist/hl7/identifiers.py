"""The patient IDs that a PID or MRG segment lists, and the records that they lead to."""

from dataclasses import dataclass, replace

from forum.archive import identity
from forum.archive.errors import AmbiguousPatient
from forum.archive.indexing import Fields
from forum.archive.models import Patient
from worklist.hl7.errors import Code, Refusal
from worklist.hl7.message import NULL, Segment
from worklist.hl7.models import Sender

# The fields for the patient's own, the external and the alternate ID.
FIELDS = {"PID": (3, 2, 4), "MRG": (1, 4, 2)}
OWN, EXTERNAL, ALTERNATE = range(3)
# The types of HL7 table 0203 that a record's number has. An account's or a visit's may be equal to it by chance.
_RECORD_TYPES = ("", "MR", "MRN", "MRT", "PI", "PT", "PN", "PE")


@dataclass(frozen=True)
class Identifier:
    value: str
    issuer: str
    # The authority's name and its universal ID, in capitals.
    authorities: tuple[str, str]
    is_of_a_record: bool
    kind: int
    segment: Segment
    # Only the first of a list may go to a record that has no issuer, or whose issuer it leaves out.
    is_first: bool = False
    # Whether the sender has shown that another authority than this one may be the clinic's.
    may_be_foreign: bool = False
    # Whether its type says that it is a medical record number.
    is_medical_record: bool = False

    @property
    def field(self) -> int:
        return FIELDS[self.segment.name][self.kind]

    @property
    def key(self) -> tuple[str, str]:
        return self.value, self.issuer

    @property
    def values(self) -> Fields:
        return {"patient_id": self.value, "issuer": self.issuer}

    def refusal(self, code: Code, message: str) -> Refusal:
        return self.segment.refusal(code, self.field, message)


def preferred_authority(header: Segment) -> str:
    sender = Sender.objects.filter(application=header(3)).first()
    return sender.authority.upper() if sender else ""


def listed_in(segment: Segment, header: Segment) -> list[Identifier]:
    """Return the segment's IDs. Those of the sender's preferred authority come first, then the patient's own."""
    found = [
        Identifier(
            value=one(),
            issuer=(one(4) or one(4, 2)).replace(NULL, ""),
            authorities=(one(4).upper(), one(4, 2).upper()),
            is_of_a_record=one(5).upper() in _RECORD_TYPES,
            kind=kind,
            segment=segment,
            is_medical_record=one(5).upper() in ("MR", "MRN"),
        )
        for kind, field in enumerate(FIELDS[segment.name])
        for one in segment.repeats(field)
        if one() not in ("", NULL)
    ]
    if not found:
        raise segment.refusal(Code.REQUIRED_FIELD_MISSING, FIELDS[segment.name][OWN], "There is no patient ID.")
    authority = preferred_authority(header) if len(found) > 1 or segment.name == "MRG" else ""
    if authority:
        found.sort(key=lambda one: (0, not one.is_of_a_record) if authority in one.authorities else (1, False))
    first = found[0]
    has_rival = any(_is_rival(one, first) for one in found)
    may_be_foreign = authority not in first.authorities if authority else has_rival
    return [replace(first, is_first=True, may_be_foreign=bool(first.issuer) and may_be_foreign), *found[1:]]


def _is_rival(one: Identifier, first: Identifier) -> bool:
    """Return whether a further ID may be the clinic's own number rather than the first."""
    is_another = one.issuer not in ("", first.issuer) and one.value != first.value
    return is_another and one.is_of_a_record and (one.is_medical_record or not first.is_medical_record)


def may_fit_by_chance(one: Identifier, patient: Patient, traits: Fields) -> bool:
    """Return whether only the digits join another authority's number to a record that has no issuer."""
    if not one.may_be_foreign or patient.issuer or not (patient.name or patient.birth_date):
        return False
    found = identity.compare(patient, traits)
    return not (found.has_evidence and found.is_plain)


def record_of(one: Identifier, traits: Fields) -> Patient | None:
    """Return the record that an ID leads to, as its present or a former one. The traits may yet contradict it."""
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
    if is_confirmed:
        one.segment.warn(one.field, "A further ID fits a record but for its issuer, and was not followed.")
    return None


def leading(listed: list[Identifier], traits: Fields) -> list[tuple[Identifier, Patient]]:
    """Return those of the IDs that lead to a record, each with it. Present IDs come before retired ones."""
    found = [(one, record_of(one, traits)) for one in listed]
    leads = [(one, patient) for one, patient in found if patient]
    return sorted(leads, key=lambda lead: not identity.has_id(lead[1], lead[0].values))


def single(leads: list[tuple[Identifier, Patient]]) -> tuple[Identifier, Patient] | None:
    """Return the first ID and its record, unless another ID leads elsewhere."""
    if len({patient.pk for _, patient in leads}) > 1:
        raise leads[0][0].refusal(Code.DUPLICATE_KEY_IDENTIFIER, "Its IDs belong to two records here.")
    return leads[0] if leads else None
