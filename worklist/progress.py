"""What instruments do to an order: report on it by MPPS, and send its images."""

from collections.abc import Sequence
from typing import Any

from django.db.models import Exists, OuterRef, Q
from django.dispatch import receiver
from django.utils import timezone

from forum import prepared
from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action
from forum.archive import identity, signals
from forum.archive.errors import Duplicate, Unknown, WrongState
from forum.archive.indexing import Fields
from forum.archive.models import Patient, Study
from forum.archive.signals import Arrival
from worklist.models import Order, PerformedStep, State

_AWAITED = """SELECT orders.id FROM worklist_order orders JOIN archive_expectedstudy study ON study.id = orders.study_id
WHERE study.uid = %s AND study.patient_id = %s AND orders.results_at IS NULL"""


@receiver(signals.stored)
def close_order(arrival: Arrival, **_: Any) -> None:
    """Someone else's image never has the order's UID here, because the archive has given it another."""
    if arrival.is_first:
        for (key,) in prepared.rows(_AWAITED, arrival.place.study_uid, arrival.place.patient_key):
            order = Order.objects.get(pk=key)
            order.results_at = timezone.now()
            if order.state in (State.SCHEDULED, State.CANCELLED):
                order.state = State.COMPLETED
            order.save()


@receiver(signals.corrected)
def follow_documents(patient_keys: list[int], **_: Any) -> None:
    """An order whose images were someone else's is open again, and one that was given images is done."""
    stored = Study.objects.filter(uid=OuterRef("study__uid"))
    orders = Order.objects.filter(study__patient__in=patient_keys).annotate(has_results=Exists(stored))
    for order in orders.filter(Q(has_results=True, results_at=None) | Q(has_results=False, results_at__isnull=False)):
        order.results_at = timezone.now() if order.has_results else None
        order.state = State.COMPLETED if order.has_results else State.SCHEDULED
        order.save()


def _is_about(patient: Patient, stated: Fields) -> bool:
    """A report may leave out what an image must have, but may not contradict the record."""
    has_id = patient in identity.sharing_id(stated["patient_id"], stated["issuer"]) or not stated["patient_id"]
    return (has_id and not identity.contradiction(patient, stated)) or identity.is_or_was(patient, stated)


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
        orders += [order for order in named.select_related("study__patient") if _is_about(order.patient, stated)][:1]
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


def _set_state(order: Order, state: State, actor: Actor) -> None:
    order.state = state
    order.save()
    detail = f"Order {order.study.accession_number} is {state.label.lower()}"
    audit.record(actor, Action.CHANGED, [order.study.patient_id], detail)
