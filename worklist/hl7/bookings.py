"""Works out which exams an appointment asks for, from its services (AIS) and the site's appointment rules."""

from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from forum.archive.indexing import Fields
from worklist.hl7 import datatypes, eyes
from worklist.hl7.datatypes import Stated
from worklist.hl7.errors import Code
from worklist.hl7.message import Group, Segment
from worklist.hl7.models import AppointmentRule
from worklist.models import Order, Procedure, State

MAX_SERVICES = 200

# The fields that say what kind of appointment it is as a whole.
_KINDS = (("SCH", 7), ("SCH", 8), ("AIG", 3), ("AIL", 3))
# HL7 table 0278, and the words that senders use beside it, in capitals and without spaces or hyphens.
_STATES = {
    **dict.fromkeys(("CANCELLED", "CANCELED", "CANCEL", "CANC", "CAN", "DELETED"), State.CANCELLED),
    **dict.fromkeys(("DC", "DISCONTINUED", "NOSHOW", "NOS", "NS"), State.CANCELLED),
    **dict.fromkeys(("COMPLETE", "COMPLETED"), State.COMPLETED),
    "WAITLIST": State.ON_HOLD,
    **dict.fromkeys(("BOOKED", "OVERBOOK", "PENDING", "STARTED", "BLOCKED"), State.SCHEDULED),
    **dict.fromkeys(("SCH", "SCHEDULED", "RESCHEDULED", "CONFIRMED", "ARRIVED", "CHECKEDIN"), State.SCHEDULED),
}


@dataclass(eq=False)
class Booking:
    """One exam of an appointment, with what its own service says of it."""

    procedure: Procedure
    service: Segment | None = None
    # The `eye` and `eye_text` that the service states, if it states any.
    eye: Fields = field(default_factory=dict)
    state: State | None = None
    # False for an exam that stays although the message does not name it.
    is_named: bool = True

    def is_for(self, order: Order) -> bool:
        """Return whether the order is for this procedure, and for this eye if both state one."""
        if order.procedure != self.procedure:
            return False
        return not order.eye or "eye" not in self.eye or order.eye == self.eye["eye"]

    def start(self) -> Fields:
        """Return the `date` and `time` of the exam's own service (AIS-4), if it states them."""
        return datatypes.start(self.service, 4) if self.service else {}


def state_in(segment: Segment, field: int) -> State | None:
    """Return the state that the status of an appointment or a service means for its orders, or None if it is empty."""
    words = ["".join(filter(str.isalpha, segment(field, part))).upper() for part in (1, 2)]
    for word in words:
        if word in _STATES:
            return _STATES[word]
    if not segment(field) and not segment(field, 2):
        return None
    segment.warn(field, "This status is not known, and was taken as booked.")
    return State.SCHEDULED


def _is_marked_as_dropped(service: Segment) -> bool:
    """Return whether a service has the action D (delete) in AIS-2, or a cancelled status in AIS-10."""
    return service(2).upper() == "D" or state_in(service, 10) == State.CANCELLED


def _rule_fits(rule: AppointmentRule, words: set[str]) -> bool:
    """Return whether a rule's code, which may have wildcards, matches one of these casefolded words."""
    # A bracket in a rule is an ordinary character, which fnmatch would take for the start of a set.
    pattern = rule.code.casefold().replace("[", "[[]")
    return any(fnmatchcase(word, pattern) for word in words)


class Bookings:
    """The exams that one appointment message books, and those that it drops.

    `drops_its_services` is for the events whose purpose is to cancel the services that they list.
    """

    def __init__(self, message: Group, drops_its_services: bool = False) -> None:
        self._rules = list(AppointmentRule.objects.prefetch_related("procedures"))
        self.services = message.all("AIS")
        if len(self.services) > MAX_SERVICES:
            reason = f"There are more than {MAX_SERVICES} services."
            raise self.services[MAX_SERVICES].refusal(Code.SEGMENT_SEQUENCE_ERROR, 0, reason)
        self.of_services: list[Booking] = []
        self.dropped: list[Booking] = []
        # The services that neither the catalogue nor a rule knows.
        self.unknown: list[Segment] = []
        self._has_known_service = False
        # Some senders list all services, and mark the ones that they mean.
        drops_all = drops_its_services and not any(map(_is_marked_as_dropped, self.services))
        for service in self.services:
            self._add_service(service, drops_all or _is_marked_as_dropped(service))
        kinds = [(segment, number) for name, number in _KINDS for segment in message.all(name)]
        # The procedures for this kind of appointment as a whole, or None if no rule fits it.
        self._of_kind = self._procedures_by_rules(kinds)

    @property
    def fits_a_rule(self) -> bool:
        """True if the catalogue or a rule knows one of the booked services, or a rule fits the kind of appointment."""
        return self._has_known_service or self._of_kind is not None

    def all(self) -> list[Booking]:
        """Return the exams of the services, and then those that the kind of appointment adds."""
        named = {booking.procedure for booking in self.of_services + self.dropped}
        added = [Booking(procedure) for procedure in self._of_kind or () if procedure not in named]
        return self.of_services + added

    def check_services(self) -> None:
        """Refuse a service that would be lost, because no rule fits it or the appointment as a whole."""
        if self.unknown and self._of_kind is None:
            raise self.unknown[0].refusal(Code.TABLE_VALUE_NOT_FOUND, 3, "No appointment rule fits it.")

    def _add_service(self, service: Segment, is_dropped: bool) -> None:
        """Add a booking for each procedure that a service stands for, or note the service as unknown."""
        # A service with a catalogue's code needs no rule.
        procedures = list(Procedure.objects.filter(code=service(3)))
        by_rules = self._procedures_by_rules([(service, 3)])
        if not procedures and by_rules is None:
            if not is_dropped:
                self.unknown.append(service)
            return
        eye = Stated(service.at(11))
        eyes.take(eye, service, fields=(), further_fields=(11, 12))
        if not is_dropped:
            self._has_known_service = True
        bookings = self.dropped if is_dropped else self.of_services
        for procedure in procedures + (by_rules or []):
            if not any(other.procedure == procedure and other.eye == eye.values for other in bookings):
                bookings.append(Booking(procedure, service, eye.values, state_in(service, 10)))

    def _procedures_by_rules(self, places: list[tuple[Segment, int]]) -> list[Procedure] | None:
        """Return the procedures of the rules that fit a code or text in these fields, or None if no rule fits."""
        words = {segment(number, part).casefold() for segment, number in places for part in (1, 2)}
        rules = [rule for rule in self._rules if _rule_fits(rule, words)]
        if not rules:
            return None
        return list(dict.fromkeys(procedure for rule in rules for procedure in rule.procedures.all()))
