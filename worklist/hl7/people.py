"""Reads the people whom a message names from its PID and MRG segments."""

from contextlib import suppress

from forum.archive.errors import BadField
from forum.archive.identity import validation
from forum.archive.indexing import Fields
from worklist.hl7 import datatypes, identifiers
from worklist.hl7.datatypes import Stated
from worklist.hl7.errors import Refusal
from worklist.hl7.identifiers import Identifier
from worklist.hl7.message import NULL, Group, Segment

_SEXES = {
    **dict.fromkeys(("F", "FEMALE", "W"), "F"),
    **dict.fromkeys(("M", "MALE"), "M"),
    **dict.fromkeys(("O", "A", "X", "D", "OTHER"), "O"),
    **dict.fromkeys(("U", "N", "UN", "UNK", "UNKNOWN", NULL), NULL),
    "": "",
}
# DICOM allows 64 characters for each of the two, so no record can be made under a longer pair.
_MAX_ID_AND_ISSUER = 128


def _is_usable(identifier: Identifier) -> bool:
    """Return whether the ID and its issuer are valid for a patient's record."""
    try:
        validation.patient_values(identifier.values)
    except BadField:
        return False
    return True


class Person(Stated):
    """What a PID segment says of a patient, or an MRG segment of a prior one.

    `listed` holds all the IDs in the segment, and `chosen` is the one that is in `values`.
    """

    def __init__(self, group: Group, segment: Segment, header: Segment) -> None:
        self.listed = identifiers.listed_in(segment, header)
        super().__init__(segment.at(self.listed[0].field))
        # The year, or the year and month, of a birth date that is not whole. It is compared, and never stored.
        self.partial_birth_date = ""
        name_field = 5 if segment.name == "PID" else 7
        self.take("name", segment, name_field, datatypes.patient_name(segment.repeats(name_field)))
        if segment.name == "PID":
            self._take_details(group, segment)
        # An ID that DICOM cannot hold stands in the way only if no other leads to the patient.
        self.go_by(next(filter(_is_usable, self.listed), self.listed[0]))

    def _take_details(self, group: Group, pid: Segment) -> None:
        """Store the birth date, the sex, the ethnic group and the notes."""
        born = datatypes.birth_date(pid, 7)
        if born.isdigit() and len(born) < len("YYYYMMDD"):
            self.partial_birth_date = born
            born = ""
        self.take("birth_date", pid, 7, born)
        if pid(8).upper() not in _SEXES:
            pid.warn(8, "It is not F, M, O, A, X, U or N, and was left out.")
        self.take("sex", pid, 8, _SEXES.get(pid(8).upper(), ""))
        self.take_if_usable("ethnic_group", pid, 22, pid(22), validation.patient_values)
        self.take_notes(group, "PID")

    def go_by(self, chosen: Identifier) -> None:
        """Store one of the listed IDs as the patient's ID, and the rest of their own IDs as the other IDs."""
        self.chosen = chosen
        segment = chosen.segment
        for name in ("patient_id", "issuer", "other_ids"):
            self.values.pop(name, None)
        self.take("patient_id", segment, chosen.field, chosen.value)
        self.take("issuer", segment, chosen.field, chosen.issuer)
        other_ids = []
        for other in self.listed:
            if other.kind != identifiers.OWN or other.key == chosen.key:
                continue
            if datatypes.is_usable("other_ids", segment, other.field, other.value, validation.patient_values):
                other_ids.append(other.value)
        self.take("other_ids", segment, chosen.field, "\\".join(other_ids))
        with self.blamed():
            self.values = validation.patient_values(self.values)

    @property
    def traits(self) -> Fields:
        """The name, birth date and sex, by which the person is compared with a record."""
        return self.only("name", "birth_date", "sex")


def read(group: Group) -> Person:
    """Return the patient in a message's one PID, under the listed ID that the archive knows, or else the first."""
    person = Person(group, group.only("PID"), group.first("MSH"))
    if len(person.listed) > 1:
        lead = identifiers.single(identifiers.leading(person.listed, person.traits))
        if lead:
            known_id, _ = lead
            person.go_by(known_id)
        else:
            person.go_by(person.listed[0])
    return person


def everyone_in(message: Group) -> list[Fields]:
    """Return the ID and traits of each patient whom a message names, in PID and then in MRG, once for each ID."""
    header = message.first("MSH")
    # Only a merge may name several patients, so `only` refuses a second PID in any other message.
    if message.first("PID") and not message.first("MRG"):
        message.only("PID")
    people = [Person(group, group.first("PID"), header) for group in message.split_at("PID")]
    people += [Person(message, mrg, header) for mrg in message.all("MRG")]
    return [person.traits | identifier.values for person in people for identifier in _ids_in_use(person)]


def _ids_in_use(person: Person) -> list[Identifier]:
    """Return the IDs that lead to a record. If none does, return those under which one might be made."""
    if len(person.listed) > 1:
        with suppress(Refusal):
            leads = identifiers.leading(person.listed, person.traits)
            if leads:
                return [identifier for identifier, _ in leads]
    return [
        identifier
        for identifier in person.listed
        if identifier.is_first
        or (identifier.issuer and len(identifier.value + identifier.issuer) <= _MAX_ID_AND_ISSUER)
    ]
