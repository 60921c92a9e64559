"""The exams in an order message: what each segment says of them."""

import re
from collections.abc import Iterator
from functools import cached_property

from worklist import orders
from worklist.hl7 import reading, routing, statuses
from worklist.hl7.errors import Code, Refusal
from worklist.hl7.message import NULL, Group, Segment, Value
from worklist.hl7.reading import Stated
from worklist.hl7.statuses import CHANGE, NEW
from worklist.models import Order, Procedure, today
from worklist.stations import Stations

_OF_PROTOCOL = ("protocol_code", "step_description", "protocol_scheme")
_OF_CODES = ("code", "description", "coding_scheme", *_OF_PROTOCOL)
# Each with its field in IPC and in OBR.
_IDENTIFIERS = (("accession_number", 1, 18), ("requested_procedure_id", 2, 19), ("step_id", 4, 20))
_EYE_WORDS = {
    "R": ("R", "OD", "RE", "RT", "RIGHT", "RIGHT EYE", "24028007", "18944008", "G-A100"),
    "L": ("L", "OS", "LE", "LT", "LEFT", "LEFT EYE", "7771000", "8966001", "G-A101"),
    "B": ("B", "OU", "50", "BOTH", "BOTH EYES", "BILATERAL", "51440002", "40638003", "G-A102"),
}


class Exam(Stated):
    """One step of an order, as a message states it."""

    def __init__(
        self, message: Group, order: Group, request: Group, ipc: Segment, stations: Stations | None = None
    ) -> None:
        self.orc, self.obr = order.first("ORC"), request.first("OBR")
        super().__init__(self.orc.at(2))
        self.action, self.state = statuses.read(self.orc, self.obr)
        self._stations = stations or Stations()
        for name, field in (("placer_number", 2), ("filler_number", 3)):
            self.take(name, self.orc, field)
            self.take(name, self.obr, field)
        for name, in_ipc, in_obr in _IDENTIFIERS:
            self.take(name, ipc, in_ipc)
            self.take(name, self.obr, in_obr)
        self.take("study_uid", ipc, 3)
        self.take("study_uid", request.first("ZDS"), 1)
        self._take_codes(self.obr, ipc)
        self._take_eye(self.obr)
        self._take_routing(ipc)
        # The rest does not say which exam is meant, and so cannot stand in the way of a cancellation or a status.
        if self.action in (NEW, CHANGE):
            self._take_start(request.first("TQ1") or order.first("TQ1"))
            self._take_people(self.obr, message.first("PV1"))
            self.take_notes(request, "OBR")

    @cached_property
    def procedure(self) -> Procedure | None:
        """The catalogue's procedure with the exam's protocol code, else with its procedure code."""
        codes = [self.values.get(name) for name in ("protocol_code", "code")]
        found = Procedure.objects.raw("SELECT * FROM worklist_procedure WHERE code IN (%s, %s)", codes)
        return min(found, key=lambda one: codes.index(one.code), default=None)

    @property
    def is_described(self) -> bool:
        """Whether the message says anything that makes this an exam."""
        return any(self.only(*_OF_CODES, "modality", "accession_number", "study_uid", "step_id").values())

    @property
    def has_own_protocol(self) -> bool:
        """Whether it names one step of its procedure, by a protocol code or by a modality in IPC."""
        has_modality = "modality" in self.values and self.places["modality"][0] == "IPC"
        return has_modality or self.values.get("protocol_code") != self.values.get("code")

    def _take_routing(self, ipc: Segment) -> None:
        for segment, field in ((ipc, 5), (self.obr, 24)):
            if segment(field) and "modality" not in self.values:
                self.take("modality", segment, field, routing.modality(segment, field, self.procedure, self._stations))
        if ipc.raw(9):
            modality = self.values.get("modality", "")
            self.take("stations", ipc, 9, routing.scheduled_stations(ipc, self.procedure, modality, self._stations))

    def _take_start(self, tq1: Segment) -> None:
        for segment, field, component in ((tq1, 7, 1), (self.orc, 7, 4), (self.obr, 27, 4), (self.obr, 36, 1)):
            self.take_start(segment, field, component)
        if "date" not in self.values:
            self._take_requested_or_observed_time()
        if "date" not in self.values:
            self._take_effective_time()

    def _take_requested_or_observed_time(self) -> None:
        """Take OBR-6, else OBR-7. Some EMRs put the time of ordering in one, so a day that has passed comes last."""
        days = {field: reading.start(self.obr, field).get("date", "") for field in (6, 7)}
        field = 7 if days[6] < today() and days[6] < days[7] else 6
        self.take_start(self.obr, field)
        if days[6] and days[7] and days[6] != days[7]:
            self.obr.warn(field, "OBR-6 and OBR-7 state different days. This one was taken as the start.")

    def _take_effective_time(self) -> None:
        """Take ORC-15 if it can be a start. Usually it says since when the order, or the change, has been in effect."""
        try:
            day = reading.start(self.orc, 15).get("date", "")
        except Refusal:
            self.orc.warn(15, "It is not a whole date, and was left out.")
            return
        if day > today() or (day == today() and self.action == NEW):
            self.take_start(self.orc, 15)
        elif day:
            self.orc.warn(15, "It is not in the future, and was not taken as the start.")

    def _take_code(self, names: tuple[str, str, str], segment: Segment, field: int, start: int = 1) -> None:
        code, text, scheme = (segment(field, start + offset) for offset in range(3))
        if (code or text) and names[0] not in self.values:
            self.take(names[0], segment, field, code or NULL)
            self.take_text(names[1], segment, field, text or NULL)
            self.take_if_usable(names[2], segment, field, scheme or NULL)

    def _take_codes(self, obr: Segment, ipc: Segment) -> None:
        for segment, field, start in ((ipc, 6, 1), (obr, 4, 4), (obr, 4, 1)):
            self._take_code(_OF_PROTOCOL, segment, field, start)
        for field in (44, 4):
            self._take_code(("code", "description", "coding_scheme"), obr, field)

    def _take_people(self, obr: Segment, pv1: Segment) -> None:
        self.take_if_usable("requesting_physician", obr, 16, reading.physician(obr.value(16)))
        self.take_if_usable("requesting_physician", self.orc, 12, reading.physician(self.orc.value(12)))
        self.take_if_usable("referring_physician", pv1, 8, reading.physician(pv1.value(8)))
        self.take_if_usable("performing_physician", obr, 34, reading.technician(obr.value(34)))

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
        self.take_text("eye_text", obr, field, ", ".join(dict.fromkeys(filter(None, unread)))[:200] or NULL)

    def with_site_rules(self) -> dict[str, object]:
        """What the message leaves open comes from the catalogue's procedure with its code."""
        defaults = orders.from_catalogue(self.procedure) if self.procedure else {}
        if not defaults.get("stations") and not self.values.get("stations"):
            modality = self.values.get("modality") or defaults.get("modality", "")
            defaults["stations"] = routing.entering_station(self.orc, modality, self._stations)
        return defaults | {name: value for name, value in self.values.items() if value}

    def changes_to(self, order: Order, is_one_of_several: bool = False) -> dict[str, object]:
        """Another exam in place of the ordered one also goes to that exam's stations."""
        stated = self.values
        # A message that only repeats the procedure's code says nothing of a step that has a protocol of its own.
        if stated.get("protocol_code") == stated.get("code") == order.code != order.protocol_code:
            stated = {name: value for name, value in stated.items() if name not in _OF_PROTOCOL}
        is_same_exam = all(stated.get(name) in (None, "", getattr(order, name)) for name in ("code", "protocol_code"))
        changes: dict[str, object]
        if is_same_exam:
            # A code without its text, in a message that only moves the exam, clears nothing.
            changes = {name: value for name, value in stated.items() if value or name not in _OF_CODES}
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


def exams_in(message: Group, stations: Stations | None = None) -> Iterator[Exam]:
    message.required("ORC")
    for segment in message.segments[: message.segments.index(message.first("ORC"))]:
        if segment.name in ("OBR", "IPC"):
            raise segment.refusal(Code.SEGMENT_SEQUENCE_ERROR, 0, "It must follow its ORC segment.")
    has_children = any(orc(1).upper() == "CH" for orc in message.all("ORC"))
    for order in message.split_at("ORC"):
        # A parent order only gathers its children, which are the exams.
        if has_children and order.first("ORC")(1).upper() == "PA":
            continue
        for request in list(order.split_at("OBR")) or [order]:
            for ipc in request.all("IPC") or [request.first("IPC")]:
                yield Exam(message, order, request, ipc, stations)
