"""Appointments (SIU), which the site's rules turn into orders."""

from forum.access.audit import Actor
from forum.archive.indexing import Fields
from worklist import orders
from worklist.hl7 import bookings, datatypes, order_messages, patients, routing
from worklist.hl7.bookings import Booking, Bookings
from worklist.hl7.datatypes import Stated
from worklist.hl7.errors import Code
from worklist.hl7.message import Group
from worklist.hl7.order_changes import Revision
from worklist.models import Order, State
from worklist.stations import Stations

# These events list only the services that they are about. The others list all that the appointment has.
ADDING_EVENTS = ("S18", "S19")
DROPPING_EVENTS = ("S20", "S21", "S22")


class Ignored(Exception):
    """The appointment needs no exam. Without a message, a rule says so."""


def _numbers(message: Group) -> Stated:
    sch = message.required("SCH")
    stated = Stated(sch.at(1))
    stated.take("placer_number", sch, 1)
    stated.take("filler_number", sch, 2)
    if not any(stated.values.values()):
        raise sch.refusal(Code.REQUIRED_FIELD_MISSING, 1, "The appointment has no ID.")
    with stated.blamed():
        stated.values = orders.check(stated.values)
    return stated


def _read(message: Group) -> Stated:
    stated, sch = _numbers(message), message.first("SCH")
    stated.take_start(message.first("TQ1"), 7)
    stated.take_start(sch, 11, 4)
    for name, field in (("AIS", 4), ("AIG", 8), ("AIL", 6), ("AIP", 6)):
        stated.take_start(message.first(name), field)
    pv1, aip = message.first("PV1"), message.first("AIP")
    stated.take_if_usable("referring_physician", pv1, 8, datatypes.physician(pv1.value(8)))
    stated.take_if_usable("requesting_physician", aip, 3, datatypes.physician(aip.value(3)))
    stated.take_notes(message, "SCH", "AIS")
    with stated.blamed():
        stated.values = orders.check(stated.values)
    return stated


def _booked(message: Group, stated: Stated) -> tuple[str, list[Order]]:
    origin = order_messages.origin_of("appointment", message, message.first("SCH"), 1)
    with stated.blamed():
        return origin, order_messages.numbered(origin, *stated.only("placer_number", "filler_number").values())


def _paired(wanted: list[Booking], live: list[Order]) -> dict[Order, Booking]:
    """Give each exam the order of its procedure and eye, or else one of its procedure whose eye is to change."""
    pairs: dict[Order, Booking] = {}
    for needs_the_eye in (True, False):
        for booking in sorted(wanted, key=lambda booking: not booking.eye):
            free = [order for order in live if order not in pairs and order.procedure == booking.procedure]
            fitting = [order for order in free if booking.is_for(order) or not needs_the_eye]
            fitting.sort(key=lambda order: order.eye != booking.eye.get("eye"))
            if fitting and booking not in pairs.values():
                # A service without an eye stands for the exams of both.
                pairs |= dict.fromkeys(fitting[:1] if booking.eye else fitting, booking)
    return pairs


def book(message: Group, actor: Actor) -> str:
    """Make the appointment's orders what the message says, whether it is new, moved or changed."""
    state = bookings.state_in(message.required("SCH"), 25)
    event = (message.first("MSH")(9, 2) or message.first("EVN")(1)).upper()
    if state == State.CANCELLED and event not in DROPPING_EVENTS:
        return cancel(message, actor)
    stated = _read(message)
    origin, existing = _booked(message, stated)
    order_messages.check_owner(existing, message)
    if state == State.COMPLETED:
        raise Ignored("The appointment is over, so no exam is ordered or moved.")
    return _Appointment(message, event, state, stated, existing, actor).apply(origin)


class _Appointment:
    """What one message does to the orders of its appointment."""

    def __init__(
        self, message: Group, event: str, state: State | None, stated: Stated, existing: list[Order], actor: Actor
    ) -> None:
        self.message, self.event, self.state, self.stated, self.actor = message, event, state, stated, actor
        self.sch, self.existing = message.first("SCH"), existing
        self.live = [order for order in existing if order.state != State.CANCELLED]
        self.booked = Bookings(message, drops_its_services=event in DROPPING_EVENTS)
        self.is_about_services = event in ADDING_EVENTS + DROPPING_EVENTS
        self.revision, self.stations = Revision(actor), Stations()
        # As they are before the message changes any.
        self.starts = {(order.date, order.time) for order in self.live}
        # An exam that is left over from several keeps its own start, until an S13 moves the whole appointment.
        had_several = len({(order.date, order.time) for order in (self.live if event == "S13" else existing)}) > 1
        self.has_own_starts = had_several or len(self.booked.services) > 1 or self.is_about_services

    def apply(self, origin: str) -> str:
        wanted = self._checked_bookings()
        pairs = _paired(wanted, self.live)
        missing = [booking for booking in wanted if booking not in pairs.values() and booking.state != State.COMPLETED]
        with self.stated.blamed():
            updated = sum(self._update(order, booking) for order, booking in pairs.items())
            cancelled = sum(self._cancel(order) for order in self.live if order not in pairs)
            for part, booking in enumerate(missing, len(self.existing)):
                self._place(booking, part, origin)
        self.revision.finish()
        return f"Orders placed: {len(missing)}, updated: {updated}, cancelled: {cancelled}."

    def _checked_bookings(self) -> list[Booking]:
        self.booked.check_services()
        if self.event == "S19" and not self.live:
            raise self.sch.refusal(Code.UNKNOWN_KEY_IDENTIFIER, 1, "No open appointment has this ID.")
        if not self.booked.fits_a_rule and not self.live and not self.booked.dropped:
            raise self.message.first("AIS").refusal(Code.TABLE_VALUE_NOT_FOUND, 3, "No appointment rule fits it.")
        if self.is_about_services or not self.booked.fits_a_rule:
            wanted = self.booked.of_services + self._unnamed()
        else:
            wanted = self.booked.all()
        if not wanted and not self.live:
            raise Ignored
        if "date" not in self.stated.values and not self.live:
            raise self.sch.refusal(Code.REQUIRED_FIELD_MISSING, 11, "The appointment has no start.")
        return wanted

    def _unnamed(self) -> list[Booking]:
        """Return the exams that the message says nothing about."""
        named = self.booked.of_services + self.booked.dropped
        # Only an S19 can mean that the exam for one eye is now for the other.
        changed = _paired(self.booked.of_services, self.live) if self.event == "S19" else {}
        return [
            Booking(order.procedure, eye={"eye": order.eye}, is_named=False)
            for order in self.live
            if order.procedure and order not in changed and not any(booking.is_for(order) for booking in named)
        ]

    def _values_for(self, booking: Booking, is_new: bool) -> Fields:
        if self.is_about_services and not booking.is_named:
            return {}
        values = self.stated.values | booking.eye
        # A message that only repeats the appointment's start must not gather the exams that have their own.
        is_repeated = len(self.starts) > 1 and (values.get("date"), values.get("time")) == min(self.starts)
        if is_repeated and self.event != "S13" and not is_new:
            del values["date"], values["time"]
        return values | booking.start() if self.has_own_starts else values

    def _update(self, order: Order, booking: Booking) -> bool:
        changes, state = self._values_for(booking, is_new=False), _state_for(order, self.state, booking)
        if not order.eye and not order.is_changeable:
            # It is too late to add an eye, and that must not stop the rest of the visit.
            changes = {name: value for name, value in changes.items() if name not in booking.eye}
        is_applied = self.revision.apply(order, changes, state, self.sch, 1)
        order.refresh_from_db()
        routing.warn_if_unseen(order, self.sch, self.stations)
        return is_applied

    def _cancel(self, order: Order) -> bool:
        is_applied = self.revision.apply(order, None, State.CANCELLED, self.sch, 1)
        if is_applied and not any(booking.is_for(order) for booking in self.booked.dropped):
            self.sch.warn(0, f"It no longer lists order {order.study.accession_number}, which was cancelled.")
        return is_applied

    def _place(self, booking: Booking, part: int, origin: str) -> None:
        person = patients.read(self.message)
        patient = patients.find_or_register(person, self.actor)
        given = orders.from_catalogue(booking.procedure) | _start_of(self.live) | self._values_for(booking, is_new=True)
        is_on_hold = State.ON_HOLD in (self.state, booking.state)
        given |= {"part": part, "state": State.ON_HOLD if is_on_hold else State.SCHEDULED}
        order = orders.place(patient, given, self.actor, origin, person.values)
        self.revision.count_as_open(order)
        routing.warn_if_unseen(order, self.sch, self.stations)


def _state_for(order: Order, of_appointment: State | None, booking: Booking) -> State | None:
    """An exam is on hold for as long as its service or its appointment is on the waiting list."""
    if booking.state == State.COMPLETED:
        return State.COMPLETED
    if State.ON_HOLD in (of_appointment, booking.state):
        return State.ON_HOLD
    is_booked = State.SCHEDULED in (of_appointment, booking.state)
    return State.SCHEDULED if is_booked and order.state == State.ON_HOLD else None


def _start_of(live: list[Order]) -> Fields:
    """Return the start of an exam that is still to come, else of one that is done."""
    first = min(live, key=lambda order: not order.is_changeable, default=None)
    return {"date": first.date, "time": first.time} if first else {}


def cancel(message: Group, actor: Actor) -> str:
    stated, sch = _numbers(message), message.first("SCH")
    _, existing = _booked(message, stated)
    if not existing:
        booked = Bookings(message)
        if booked.fits_a_rule and not booked.all():
            raise Ignored
        raise sch.refusal(Code.UNKNOWN_KEY_IDENTIFIER, 1, "No appointment has this ID.")
    order_messages.check_owner(existing, message)
    revision = Revision(actor)
    with stated.blamed():
        count = sum(revision.apply(order, None, State.CANCELLED, sch, 1) for order in existing)
    revision.finish()
    return f"Orders cancelled: {count}."
