"""The steps of the simulated doctors, and the checks that what they write stays with the right person and eye."""

from dataclasses import dataclass

from hypothesis import strategies as st
from hypothesis.stateful import precondition, rule

from tests.simulation.promises import require
from tests.simulation.state import ANY, EYE, State, pick
from tests.simulation.truth import Person


@dataclass(eq=False)
class Written:
    """A note on a visit, a treatment or a pressure. Its text or its value is unique."""

    person: Person
    # Whether any merge had been made by then. The archive cannot know which of two merged records was meant.
    is_from_merge: bool


class Doctors(State):
    """The steps in which doctors write notes, treatments, values and reports."""

    @precondition(lambda self: self.live_images())
    @rule(which=ANY, kind=st.sampled_from(["note", "treatment", "pressure"]), eye=EYE)
    def write_on_patient(self, which, kind, eye):
        seen = pick(self.live_images(), which)
        record, number = self.doors.images()[seen.uid].record, next(self.numbers)
        self.note(f"write a {kind}")
        path, fields = {
            "note": ("notes", {"text": number, "day": "2026-01-05"}),
            "treatment": ("treatments", {"kind": "injection", "eye": eye, "name": number, "date": "2026-01-05"}),
            "pressure": ("values", {f"intraocular_pressure_{eye}": 15, "tonometer": number, "date": "2026-01-05"}),
        }[kind]
        self.doors.write(f"/patients/{record}/{path}/add/", **fields)
        self.written[str(number)] = Written(seen.said_person, self.has_merged)

    @precondition(lambda self: self.live_images())
    @rule(which=ANY)
    def write_on_document(self, which):
        seen = pick(self.live_images(), which)
        filed, number = self.doors.images()[seen.uid], next(self.numbers)
        self.note("write on a document")
        self.doors.write(f"/patients/{filed.record}/panel/note/", about=f"document {filed.key}", text=number)
        self.document_notes[seen.uid].add(str(number))

    @precondition(lambda self: self.live_images())
    @rule(which=ANY, other=ANY)
    def file_report(self, which, other):
        filed = self.doors.images()
        first = pick(self.live_images(), which)
        record = filed[first.uid].record
        shown = {first, pick((one for one in self.live_images() if filed[one.uid].record == record), other)}
        self.note("file a report")
        uid = self.doors.file_report(record, [filed[one.uid].key for one in shown])
        require(uid in self.doors.reports(), "A report is filed")
        self.reports[uid] = [(one, one.said_eye) for one in shown]

    def check_written(self, filed):
        """Check that no entry is lost, and that none is with another person unless it is marked as in doubt."""
        found = self.doors.patients_entries()
        require(found.keys() == self.written.keys(), "Every entry is there")
        for text, (record, is_in_doubt) in found.items():
            truth = self.written[text]
            is_with_person = self.is_of(self.doors.records()[record], truth.person)
            require(is_with_person or is_in_doubt, "No entry is under another person", truth, record)
            require(truth.is_from_merge or not is_in_doubt, "Only a merge puts an entry in doubt", truth)
        notes = self.doors.document_notes()
        for uid in filed:
            require(notes[uid] == self.document_notes[uid], "A document keeps its own notes", uid)
        for uid, record in self.doors.reports().items():
            for one, printed_eye in self.reports[uid]:
                if not one.is_deleted:
                    is_true = (filed[one.uid].record, one.said_eye) == (record, printed_eye)
                    require(is_true, "No report shows another patient or eye", one, record)
