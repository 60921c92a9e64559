"""Reads the exams of an order message from its ORC, OBR, IPC and related segments."""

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

# The order's fields for a code, its text and its coding scheme.
_OF_PROCEDURE = ("code", "description", "coding_scheme")
_OF_PROTOCOL = ("protocol_code", "step_description", "protocol_scheme")
_OF_CODES = (*_OF_PROCEDURE, *_OF_PROTOCOL)
# Each with its field in IPC and in OBR.
_IDENTIFIERS = (("accession_number", 1, 18), ("requested_procedure_id", 2, 19), ("step_id", 4, 20))
# The order's fields whose words may name an eye.
_NAMES = ("code", "description", "protocol_code", "step_description")
# Fields of OBR.
_ORDERING_TIME = 6
_OBSERVATION_TIME = 7
_PROCEDURE_MODIFIER = 45
_CLOCK_SKEW = timedelta(minutes=1)


class Exam(Stated):
    """One step of an order, as a message states it. It corresponds to one `Order` row.

    `order` holds the segments from its ORC on, and `request` those from its OBR on. `action` and `state` say what the
    message asks for, as `statuses.read` gives them.
    """

    def __init__(
        self, message: Group, order: Group, request: Group, ipc: Segment, stations: Stations | None = None
    ) -> None:
        self.orc = order.first("ORC")
        self.obr = request.first("OBR")
        super().__init__(self.orc.at(2))
        self.action, self.state = statuses.read(self.orc, self.obr)
        self._stations = stations or Stations()
        self._take_numbers(ipc, request.first("ZDS"))
        self._take_codes(self.obr, ipc)
        self._take_eye()
        self._take_routing(ipc, is_one_of_several=len(request.all("IPC")) > 1)
        # The rest does not say which exam is meant, and so cannot stand in the way of a cancellation or a status.
        if self.action in (NEW, CHANGE):
            self._take_start(request.first("TQ1") or order.first("TQ1"))
            self._take_physicians(self.obr, message.first("PV1"))
            self._take_notes(order, request)

    @cached_property
    def procedure(self) -> Procedure | None:
        """The catalogue's procedure with the exam's protocol code, else with its procedure code."""
        codes = [self.values.get(name) for name in ("protocol_code", "code")]
        procedures = Procedure.objects.raw("SELECT * FROM worklist_procedure WHERE code IN (%s, %s)", codes)
        return min(procedures, key=lambda procedure: codes.index(procedure.code), default=None)

    @property
    def is_described(self) -> bool:
        """True if the message says which exam is meant, by a code, a text, a modality or an identifier."""
        return any(self.only(*_OF_CODES, "modality", "accession_number", "study_uid", "step_id").values())

    @property
    def has_own_protocol(self) -> bool:
        """True if the exam names one step of its procedure, by a protocol code or by a modality in IPC."""
        has_modality = "modality" in self.values and self.places["modality"][0] == "IPC"
        return has_modality or self.values.get("protocol_code") != self.values.get("code")

    def _take_numbers(self, ipc: Segment, zds: Segment) -> None:
        """Store the order numbers, the accession number, the procedure and step IDs, and the Study Instance UID."""
        for name, field in (("placer_number", 2), ("filler_number", 3)):
            self.take(name, self.orc, field)
            self.take(name, self.obr, field)
        for name, in_ipc, in_obr in _IDENTIFIERS:
            self.take(name, ipc, in_ipc)
            self.take(name, self.obr, in_obr)
        self.take("study_uid", ipc, 3)
        self.take("study_uid", zds, 1)

    def _take_eye(self) -> None:
        """Store the eye from OBR-46 or OBR-15, else from OBR-47 or OBR-45."""
        eyes.take(self, self.obr, (46, 15), further_fields=(47, _PROCEDURE_MODIFIER))
        is_bilateral = self.values.get("eye") == "B"
        if self.action != NEW and is_bilateral and self.places["eye"] == self.obr.at(_PROCEDURE_MODIFIER):
            # For billing, the orders for the two eyes may each be called bilateral.
            del self.values["eye"], self.values["eye_text"]

    def _take_routing(self, ipc: Segment, is_one_of_several: bool) -> None:
        """Store the modality and the stations, which decide the instruments that get the order."""
        # The catalogue has one modality for a procedure, and so cannot know better about one of its steps.
        procedure = None if is_one_of_several and ipc(5).upper() in routing.OF_EYE_CARE else self.procedure
        for segment, field in ((ipc, 5), (self.obr, 24)):
            if segment(field) and "modality" not in self.values:
                self.take("modality", segment, field, routing.modality(segment, field, procedure, self._stations))
        if ipc.raw(9):
            modality = self.values.get("modality", "")
            self.take("stations", ipc, 9, routing.scheduled_stations(ipc, self.procedure, modality, self._stations))

    def _take_start(self, tq1: Segment) -> None:
        """Store the start from the first field that has one: TQ1-7, ORC-7.4, OBR-27.4, OBR-36, OBR-6 or 7, ORC-15."""
        for segment, field, component in ((tq1, 7, 1), (self.orc, 7, 4), (self.obr, 27, 4), (self.obr, 36, 1)):
            self.take_start(segment, field, component)
        if "date" not in self.values:
            self._take_requested_or_observed_time()
        if "date" not in self.values:
            self._take_effective_time()

    def _take_requested_or_observed_time(self) -> None:
        """Store OBR-6 as the start, or OBR-7 if that is a later day and OBR-6 is not in the future.

        Some EMRs put the time of ordering in one of the two.
        """
        requested_day = datatypes.start(self.obr, _ORDERING_TIME).get("date", "")
        observed_day = datatypes.start(self.obr, _OBSERVATION_TIME).get("date", "")
        field = _OBSERVATION_TIME if requested_day <= today() and requested_day < observed_day else _ORDERING_TIME
        self.take_start(self.obr, field)
        if requested_day and observed_day and requested_day != observed_day:
            self.obr.warn(field, "OBR-6 and OBR-7 state different days. This one was taken as the start.")

    def _take_effective_time(self) -> None:
        """Store ORC-15 as the start if it is a future day, or is today and the order is new.

        Usually it only says since when the order, or the change, has been in effect.
        """
        try:
            day = datatypes.start(self.orc, 15).get("date", "")
        except Refusal:
            self.orc.warn(15, "It is not a whole date, and was left out.")
            return
        if day > today() or (day == today() and self.action == NEW):
            self.take_start(self.orc, 15)
        elif day:
            self.orc.warn(15, "It is not in the future, and was not taken as the start.")

    def _take_code(self, names: tuple[str, str, str], segment: Segment, field: int, first_component: int = 1) -> None:
        """Store a code, its text and its coding scheme under these names, unless an earlier field has stated them."""
        code_name, text_name, scheme_name = names
        code, text, scheme = (segment(field, first_component + offset) for offset in range(3))
        if (code or text) and code_name not in self.values:
            self.take(code_name, segment, field, code or NULL)
            self.take_text(text_name, segment, field, text or NULL)
            self.take_if_usable(scheme_name, segment, field, scheme or NULL)

    def _take_codes(self, obr: Segment, ipc: Segment) -> None:
        """Store the step's protocol code and the procedure code, each from the first field that has one."""
        self._take_code(_OF_PROTOCOL, ipc, 6)
        self._take_code(_OF_PROTOCOL, obr, 4, first_component=4)
        self._take_code(_OF_PROTOCOL, obr, 4)
        self._take_code(_OF_PROCEDURE, obr, 44)
        self._take_code(_OF_PROCEDURE, obr, 4)

    def _take_physicians(self, obr: Segment, pv1: Segment) -> None:
        self.take_if_usable("requesting_physician", obr, 16, datatypes.physician(obr.value(16)))
        self.take_if_usable("requesting_physician", self.orc, 12, datatypes.physician(self.orc.value(12)))
        self.take_if_usable("referring_physician", pv1, 8, datatypes.physician(pv1.value(8)))
        self.take_if_usable("performing_physician", obr, 34, datatypes.technician(obr.value(34)))

    def _take_notes(self, order: Group, request: Group) -> None:
        """Store the notes of the whole order, which come before its first OBR, and those of this request."""
        segments = request.segments
        if self.obr:
            first_obr_at = order.segments.index(order.first("OBR"))
            segments = [*order.segments[:first_obr_at], *segments]
        self.take_notes(Group(segments, order.syntax), *{segment.name for segment in segments})

    def with_site_rules(self) -> dict[str, object]:
        """Return the values for a new order: those stated, and the rest from the catalogue's procedure with its code.

        If neither names a station, the one in ORC-18 may count.
        """
        defaults = orders.from_catalogue(self.procedure) if self.procedure else {}
        if not defaults.get("stations") and not self.values.get("stations"):
            modality = self.values.get("modality") or defaults.get("modality", "")
            defaults["stations"] = routing.entering_station(self.orc, modality, self._stations)
        return defaults | {name: value for name, value in self.values.items() if value}

    def changes_to(self, order: Order, is_one_of_several: bool = False) -> dict[str, object]:
        """Return the values to give an existing order, for a message that changes it.

        If another exam takes the place of the ordered one, the order also gets that exam's stations and defaults.
        """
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
        if self._start_is_time_of_entry(order):
            del changes["date"], changes["time"]
            _, _, date_field = self.places["date"]
            self.obr.warn(date_field, "It seems to say when the order was made, and so did not move it.")
        # The old eye would be a guess if the pairing was one, or if the exam's new name has another.
        is_pairing_a_guess = is_one_of_several and not is_same_exam
        if "eye" not in self.values and (is_pairing_a_guess or self._names_another_eye(order)):
            changes |= {"eye": "", "eye_text": ""}
        return changes

    def _names_another_eye(self, order: Order) -> bool:
        """Return whether the codes and descriptions that change speak of another eye than the order's."""
        changed = {name: text for name, text in self.only(*_NAMES).items() if text != getattr(order, name)}
        old_names = [getattr(order, name) for name in changed]
        return eyes.is_renamed_for_another(order.eye, old_names, list(changed.values()))

    def _start_is_time_of_entry(self, order: Order) -> bool:
        """Return whether the start is only an OBR-6 or OBR-7 that says when the order was entered or sent."""
        if "date" not in self.values or self.values["date"] > today() or self.values["date"] == order.date:
            return False
        day = self.values["date"]
        time = self.values["time"]
        if self.places["date"] not in (self.obr.at(_ORDERING_TIME), self.obr.at(_OBSERVATION_TIME)):
            return False
        if day < today() or not statuses.is_meant_as_change(self.orc):
            return True
        # A deliberate change to today counts, unless OBR-6 has a time from before the order was placed.
        placed = orders.moment(order.created_at + _CLOCK_SKEW)
        is_before_placing = bool(time.strip("0")) and (day, time) <= (placed["date"], placed["time"])
        return is_before_placing and self.places["date"] == self.obr.at(_ORDERING_TIME)

    def differs_from(self, order: Order) -> bool:
        """Return whether the message names another kind of exam than the order's, or another eye."""
        names = ["code", "eye"]
        if self.has_own_protocol:
            names += ["protocol_code", "modality"]
        return any(self.values.get(name) and self.values[name] != getattr(order, name) for name in names)

    def has_other_numbers(self, order: Order) -> bool:
        """Return whether a stated filler number, accession number, step ID or Study Instance UID is not the order's."""
        names = [name for name in ("study_uid", "step_id", "accession_number") if self.values.get(name)]
        fillers = {self.values.get("filler_number", ""), order.filler_number} - {""}
        return len(fillers) > 1 or bool(orders.differences(order, self.only(*names)))

    def is_for(self, order: Order) -> bool:
        """Return whether the order has each identifier, and the code and the eye, that the exam states."""
        distinguishing = ("study_uid", "step_id", "code", "eye", "accession_number")
        names = [name for name in distinguishing if self.values.get(name)]
        return not orders.differences(order, self.only(*names))


def exams_in(message: Group, stations: Stations | None = None) -> Iterator[Exam]:
    """Yield the exams of an order message: one for each IPC, or else for each OBR, or else for each ORC."""
    message.required("ORC")
    first_orc_at = message.segments.index(message.first("ORC"))
    for segment in message.segments[:first_orc_at]:
        if segment.name in ("OBR", "IPC"):
            raise segment.refusal(Code.SEGMENT_SEQUENCE_ERROR, 0, "It must follow its ORC segment.")
    has_children = any(orc(1).upper() == "CH" for orc in message.all("ORC"))
    for order in message.split_at("ORC"):
        # A parent order only gathers its children, which are the exams.
        if has_children and order.first("ORC")(1).upper() == "PA":
            continue
        requests = list(order.split_at("OBR")) or [order]
        for request in requests:
            # A request without an IPC is one exam, with the empty segment that `first` gives.
            steps = request.all("IPC") or [request.first("IPC")]
            for ipc in steps:
                yield Exam(message, order, request, ipc, stations)
