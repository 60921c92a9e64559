"""The exams in an order message: what each segment says of them."""

from collections.abc import Iterator
from datetime import timedelta
from functools import cached_property

from worklist import orders
from worklist.hl7 import datatypes, eyes, routing, statuses
from worklist.hl7.datatypes import Stated
from worklist.hl7.errors import Code, Refusal
from worklist.hl7.message import NULL, Group, Segment
from worklist.hl7.statuses import CHANGE, NEW
from worklist.models import Order, Procedure, today
from worklist.stations import Stations

_OF_PROTOCOL = ("protocol_code", "step_description", "protocol_scheme")
_OF_CODES = ("code", "description", "coding_scheme", *_OF_PROTOCOL)
# Each with its field in IPC and in OBR.
_IDENTIFIERS = (("accession_number", 1, 18), ("requested_procedure_id", 2, 19), ("step_id", 4, 20))
_NAMES = ("code", "description", "protocol_code", "step_description")
_ORDERING_TIME, _OBSERVATION_TIME = 6, 7
_CLOCK_SKEW = timedelta(minutes=1)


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
        eyes.take(self, self.obr, (46, 15), further_fields=(47, 45))
        if self.action != NEW and self.values.get("eye") == "B" and self.places["eye"] == self.obr.at(45):
            # For billing, the orders for the two eyes may each be called bilateral.
            del self.values["eye"], self.values["eye_text"]
        self._take_routing(ipc, is_one_of_several=len(request.all("IPC")) > 1)
        # The rest does not say which exam is meant, and so cannot stand in the way of a cancellation or a status.
        if self.action in (NEW, CHANGE):
            self._take_start(request.first("TQ1") or order.first("TQ1"))
            self._take_people(self.obr, message.first("PV1"))
            self._take_notes(order, request)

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

    def _take_routing(self, ipc: Segment, is_one_of_several: bool) -> None:
        # The catalogue has one modality for a procedure, and so cannot know better about one of its steps.
        procedure = None if is_one_of_several and ipc(5).upper() in routing.OF_EYE_CARE else self.procedure
        for segment, field in ((ipc, 5), (self.obr, 24)):
            if segment(field) and "modality" not in self.values:
                self.take("modality", segment, field, routing.modality(segment, field, procedure, self._stations))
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
        """Take OBR-6, else OBR-7. Some EMRs put the time of ordering in one, so a future day comes first."""
        days = {field: datatypes.start(self.obr, field).get("date", "") for field in (6, 7)}
        field = _OBSERVATION_TIME if days[6] <= today() and days[6] < days[7] else _ORDERING_TIME
        self.take_start(self.obr, field)
        if days[6] and days[7] and days[6] != days[7]:
            self.obr.warn(field, "OBR-6 and OBR-7 state different days. This one was taken as the start.")

    def _take_effective_time(self) -> None:
        """Take ORC-15 if it can be a start. Usually it says since when the order, or the change, has been in effect."""
        try:
            day = datatypes.start(self.orc, 15).get("date", "")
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
        self.take_if_usable("requesting_physician", obr, 16, datatypes.physician(obr.value(16)))
        self.take_if_usable("requesting_physician", self.orc, 12, datatypes.physician(self.orc.value(12)))
        self.take_if_usable("referring_physician", pv1, 8, datatypes.physician(pv1.value(8)))
        self.take_if_usable("performing_physician", obr, 34, datatypes.technician(obr.value(34)))

    def _take_notes(self, order: Group, request: Group) -> None:
        """Take the notes of the whole order, which come before its first OBR, and those of this request."""
        segments = request.segments
        if self.obr:
            segments = [*order.segments[: order.segments.index(order.first("OBR"))], *segments]
        self.take_notes(Group(segments, order.syntax), *{segment.name for segment in segments})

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
        if self._is_no_new_start(order):
            del changes["date"], changes["time"]
            self.obr.warn(self.places["date"][2], "It seems to say when the order was made, and so did not move it.")
        # The old eye would be a guess if the pairing was one, or if the exam's new name has another.
        if "eye" not in self.values and ((is_one_of_several and not is_same_exam) or self._names_another_eye(order)):
            changes |= {"eye": "", "eye_text": ""}
        return changes

    def _names_another_eye(self, order: Order) -> bool:
        changed = [name for name, text in self.only(*_NAMES).items() if text != getattr(order, name)]
        old, new = [getattr(order, name) for name in changed], list(self.only(*changed).values())
        return eyes.is_renamed_for_another(order.eye, old, new)

    def _is_no_new_start(self, order: Order) -> bool:
        """Return whether the start is only an OBR-6 or OBR-7 that says when the order was entered or sent."""
        if "date" not in self.values or self.values["date"] > today() or self.values["date"] == order.date:
            return False
        day, time = self.values["date"], self.values["time"]
        if self.places["date"] not in (self.obr.at(_ORDERING_TIME), self.obr.at(_OBSERVATION_TIME)):
            return False
        if day < today() or not statuses.is_meant_as_change(self.orc):
            return True
        placed = orders.moment(order.created_at + _CLOCK_SKEW)
        is_before_placing = bool(time.strip("0")) and (day, time) <= (placed["date"], placed["time"])
        return is_before_placing and self.places["date"] == self.obr.at(_ORDERING_TIME)

    def differs_from(self, order: Order) -> bool:
        """Return whether it names another kind of exam, or another eye."""
        names = ["code", "eye", *(("protocol_code", "modality") if self.has_own_protocol else ())]
        return any(self.values.get(name) and self.values[name] != getattr(order, name) for name in names)

    def has_other_numbers(self, order: Order) -> bool:
        names = [name for name in ("study_uid", "step_id", "accession_number") if self.values.get(name)]
        fillers = {self.values.get("filler_number", ""), order.filler_number} - {""}
        return len(fillers) > 1 or bool(orders.differences(order, self.only(*names)))

    def is_for(self, order: Order) -> bool:
        telling = ("study_uid", "step_id", "code", "eye", "accession_number")
        names = [name for name in telling if self.values.get(name)]
        return not orders.differences(order, self.only(*names))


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
