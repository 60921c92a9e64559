"""Appointments (SIU), which the site's rules turn into orders."""

from collections import Counter
from fnmatch import fnmatchcase

from forum.access.audit import Actor
from forum.archive.indexing import Fields
from worklist import orders
from worklist.hl7 import ordering, patients, reading, routing
from worklist.hl7.errors import Code
from worklist.hl7.message import Group, Segment
from worklist.hl7.models import AppointmentRule
from worklist.hl7.reading import Stated
from worklist.hl7.revising import Revision
from worklist.models import Order, Procedure, State
from worklist.stations import Stations

_KINDS = (("AIS", 3), ("SCH", 7), ("SCH", 8), ("AIG", 3), ("AIL", 3))
_CALLED_OFF = ("CANCELLED", "CANCELED", "DELETED", "DC", "DISCONTINUED", "NOSHOW")
_WAITLIST = "WAITLIST"


class Ignored(Exception):
    """The appointment needs no exam. Without a message, a rule says so."""


def _is_dropped(service: Segment) -> bool:
    return service(2).upper() == "D" or _status(service, 10) in _CALLED_OFF


def _status(segment: Segment, field: int) -> str:
    """Return a status of HL7 table 0278, in capitals and without spaces or hyphens."""
    return "".join(filter(str.isalpha, segment(field) or segment(field, 2))).upper()


def _procedures(message: Group) -> list[Procedure] | None:
    """None if no rule fits. A service with a catalogue's code needs no rule."""
    words = {
        segment(field, part).casefold()
        for name, field in _KINDS
        for segment in message.all(name)
        for part in (1, 2)
        if name != "AIS" or not _is_dropped(segment)
    }
    rules = [
        rule
        for rule in AppointmentRule.objects.prefetch_related("procedures")
        if any(fnmatchcase(word, rule.code.casefold().replace("[", "[[]")) for word in words)
    ]
    services = [segment(3) for segment in message.all("AIS") if not _is_dropped(segment)]
    found = [*Procedure.objects.filter(code__in=services), *(one for rule in rules for one in rule.procedures.all())]
    return list(dict.fromkeys(found)) if found or rules else None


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
    stated.take_if_usable("referring_physician", pv1, 8, reading.physician(pv1.value(8)))
    stated.take_if_usable("requesting_physician", aip, 3, reading.physician(aip.value(3)))
    stated.take_notes(message, "SCH", "AIS")
    with stated.blamed():
        stated.values = orders.check(stated.values)
    return stated


def _booked(message: Group, stated: Stated) -> tuple[str, list[Order]]:
    origin = ordering.origin_of("appointment", message, message.first("SCH"), 1)
    with stated.blamed():
        return origin, ordering.numbered(origin, *stated.only("placer_number", "filler_number").values())


def _service_starts(message: Group) -> dict[str, Fields]:
    """Of several services, each may have its own start, and none may be dropped unseen."""
    starts = {}
    for service in services if len(services := message.all("AIS")) > 1 else ():
        others = [segment for segment in message.segments if segment.name != "AIS"]
        if not _is_dropped(service) and _procedures(Group([*others, service], message.syntax)) is None:
            raise service.refusal(Code.TABLE_VALUE_NOT_FOUND, 3, "No appointment rule fits it.")
        own = Stated(service.at(4))
        own.take_start(service, 4)
        starts[service(3)] = own.values
    return starts


def _wanted(message: Group, live: list[Order]) -> list[Procedure]:
    """Return the appointment's procedures. If no rule fits and it adds no service, those that it has stay."""
    if (found := _procedures(message)) is not None:
        return found
    services = message.all("AIS")
    dropped = {service(3) for service in services if _is_dropped(service)}
    if not live or any(
        not _is_dropped(service) or service(3) not in {one.code for one in live} for service in services
    ):
        raise message.first("AIS").refusal(Code.TABLE_VALUE_NOT_FOUND, 3, "No appointment rule fits it.")
    return [order.procedure for order in live if order.procedure and order.code not in dropped]


def book(message: Group, actor: Actor) -> str:
    """Makes the appointment's orders what the message says, whether it is new, moved or changed."""
    sch = message.required("SCH")
    status = _status(sch, 25)
    if status in _CALLED_OFF:
        return cancel(message, actor)
    stated = _read(message)
    origin, existing = _booked(message, stated)
    ordering.check_owner(existing, message)
    if status in ("COMPLETE", "COMPLETED"):
        raise Ignored("The appointment is over, so no exam is ordered or moved.")
    starts = _service_starts(message)
    live = [order for order in existing if order.state != State.CANCELLED]
    wanted = _wanted(message, live)
    if not wanted and not live:
        raise Ignored
    if "date" not in stated.values and not live:
        raise sch.refusal(Code.REQUIRED_FIELD_MISSING, 11, "The appointment has no start.")
    revision, stations, counts = Revision(actor), Stations(), Counter[str]()
    with stated.blamed():
        for order in live:
            if order.procedure not in wanted:
                counts["cancelled"] += revision.apply(order, None, State.CANCELLED, sch, 1)
                continue
            changes = stated.values | starts.get(order.code, {})
            counts["updated"] += revision.apply(order, changes, _state_for(order, status), sch, 1)
            order.refresh_from_db()
            routing.warn_if_unseen(order, sch, stations)
        missing = [procedure for procedure in wanted if all(order.procedure != procedure for order in live)]
        for part, procedure in enumerate(missing, len(existing)):
            person = patients.read(message)
            patient = patients.find_or_register(person, actor)
            given = orders.from_catalogue(procedure) | _start_of(live) | stated.values | starts.get(procedure.code, {})
            given |= {"part": part, "state": State.ON_HOLD if status == _WAITLIST else State.SCHEDULED}
            order = orders.place(patient, given, actor, origin, person.values)
            revision.count_as_open(order)
            routing.warn_if_unseen(order, sch, stations)
    revision.finish()
    return f"Orders placed: {len(missing)}, updated: {counts['updated']}, cancelled: {counts['cancelled']}."


def _state_for(order: Order, status: str) -> State | None:
    """An appointment's exams are on hold for as long as it is on the waiting list."""
    if status == _WAITLIST:
        return State.ON_HOLD
    return State.SCHEDULED if status and order.state == State.ON_HOLD else None


def _start_of(live: list[Order]) -> Fields:
    """Return the start of an exam that is still to come, else of one that is done."""
    first = min(live, key=lambda order: not order.is_changeable, default=None)
    return {"date": first.date, "time": first.time} if first else {}


def cancel(message: Group, actor: Actor) -> str:
    stated, sch = _numbers(message), message.first("SCH")
    _, existing = _booked(message, stated)
    if not existing:
        if _procedures(message) == []:
            raise Ignored
        raise sch.refusal(Code.UNKNOWN_KEY_IDENTIFIER, 1, "No appointment has this ID.")
    ordering.check_owner(existing, message)
    revision = Revision(actor)
    with stated.blamed():
        count = sum(revision.apply(order, None, State.CANCELLED, sch, 1) for order in existing)
    revision.finish()
    return f"Orders cancelled: {count}."
