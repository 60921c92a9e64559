"""Tracks an order's progress: instruments report on it by MPPS and send its images, and an EMR states its status."""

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
from forum.db.keys import PrimaryKey
from worklist import fulfilment, prepared_sql
from worklist.models import Order, PerformedStep, State


@receiver(signals.stored)
def close_order(arrival: Arrival, **_: Any) -> None:
    """Close the order that a newly stored instance was made for.

    An instance that replaces another may also have left another order's study, and then that order opens again.
    """
    place = arrival.place
    if arrival.outcome == Outcome.REPLACED or prepared_sql.is_awaited(
        place.study_key, arrival.instance_key, arrival.is_first
    ):
        follow_documents([place.patient_key])


@receiver(signals.corrected)
def follow_documents(patient_keys: list[PrimaryKey], **_: Any) -> None:
    """Close each of these patients' orders that has results, and open again each that has lost them."""
    for patient_key in patient_keys:
        orders = fulfilment.orders_of(patient_key)
        by_study = fulfilment.by_study(patient_key, orders)
        fulfilled_keys = {order.pk for study_orders in by_study.values() for order in study_orders}
        for order in orders:
            if order.pk in fulfilled_keys and not order.results_at:
                _close(order)
            elif order.pk not in fulfilled_keys and order.results_at:
                _reopen(order)


def _close(order: Order) -> None:
    """Record that the order's results have arrived, which takes it off the worklist."""
    order.results_at = timezone.now()
    order.was_cancelled = order.state == State.CANCELLED
    if order.state in (State.SCHEDULED, State.CANCELLED):
        order.state = State.COMPLETED
    order.save()


def _reopen(order: Order) -> None:
    """Undo `_close` for an order whose results have been moved or deleted."""
    if order.was_cancelled:
        order.state = State.CANCELLED
    elif order.state not in (State.DISCONTINUED, State.ON_HOLD):
        order.state = State.SCHEDULED
    order.results_at = None
    order.was_cancelled = False
    order.save()


def _is_about(order: Order, stated: Fields) -> bool:
    """Return whether the patient that an MPPS report states can be the order's patient.

    A report may leave out values that an image must have, but it may not contradict the record.
    """
    stated = stated | {"patient_id": stated["patient_id"] or order.patient.patient_id}
    return identity.fits(order.patient, stated, order.study.uid, needs_evidence=False)


def begin(uid: str, stated: Fields, scheduled: Sequence[Sequence[str]], actor: Actor) -> list[Order]:
    """Record that an instrument has begun a performed step, set its orders in progress, and return them.

    `stated` is the patient as the instrument names them. `scheduled` holds the Study UID, accession number and step ID
    of each scheduled step that is being performed. An unscheduled step names no order.
    """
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
        of_this_patient = [order for order in named.select_related("study__patient") if _is_about(order, stated)]
        if of_this_patient:
            orders.append(of_this_patient[0])
    step = PerformedStep.objects.create(uid=uid, station=actor.name, state=State.IN_PROGRESS)
    step.orders.set(orders)
    for order in orders:
        if order.state in (State.SCHEDULED, State.DISCONTINUED):
            _set_state(order, State.IN_PROGRESS, actor)
    return orders


def update(uid: str, state: State, actor: Actor) -> None:
    """Apply the state that an instrument reports for a performed step, and pass its end on to its orders.

    A discontinued step leaves an order in progress as long as another of that order's steps is still running.
    """
    identity.lock()
    step = PerformedStep.objects.filter(uid=uid).first()
    if not step:
        raise Unknown("uid", "This performed step has not been created.")
    if step.state != State.IN_PROGRESS:
        raise WrongState("This performed step has ended, and may no longer be updated.")
    if state == State.IN_PROGRESS:
        return
    step.state = state
    step.ended_at = timezone.now()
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
        # The exam is done, so an earlier status is out of date. It can only release a hold, to completed.
        if state != State.COMPLETED and order.state != State.ON_HOLD:
            return
        state = State.COMPLETED
    if order.state == state:
        return
    if state == State.SCHEDULED and is_at_an_instrument(order):
        return
    _set_state(order, state, actor)


def is_at_an_instrument(order: Order) -> bool:
    """Return whether the order is in progress because an instrument has said so."""
    return order.state == State.IN_PROGRESS and order.performed_steps.filter(state=State.IN_PROGRESS).exists()


def _set_state(order: Order, state: State, actor: Actor) -> None:
    """Save the order in a new state, and write that to the audit trail."""
    order.state = state
    order.save()
    detail = f"Order {order.study.accession_number} is {state.label.lower()}"
    audit.record(actor, Action.CHANGED, [order.study.patient_id], detail)
