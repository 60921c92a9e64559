"""Applies changes to the orders of a visit, some of whose exams may be done already."""

from typing import NamedTuple

from django.db import transaction

from forum.access.audit import Actor
from forum.archive.errors import WrongState
from forum.archive.indexing import Fields
from worklist import orders, progress
from worklist.hl7.errors import Code
from worklist.hl7.message import Segment
from worklist.models import Order, State

# To change these in an exam that is done would say that its images are of something else.
_OF_THE_EXAM = {"code", "protocol_code", "eye"}


class _PassedOver(NamedTuple):
    """An order that could not take its change, with the field that asked for it, and the reason."""

    order: Order
    segment: Segment
    field: int
    reason: str


class Revision:
    """The changes that one message makes to orders. Call `finish` after the last.

    An exam that is done, begun or cancelled may be unable to take a change. It is passed over with a warning if its
    visit has an open exam, and otherwise the message is refused.
    """

    def __init__(self, actor: Actor) -> None:
        self._actor = actor
        self._open_visits: set[tuple[object, ...]] = set()
        self._passed_over: list[_PassedOver] = []

    def apply(self, order: Order, changes: Fields | None, state: State | None, segment: Segment, field: int) -> bool:
        """Give an order the changes and the state, and return whether it could take them.

        If it could not, it is passed over, and `finish` blames this field. A change of its code or eye is never passed
        over, and raises `WrongState`.
        """
        order.refresh_from_db()
        try:
            with transaction.atomic():
                self._change_or_cancel(order, changes, state)
        except WrongState as error:
            if _OF_THE_EXAM & orders.differences(order, changes or {}).keys():
                raise
            self.pass_over(order, segment, field, str(error))
            return False
        if order.is_cancellable or order.state == State.CANCELLED:
            self.count_as_open(order)
        return True

    def _change_or_cancel(self, order: Order, changes: Fields | None, state: State | None) -> None:
        """Cancel the order, or else apply its changes and then its state."""
        if state == State.CANCELLED:
            orders.cancel(order, self._actor)
            return
        if changes is not None:
            # If only the EMR had called it begun, the EMR may also change it.
            is_begun = order.state == State.IN_PROGRESS and not order.results_at
            if is_begun and not progress.is_at_an_instrument(order) and orders.differences(order, changes):
                progress.set_status(Order(pk=order.pk), State.SCHEDULED, self._actor)
            orders.change(order, changes, self._actor)
        if state:
            progress.set_status(Order(pk=order.pk), state, self._actor)

    def pass_over(self, order: Order, segment: Segment, field: int, reason: str) -> None:
        """Note that an order stays as it is, so that `finish` warns of it or refuses the message."""
        self._passed_over.append(_PassedOver(order, segment, field, reason))

    def count_as_open(self, order: Order) -> None:
        """Note that the message has reached an open exam of this order's visit, so that others may be passed over."""
        self._open_visits.update(_visit_marks(order))

    def finish(self) -> None:
        """Warn of each exam that was passed over. Refuse the message if nothing else of that visit was open."""
        for order, segment, field, reason in self._passed_over:
            if self._open_visits.isdisjoint(_visit_marks(order)):
                raise segment.refusal(Code.APPLICATION_RECORD_LOCKED, field, reason)
            segment.warn(field, f"Order {order.study.accession_number} stays as it is: {order.why_closed}.")


def _visit_marks(order: Order) -> list[tuple[object, ...]]:
    """Return the two marks by which orders belong to one visit: the accession number, and the sender's order number."""
    by_accession = ("accession", order.study.accession_number)
    by_order_number = (order.origin, order.placer_number or order.filler_number)
    return [by_accession, by_order_number]
