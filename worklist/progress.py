"""How an order gets on: instruments report on it by MPPS and send its images, and an EMR states its status."""

from collections.abc import Sequence
from typing import Any

from django.dispatch import receiver
from django.utils import timezone

from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action
from forum.archive import identity, signals
from forum.archive.errors import Duplicate, Unknown, WrongState
from forum.archive.indexing import Fields
from forum.archive.signals import Arrival, Outcome
from worklist import fulfilment, prepared_sql
from worklist.models import Order, PerformedStep, State


@receiver(signals.stored)
def close_order(arrival: Arrival, **_: Any) -> None:
    """Close the order that an instance was made for. A replacement may also have left another order's study."""
    place = arrival.place
    if arrival.outcome == Outcome.REPLACED or prepared_sql.is_awaited(
        place.study_key, arrival.instance_key, arrival.is_first
    ):
        follow_documents([place.patient_key])


@receiver(signals.corrected)
def follow_documents(patient_keys: list[int], **_: Any) -> None:
    """Close each of these patients' orders that has results, and open again each that has lost them."""
    for key in patient_keys:
        orders = fulfilment.orders_of(key)
        done = {order.pk for found in fulfilment.by_study(key, orders).values() for order in found}
        for order in orders:
            if order.pk in done and not order.results_at:
                _close(order)
            elif order.pk not in done and order.results_at:
                _reopen(order)


def _close(order: Order) -> None:
    order.results_at, order.was_cancelled = timezone.now(), order.state == State.CANCELLED
    if order.state in (State.SCHEDULED, State.CANCELLED):
        order.state = State.COMPLETED
    order.save()


def _reopen(order: Order) -> None:
    if order.was_cancelled:
        order.state = State.CANCELLED
    elif order.state not in (State.DISCONTINUED, State.ON_HOLD):
        order.state = State.SCHEDULED
    order.results_at, order.was_cancelled = None, False
    order.save()


def _is_about(order: Order, stated: Fields) -> bool:
    """A report may leave out what an image must have, but may not contradict the record."""
    stated = stated | {"patient_id": stated["patient_id"] or order.patient.patient_id}
    return identity.fits(order.patient, stated, order.study.uid, needs_evidence=False)


def begin(uid: str, stated: Fields, scheduled: Sequence[Sequence[str]], actor: Actor) -> list[Order]:
    """`scheduled` has each step's Study UID, accession number and step ID. An unscheduled step names no order."""
    identity.lock()
    if PerformedStep.objects.filter(uid=uid).exists():
        raise Duplicate("This performed step has been reported before.")
    orders: list[Order] = []
    for study_uid, accession, step_id in scheduled:
        named = Order.objects.filter(study__uid=study_uid)
        if not named.exists():
            named = Order.objects.filter(study__accession_number=accession, step_id=step_id)
        elif named.count() > 1:
            named = named.filter(step_id=step_id)
        orders += [order for order in named.select_related("study__patient") if _is_about(order, stated)][:1]
    step = PerformedStep.objects.create(uid=uid, station=actor.name, state=State.IN_PROGRESS)
    step.orders.set(orders)
    for order in orders:
        if order.state in (State.SCHEDULED, State.DISCONTINUED):
            _set_state(order, State.IN_PROGRESS, actor)
    return orders


def update(uid: str, state: State, actor: Actor) -> None:
    identity.lock()
    if not (step := PerformedStep.objects.filter(uid=uid).first()):
        raise Unknown("uid", "This performed step has not been created.")
    if step.state != State.IN_PROGRESS:
        raise WrongState("This performed step has ended, and may no longer be updated.")
    if state == State.IN_PROGRESS:
        return
    step.state, step.ended_at = state, timezone.now()
    step.save()
    for order in step.orders.filter(state=State.IN_PROGRESS).select_related("study"):
        if state == State.COMPLETED or not order.performed_steps.filter(state=State.IN_PROGRESS).exists():
            _set_state(order, state, actor)


def set_status(order: Order, state: State, actor: Actor) -> None:
    """Apply the status that an EMR states: scheduled, on hold, in progress or completed. Call this under the lock."""
    order.refresh_from_db()
    is_done = bool(order.results_at) or order.state == State.COMPLETED
    if order.state == State.CANCELLED or (is_done and state == State.ON_HOLD):
        raise WrongState(f"The order's status can no longer be changed: {order.why_closed}.")
    if is_done:
        # The news is late, and the archive knows better.
        if state != State.COMPLETED and order.state != State.ON_HOLD:
            return
        state = State.COMPLETED
    if order.state != state and not (state == State.SCHEDULED and is_at_an_instrument(order)):
        _set_state(order, state, actor)


def is_at_an_instrument(order: Order) -> bool:
    """Return whether the order is in progress because an instrument has said so."""
    return order.state == State.IN_PROGRESS and order.performed_steps.filter(state=State.IN_PROGRESS).exists()


def _set_state(order: Order, state: State, actor: Actor) -> None:
    order.state = state
    order.save()
    detail = f"Order {order.study.accession_number} is {state.label.lower()}"
    audit.record(actor, Action.CHANGED, [order.study.patient_id], detail)
