"""Handles appointment messages (SIU), which the site's rules turn into orders."""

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
    """Raised for an appointment that needs no exam. It has no text if the reason is an appointment rule."""


def _read_numbers(message: Group) -> Stated:
    """Read the appointment's placer and filler IDs (SCH-1 and SCH-2). Refuse the message if it has neither."""
    sch = message.required("SCH")
    stated = Stated(sch.at(1))
    stated.take("placer_number", sch, 1)
    stated.take("filler_number", sch, 2)
    if not any(stated.values.values()):
        raise sch.refusal(Code.REQUIRED_FIELD_MISSING, 1, "The appointment has no ID.")
    with stated.blamed():
        stated.values = orders.check(stated.values)
    return stated


def _read_appointment(message: Group) -> Stated:
    """Read what an appointment says of all its exams: its IDs, its start, the physicians and the notes."""
    stated = _read_numbers(message)
    sch = message.first("SCH")
    stated.take_start(message.first("TQ1"), 7)
    stated.take_start(sch, 11, 4)
    for name, field in (("AIS", 4), ("AIG", 8), ("AIL", 6), ("AIP", 6)):
        stated.take_start(message.first(name), field)
    pv1 = message.first("PV1")
    aip = message.first("AIP")
    stated.take_if_usable("referring_physician", pv1, 8, datatypes.physician(pv1.value(8)))
    stated.take_if_usable("requesting_physician", aip, 3, datatypes.physician(aip.value(3)))
    stated.take_notes(message, "SCH", "AIS")
    with stated.blamed():
        stated.values = orders.check(stated.values)
    return stated


def _origin_and_orders(message: Group, stated: Stated) -> tuple[str, list[Order]]:
    """Return the origin of the appointment's IDs, and the orders that are stored under them."""
    origin = order_messages.origin_of("appointment", message, message.first("SCH"), 1)
    placer, filler = stated.only("placer_number", "filler_number").values()
    with stated.blamed():
        return origin, order_messages.numbered(origin, placer, filler)


def _pair_with_orders(wanted: list[Booking], live: list[Order]) -> dict[Order, Booking]:
    """Return the booking that each order stands for.

    A booking gets the order with its procedure and eye, or else one with its procedure, whose eye is then to change.
    """
    pairs: dict[Order, Booking] = {}
    with_eye_first = sorted(wanted, key=lambda booking: not booking.eye)
    for eye_must_fit in (True, False):
        for booking in with_eye_first:
            free = [order for order in live if order not in pairs and order.procedure == booking.procedure]
            fitting = [order for order in free if booking.is_for(order) or not eye_must_fit]
            fitting.sort(key=lambda order: order.eye != booking.eye.get("eye"))
            if not fitting or booking in pairs.values():
                continue
            if booking.eye:
                pairs[fitting[0]] = booking
            else:
                # A service without an eye stands for the exams of both.
                pairs |= dict.fromkeys(fitting, booking)
    return pairs


def book(message: Group, actor: Actor) -> str:
    """Place, change or cancel orders so that they match a new, moved or changed appointment. Return a line to log."""
    state = bookings.state_in(message.required("SCH"), 25)
    event = (message.first("MSH")(9, 2) or message.first("EVN")(1)).upper()
    if state == State.CANCELLED and event not in DROPPING_EVENTS:
        return cancel(message, actor)
    stated = _read_appointment(message)
    origin, existing = _origin_and_orders(message, stated)
    order_messages.check_owner(existing, message)
    if state == State.COMPLETED:
        raise Ignored("The appointment is over, so no exam is ordered or moved.")
    return _Appointment(message, event, state, stated, existing, actor).apply(origin)


class _Appointment:
    """The work that one message does on the orders of its appointment."""

    def __init__(
        self, message: Group, event: str, state: State | None, stated: Stated, existing: list[Order], actor: Actor
    ) -> None:
        self.message = message
        self.event = event
        self.state = state
        self.stated = stated
        self.actor = actor
        self.sch = message.first("SCH")
        self.existing = existing
        self.live = [order for order in existing if order.state != State.CANCELLED]
        self.booked = Bookings(message, drops_its_services=event in DROPPING_EVENTS)
        self.is_about_services = event in ADDING_EVENTS + DROPPING_EVENTS
        self.revision = Revision(actor)
        self.stations = Stations()
        # The orders' starts, as they are before the message changes any.
        self.starts = {(order.date, order.time) for order in self.live}
        # An exam that is left over from several keeps its own start, until an S13 moves the whole appointment.
        compared = self.live if event == "S13" else existing
        had_several_starts = len({(order.date, order.time) for order in compared}) > 1
        self.has_own_starts = had_several_starts or len(self.booked.services) > 1 or self.is_about_services

    def apply(self, origin: str) -> str:
        """Update the orders that are still wanted, cancel the rest, and place the missing. Return a line to log."""
        wanted = self._wanted_bookings()
        pairs = _pair_with_orders(wanted, self.live)
        missing = [booking for booking in wanted if booking not in pairs.values() and booking.state != State.COMPLETED]
        with self.stated.blamed():
            updated = sum(self._update(order, booking) for order, booking in pairs.items())
            cancelled = sum(self._cancel(order) for order in self.live if order not in pairs)
            for part, booking in enumerate(missing, len(self.existing)):
                self._place(booking, part, origin)
        self.revision.finish()
        return f"Orders placed: {len(missing)}, updated: {updated}, cancelled: {cancelled}."

    def _wanted_bookings(self) -> list[Booking]:
        """Return all the exams that the appointment is to have after this message, or raise `Refusal` or `Ignored`."""
        self.booked.check_services()
        if self.event == "S19" and not self.live:
            raise self.sch.refusal(Code.UNKNOWN_KEY_IDENTIFIER, 1, "No open appointment has this ID.")
        if not self.booked.fits_a_rule and not self.live and not self.booked.dropped:
            raise self.message.first("AIS").refusal(Code.TABLE_VALUE_NOT_FOUND, 3, "No appointment rule fits it.")
        if self.is_about_services or not self.booked.fits_a_rule:
            wanted = self.booked.of_services + self._unmentioned_bookings()
        else:
            wanted = self.booked.all()
        if not wanted and not self.live:
            raise Ignored
        if "date" not in self.stated.values and not self.live:
            raise self.sch.refusal(Code.REQUIRED_FIELD_MISSING, 11, "The appointment has no start.")
        return wanted

    def _unmentioned_bookings(self) -> list[Booking]:
        """Return a booking for each order that the message says nothing about, so that the order stays."""
        named = self.booked.of_services + self.booked.dropped
        # Only an S19 can mean that the exam for one eye is now for the other.
        changed = _pair_with_orders(self.booked.of_services, self.live) if self.event == "S19" else {}
        return [
            Booking(order.procedure, eye={"eye": order.eye}, is_named=False)
            for order in self.live
            if order.procedure and order not in changed and not any(booking.is_for(order) for booking in named)
        ]

    def _values_for(self, booking: Booking, is_new: bool) -> Fields:
        """Return the values for a booking's order: the appointment's, with the booking's own eye and perhaps start."""
        if self.is_about_services and not booking.is_named:
            return {}
        values = self.stated.values | booking.eye
        # A message that only repeats the appointment's start must not move exams that have their own start to it.
        is_repeated = len(self.starts) > 1 and (values.get("date"), values.get("time")) == min(self.starts)
        if is_repeated and self.event != "S13" and not is_new:
            del values["date"], values["time"]
        if self.has_own_starts:
            values |= booking.start()
        return values

    def _update(self, order: Order, booking: Booking) -> bool:
        """Give an order its booking's values and state, and return whether it could take them."""
        changes = self._values_for(booking, is_new=False)
        state = _state_for(order, self.state, booking)
        if not order.eye and not order.is_changeable:
            # It is too late to add an eye, and that must not stop the rest of the visit.
            changes = {name: value for name, value in changes.items() if name not in booking.eye}
        is_applied = self.revision.apply(order, changes, state, self.sch, 1)
        order.refresh_from_db()
        routing.warn_if_unseen(order, self.sch, self.stations)
        return is_applied

    def _cancel(self, order: Order) -> bool:
        """Cancel an order, and return whether that was possible. Warn if the message only left the exam out."""
        is_applied = self.revision.apply(order, None, State.CANCELLED, self.sch, 1)
        if is_applied and not any(booking.is_for(order) for booking in self.booked.dropped):
            self.sch.warn(0, f"It no longer lists order {order.study.accession_number}, which was cancelled.")
        return is_applied

    def _place(self, booking: Booking, part: int, origin: str) -> None:
        """Place the order for a booking, and register its patient if they are new."""
        person = patients.read(self.message)
        patient = patients.find_or_register(person, self.actor)
        given = orders.from_catalogue(booking.procedure) | _start_of(self.live) | self._values_for(booking, is_new=True)
        is_on_hold = State.ON_HOLD in (self.state, booking.state)
        given |= {"part": part, "state": State.ON_HOLD if is_on_hold else State.SCHEDULED}
        order = orders.place(patient, given, self.actor, origin, person.values)
        self.revision.count_as_open(order)
        routing.warn_if_unseen(order, self.sch, self.stations)


def _state_for(order: Order, of_appointment: State | None, booking: Booking) -> State | None:
    """Return the state that an appointment's order is to have, or None if it keeps its own.

    An exam is on hold for as long as its service or its appointment is on the waiting list.
    """
    if booking.state == State.COMPLETED:
        return State.COMPLETED
    if State.ON_HOLD in (of_appointment, booking.state):
        return State.ON_HOLD
    is_booked = State.SCHEDULED in (of_appointment, booking.state)
    return State.SCHEDULED if is_booked and order.state == State.ON_HOLD else None


def _start_of(live: list[Order]) -> Fields:
    """Return the start of an order that can still be changed, else of any order, as the default for a new one."""
    first = min(live, key=lambda order: not order.is_changeable, default=None)
    return {"date": first.date, "time": first.time} if first else {}


def cancel(message: Group, actor: Actor) -> str:
    """Cancel all the orders of an appointment, and return a line to log."""
    stated = _read_numbers(message)
    sch = message.first("SCH")
    _, existing = _origin_and_orders(message, stated)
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
