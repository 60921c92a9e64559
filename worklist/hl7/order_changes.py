"""Changes the orders of a visit of which a part may be done already."""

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


class Revision:
    """The changes of one message. An exam that is done, begun or cancelled stays so, if its visit has open ones."""

    def __init__(self, actor: Actor) -> None:
        self._actor = actor
        self._reached: set[tuple[object, ...]] = set()
        self._passed_over: list[tuple[Order, Segment, int, str]] = []

    def apply(self, order: Order, changes: Fields | None, state: State | None, segment: Segment, field: int) -> bool:
        """Give an order the changes and the state, and return whether it could take them."""
        order.refresh_from_db()
        try:
            with transaction.atomic():
                self._apply(order, changes, state)
        except WrongState as error:
            if _OF_THE_EXAM & orders.differences(order, changes or {}).keys():
                raise
            self.pass_over(order, segment, field, str(error))
            return False
        if order.is_cancellable or order.state == State.CANCELLED:
            self.count_as_open(order)
        return True

    def _apply(self, order: Order, changes: Fields | None, state: State | None) -> None:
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
        self._passed_over.append((order, segment, field, reason))

    def count_as_open(self, order: Order) -> None:
        self._reached.update(_visits_of(order))

    def finish(self) -> None:
        """Warn of each exam that was passed over. Refuse the message if nothing else of that visit was open."""
        for order, segment, field, reason in self._passed_over:
            if self._reached.isdisjoint(_visits_of(order)):
                raise segment.refusal(Code.APPLICATION_RECORD_LOCKED, field, reason)
            segment.warn(field, f"Order {order.study.accession_number} stays as it is: {order.why_closed}.")


def _visits_of(order: Order) -> list[tuple[object, ...]]:
    """Return what an order has in common with the other exams of its visit."""
    return [("accession", order.study.accession_number), (order.origin, order.placer_number or order.filler_number)]
