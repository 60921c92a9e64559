"""Moves, cancels and reinstates the exams of a visit together. A visit is one patient's orders for one day.

Each function changes all the orders that it is given, or none.
"""

from datetime import datetime, timedelta

from forum.access.audit import Actor
from forum.archive.errors import BadField
from forum.archive.identity import corrections
from forum.archive.indexing import Fields
from worklist import orders
from worklist.models import Order

# An order, with the fields that it is to get.
Plan = dict[Order, Fields]


def others_of(order: Order) -> list[Order]:
    """Return the other orders of this order's visit, in whatever state, earliest first."""
    same_day = Order.objects.filter(study__patient=order.study.patient_id, date=order.date)
    return list(same_day.exclude(pk=order.pk).select_related("study").order_by("time", "pk"))


def _minute(date: str, time: str) -> datetime:
    """Return a start without its seconds and its zone, so that a change to summer time shifts no exam."""
    return datetime.strptime(date + time[: len("HHMM")], "%Y%m%d%H%M")


def shift(order: Order, given: Fields) -> timedelta:
    """Return how far the given fields move an order, in whole minutes."""
    return _minute(given.get("date", order.date), given.get("time", order.time)) - _minute(order.date, order.time)


def plan(order: Order, given: Fields, companions: list[Order]) -> Plan:
    """Return the plan that gives an order these fields, and moves its companions by as much as it moves."""
    moved_by = shift(order, given)
    planned = {order: given}
    for companion in companions:
        planned[companion] = {}
        if moved_by:
            start = orders.moment(_minute(companion.date, companion.time) + moved_by)
            if start["date"] != given["date"]:
                raise BadField("time", f"{companion.title} would fall on another day. Change the time, or untick it.")
            planned[companion] = start
    return planned


def change(planned: Plan, actor: Actor) -> list[Order]:
    """Carry out a plan, and return the orders that it has changes for."""
    with corrections.locked():
        return [orders.change(order, given, actor) for order, given in planned.items() if given]


def reinstate(planned: Plan, actor: Actor) -> list[Order]:
    """Reinstate the orders of a plan with their new fields, and return them."""
    with corrections.locked():
        return [orders.reinstate(order, given, actor) for order, given in planned.items()]


def cancel(chosen: list[Order], actor: Actor) -> list[Order]:
    """Cancel the orders, and return them."""
    with corrections.locked():
        return [orders.cancel(order, actor) for order in chosen]
