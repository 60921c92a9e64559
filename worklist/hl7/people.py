"""The people whom a message names, as its PID and MRG segments describe them."""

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


def _is_usable(one: Identifier) -> bool:
    try:
        validation.patient_values(one.values)
    except BadField:
        return False
    return True


class Person(Stated):
    """What a PID segment says of a patient, or an MRG segment of a prior one."""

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
        self.go_by(next((one for one in self.listed if _is_usable(one)), self.listed[0]))

    def _take_details(self, group: Group, pid: Segment) -> None:
        born = datatypes.birth_date(pid, 7)
        if born.isdigit() and len(born) < len("YYYYMMDD"):
            self.partial_birth_date, born = born, ""
        self.take("birth_date", pid, 7, born)
        if pid(8).upper() not in _SEXES:
            pid.warn(8, "It is not F, M, O, A, X, U or N, and was left out.")
        self.take("sex", pid, 8, _SEXES.get(pid(8).upper(), ""))
        self.take_if_usable("ethnic_group", pid, 22, pid(22), validation.patient_values)
        self.take_notes(group, "PID")

    def go_by(self, chosen: Identifier) -> None:
        """Take one of the listed IDs as the patient's, and the rest of its field as the other IDs."""
        self.chosen, segment = chosen, chosen.segment
        for name in ("patient_id", "issuer", "other_ids"):
            self.values.pop(name, None)
        self.take("patient_id", segment, chosen.field, chosen.value)
        self.take("issuer", segment, chosen.field, chosen.issuer)
        others = [
            one.value
            for one in self.listed
            if one.kind == identifiers.OWN
            and one.key != chosen.key
            and datatypes.is_usable("other_ids", segment, one.field, one.value, validation.patient_values)
        ]
        self.take("other_ids", segment, chosen.field, "\\".join(others))
        with self.blamed():
            self.values = validation.patient_values(self.values)

    @property
    def traits(self) -> Fields:
        return self.only("name", "birth_date", "sex")


def read(group: Group) -> Person:
    """Return a message's patient, under that one of the listed IDs by which the archive knows them."""
    person = Person(group, group.only("PID"), group.first("MSH"))
    if len(person.listed) > 1:
        lead = identifiers.single(identifiers.leading(person.listed, person.traits))
        person.go_by(lead[0] if lead else person.listed[0])
    return person


def everyone_in(message: Group) -> list[Fields]:
    """Return the ID and traits of each patient whom a message names, in PID and then in MRG."""
    header = message.first("MSH")
    # Only a merge may name several.
    if message.first("PID") and not message.first("MRG"):
        message.only("PID")
    people = [Person(group, group.first("PID"), header) for group in message.split_at("PID")]
    people += [Person(message, mrg, header) for mrg in message.all("MRG")]
    return [person.traits | one.values for person in people for one in _ids_in_use(person)]


def _ids_in_use(person: Person) -> list[Identifier]:
    """Return the IDs that lead to a record. If none does, return those under which one might be made."""
    with suppress(Refusal):
        if len(person.listed) > 1 and (leads := identifiers.leading(person.listed, person.traits)):
            return [one for one, _ in leads]
    return [one for one in person.listed if one.is_first or (one.issuer and len(one.value + one.issuer) <= 128)]
