"""Appointments (SIU), which the site's rules turn into orders."""

from fnmatch import fnmatchcase

from forum.access.audit import Actor
from forum.archive.indexing import Fields
from worklist import orders
from worklist.hl7 import ordering, patients, reading
from worklist.hl7.errors import Code
from worklist.hl7.message import NULL, Group
from worklist.hl7.models import AppointmentRule
from worklist.hl7.reading import Stated
from worklist.models import Order, Procedure, State

_KINDS = (("AIS", 3), ("SCH", 7), ("SCH", 8), ("AIG", 3), ("AIL", 3))
_CALLED_OFF = ("CANCELLED", "CANCELED", "DELETED", "DC", "NOSHOW")


class Ignored(Exception):
    """A rule says that such appointments need no exam."""


def _procedures(message: Group) -> list[Procedure] | None:
    """None if no rule fits. A service with a catalogue's code needs no rule."""
    words = {
        segment(field, part).casefold() for name, field in _KINDS for segment in message.all(name) for part in (1, 2)
    }
    rules = [
        rule
        for rule in AppointmentRule.objects.prefetch_related("procedures")
        if any(fnmatchcase(word, rule.code.casefold().replace("[", "[[]")) for word in words)
    ]
    services = [segment(3) for segment in message.all("AIS") if segment(2).upper() != "D"]
    found = [*Procedure.objects.filter(code__in=services), *(one for rule in rules for one in rule.procedures.all())]
    return list(dict.fromkeys(found)) if found or rules else None


def _read(message: Group) -> Stated:
    sch = message.required("SCH")
    stated = Stated(sch.at(1))
    stated.take("placer_number", sch, 1)
    stated.take("filler_number", sch, 2)
    if not any(stated.values.values()):
        raise sch.refusal(Code.REQUIRED_FIELD_MISSING, 1, "The appointment has no ID.")
    stated.take_start(message.first("TQ1"), 7)
    stated.take_start(sch, 11, 4)
    for name, field in (("AIS", 4), ("AIG", 8), ("AIL", 6), ("AIP", 6)):
        stated.take_start(message.first(name), field)
    pv1, aip = message.first("PV1"), message.first("AIP")
    stated.take("referring_physician", pv1, 8, reading.physician(pv1.value(8)))
    stated.take("requesting_physician", aip, 3, reading.physician(aip.value(3)))
    if (notes := message.notes_after("SCH", "AIS")) is not None:
        stated.take("comments", message.first("NTE"), 3, notes or NULL)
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
        if service(2).upper() != "D" and _procedures(Group([*others, service], message.syntax)) is None:
            raise service.refusal(Code.TABLE_VALUE_NOT_FOUND, 3, "No appointment rule fits it.")
        own = Stated(service.at(4))
        own.take_start(service, 4)
        starts[service(3)] = own.values
    return starts


def book(message: Group, actor: Actor) -> str:
    """Makes the appointment's orders what the message says, whether it is new, moved or changed."""
    if message.first("SCH")(25).upper() in _CALLED_OFF:
        return cancel(message, actor)
    stated, wanted = _read(message), _procedures(message)
    origin, existing = _booked(message, stated)
    starts = _service_starts(message)
    ordering.check_owner(existing, message)
    live = [order for order in existing if order.state != State.CANCELLED]
    if wanted is None:
        if not live or message.first("AIS"):
            raise message.first("AIS").refusal(Code.TABLE_VALUE_NOT_FOUND, 3, "No appointment rule fits it.")
        wanted = [order.procedure for order in live if order.procedure]
    if not wanted and not live:
        raise Ignored
    kept = [order for order in live if order.procedure in wanted]
    missing = [procedure for procedure in wanted if all(order.procedure != procedure for order in kept)]
    if "date" not in stated.values:
        if not live:
            raise message.first("SCH").refusal(Code.REQUIRED_FIELD_MISSING, 11, "The appointment has no start.")
        stated.values |= {"date": live[0].date, "time": live[0].time}
    with stated.blamed():
        for order in live:
            if order in kept:
                orders.change(order, stated.values | starts.get(order.code, {}), actor)
            else:
                orders.cancel(order, actor)
        for part, procedure in enumerate(missing, len(existing)):
            person = patients.read(message)
            patient = patients.find_or_register(person, actor)
            given = orders.from_catalogue(procedure) | stated.values | starts.get(procedure.code, {})
            orders.place(patient, given | {"part": part}, actor, origin, person.values)
    return f"Orders placed: {len(missing)}, updated: {len(kept)}, cancelled: {len(live) - len(kept)}."


def cancel(message: Group, actor: Actor) -> str:
    stated = _read(message)
    _, existing = _booked(message, stated)
    if not existing:
        if _procedures(message) == []:
            raise Ignored
        raise message.first("SCH").refusal(Code.UNKNOWN_KEY_IDENTIFIER, 1, "No appointment has this ID.")
    ordering.check_owner(existing, message)
    with stated.blamed():
        for order in existing:
            orders.cancel(order, actor)
    return f"Orders cancelled: {len(existing)}."
