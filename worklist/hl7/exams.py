"""The exams in an order message: what each segment says of them."""

import re
from collections.abc import Iterator

from worklist import orders
from worklist.hl7 import reading
from worklist.hl7.errors import Code
from worklist.hl7.message import NULL, Group, Segment, Value
from worklist.hl7.reading import Stated
from worklist.models import Order, Procedure

NEW, CHANGE, CANCEL = "new", "change", "cancel"
# By ORC-1, and for a status change by ORC-5.
_ACTIONS = {"NW": NEW, "XO": CHANGE, "XX": CHANGE} | dict.fromkeys(("CA", "OC", "DC", "OD", "CR"), CANCEL)
_STATUS_ACTIONS = {"": CHANGE, "SC": CHANGE, "CA": CANCEL, "DC": CANCEL}
_OF_CODES = ("code", "description", "coding_scheme", "protocol_code", "step_description", "protocol_scheme")
_EYE_WORDS = {
    "R": ("R", "OD", "RE", "RT", "RIGHT", "RIGHT EYE", "24028007", "18944008", "G-A100"),
    "L": ("L", "OS", "LE", "LT", "LEFT", "LEFT EYE", "7771000", "8966001", "G-A101"),
    "B": ("B", "OU", "50", "BOTH", "BOTH EYES", "BILATERAL", "51440002", "40638003", "G-A102"),
}


class Exam(Stated):
    """One step of an order, as a message states it."""

    def __init__(self, message: Group, order: Group, request: Group, ipc: Segment) -> None:
        self.orc, obr = order.first("ORC"), request.first("OBR")
        super().__init__(self.orc.at(2))
        self.action = _action(self.orc)
        for name, field in (("placer_number", 2), ("filler_number", 3)):
            self.take(name, self.orc, field)
            self.take(name, obr, field)
        for name, in_ipc, in_obr in (
            ("accession_number", 1, 18),
            ("requested_procedure_id", 2, 19),
            ("step_id", 4, 20),
            ("modality", 5, 24),
        ):
            self.take(name, ipc, in_ipc)
            self.take(name, obr, in_obr)
        self.take("study_uid", ipc, 3)
        self.take("study_uid", request.first("ZDS"), 1)
        self.take("stations", ipc, 9, "\\".join(title() for title in ipc.repeats(9)))
        self.take_start(request.first("TQ1") or order.first("TQ1"), 7)
        for segment, field, component in ((self.orc, 7, 4), (obr, 27, 4), (obr, 36, 1), (obr, 6, 1)):
            self.take_start(segment, field, component)
        self._take_codes(obr, ipc)
        self._take_people(obr, message.first("PV1"))
        self._take_eye(obr)
        if (notes := request.notes_after("OBR")) is not None:
            self.take("comments", request.first("NTE"), 3, notes or NULL)

    def _take_code(self, names: tuple[str, str, str], segment: Segment, field: int, start: int = 1) -> None:
        parts = [segment(field, start + offset) for offset in range(3)]
        if any(parts[:2]) and names[0] not in self.values:
            for name, part in zip(names, parts, strict=True):
                self.take(name, segment, field, part or NULL)

    def _take_codes(self, obr: Segment, ipc: Segment) -> None:
        for segment, field, start in ((ipc, 6, 1), (obr, 4, 4), (obr, 4, 1)):
            self._take_code(("protocol_code", "step_description", "protocol_scheme"), segment, field, start)
        for field in (44, 4):
            self._take_code(("code", "description", "coding_scheme"), obr, field)

    def _take_people(self, obr: Segment, pv1: Segment) -> None:
        self.take("requesting_physician", obr, 16, reading.physician(obr.value(16)))
        self.take("requesting_physician", self.orc, 12, reading.physician(self.orc.value(12)))
        self.take("referring_physician", pv1, 8, reading.physician(pv1.value(8)))
        self.take("performing_physician", obr, 34, reading.technician(obr.value(34)))

    def _take_eye(self, obr: Segment) -> None:
        """Take the eye if it is beyond doubt. Otherwise there is none, and the technician gets the EMR's words."""
        stated = {field: [(_eyes_in(value), _text_of(value)) for value in obr.repeats(field)] for field in (46, 15)}
        if not (field := next((field for field in stated if stated[field]), 0)):
            return
        # Two repeats may be the two eyes. Two eyes within one repeat, or in the two fields, contradict each other.
        named = {frozenset().union(*(eyes for eyes, _ in values)) for values in stated.values()} - {frozenset()}
        everything = [pair for values in stated.values() for pair in values]
        sides = {"B" if len(eyes) > 1 else min(eyes) for eyes in named}
        is_clear = len(sides) == 1 and all(len(eyes) < 2 for eyes, _ in everything)
        # OBR-15 is meant for a specimen, so its other words count only if no eye was found.
        unread = [text for eyes, text in stated[46] if not eyes] if is_clear else [text for _, text in everything]
        self.take("eye", obr, field, min(sides) if is_clear else NULL)
        self.take("eye_text", obr, field, ", ".join(dict.fromkeys(filter(None, unread)))[:200] or NULL)

    def with_site_rules(self) -> dict[str, object]:
        """What the message leaves open comes from the catalogue's procedure with its code."""
        codes = [self.values.get(name) for name in ("protocol_code", "code")]
        found = Procedure.objects.raw("SELECT * FROM worklist_procedure WHERE code IN (%s, %s)", codes)
        procedure = min(found, key=lambda one: codes.index(one.code), default=None)
        defaults = orders.from_catalogue(procedure) if procedure else {}
        if not defaults.get("stations") and self.orc(18) not in ("", NULL):
            defaults["stations"] = self.orc(18)
            if "stations" not in self.values:
                self.places["stations"] = self.orc.at(18)
        return defaults | {name: value for name, value in self.values.items() if value}

    def changes_to(self, order: Order, is_one_of_several: bool = False) -> dict[str, object]:
        """Another exam in place of the ordered one also goes to that exam's stations."""
        is_same_exam = all(
            self.values.get(name) in (None, "", getattr(order, name)) for name in ("code", "protocol_code")
        )
        changes: dict[str, object]
        if is_same_exam:
            # A code without its text, in a message that only moves the exam, clears nothing.
            changes = {name: value for name, value in self.values.items() if value or name not in _OF_CODES}
        else:
            changes = self.values | {"procedure": None, "stations": ""} | self.with_site_rules()
        # The old eye would be a guess if the pairing was one, or if the exam's new name has another.
        if "eye" not in self.values and ((is_one_of_several and not is_same_exam) or self._names_another_eye(order)):
            changes |= {"eye": "", "eye_text": ""}
        return changes

    def _names_another_eye(self, order: Order) -> bool:
        new = [text for name, text in self.only(*_OF_CODES).items() if text != getattr(order, name)]
        words = set(re.findall(r"\w+", " ".join(new).upper()))
        # A single letter is too little to go by.
        return any(words & set(spellings[1:]) for eye, spellings in _EYE_WORDS.items() if eye != order.eye)

    def is_for(self, order: Order) -> bool:
        telling = ("study_uid", "step_id", "code", "eye", "accession_number")
        names = [name for name in telling if self.values.get(name)]
        return not orders.differences(order, self.only(*names))


def _eyes_in(value: Value) -> frozenset[str]:
    # Never the third part, where L means a local coding scheme.
    parts = {value(n, sub).upper() for n in (1, 2, 4, 5) for sub in (1, 2)}
    return frozenset(eye for eye, words in _EYE_WORDS.items() if parts & set(words))


def _text_of(value: Value) -> str:
    parts = dict.fromkeys(value(n, sub) for n in (1, 2, 4, 5) for sub in (1, 2))
    return " ".join(" ".join(part for part in parts if part != NULL).split())


def _action(orc: Segment) -> str:
    control = orc(1).upper()
    if _ACTIONS.get(control) == CHANGE and _STATUS_ACTIONS.get(orc(5).upper()) == CANCEL:
        return CANCEL
    if not (action := _STATUS_ACTIONS.get(orc(5).upper()) if control == "SC" else _ACTIONS.get(control)):
        code = Code.TABLE_VALUE_NOT_FOUND if control else Code.REQUIRED_FIELD_MISSING
        raise orc.refusal(code, 5 if control == "SC" else 1, "The archive can only place, change and cancel orders.")
    return action


def exams_in(message: Group) -> Iterator[Exam]:
    message.required("ORC")
    for order in message.split_at("ORC"):
        for request in list(order.split_at("OBR")) or [order]:
            for ipc in request.all("IPC") or [request.first("IPC")]:
                yield Exam(message, order, request, ipc)
