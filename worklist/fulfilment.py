"""Works out which of a patient's studies are the results of which orders.

The answer is computed from the rows each time, so it follows every merge, reassignment and deletion.
"""

from collections import defaultdict
from datetime import datetime
from typing import NamedTuple

from django.db.models import Min

from forum.archive.models import Instance, SeriesRequest, Study
from forum.db.keys import PrimaryKey
from worklist.models import Eye, Order, State


class _Exam(NamedTuple):
    """The instances of one eye in one series."""

    series_key: PrimaryKey
    modality: str
    eye: str
    received_at: datetime
    # The sender and the model name, which together tell one instrument from another.
    instrument: tuple[str, str]


def orders_of(patient_key: PrimaryKey) -> list[Order]:
    """Return all of a patient's orders, open or not, oldest first."""
    return list(Order.objects.filter(study__patient=patient_key).select_related("study").order_by("pk"))


def by_study(patient_key: PrimaryKey, orders: list[Order]) -> dict[PrimaryKey, list[Order]]:
    """Return the orders that each of the patient's studies fulfils, by the study's primary key.

    The Study Instance UID decides. A study whose UID no order has is matched by its accession number.
    """
    if not orders:
        return {}
    by_uid = defaultdict(list)
    by_accession = defaultdict(list)
    for order in orders:
        by_uid[order.study.uid].append(order)
        by_accession[order.study.accession_number].append(order)
    fulfilled: dict[PrimaryKey, list[Order]] = {}
    with_own_uid = []
    studies = Study.objects.filter(patient=patient_key).order_by("pk")
    for study_key, uid, received_uid, accession in studies.values_list("pk", "uid", "received_uid", "accession_number"):
        with_this_uid = by_uid.get(uid) or by_uid.get(received_uid or "")
        if with_this_uid and len(with_this_uid) == 1:
            fulfilled[study_key] = with_this_uid
        elif with_this_uid:
            fulfilled[study_key] = _fulfilled_among(with_this_uid, study_key, set(), has_their_uid=True)
        elif accession in by_accession:
            with_own_uid.append((study_key, accession))
    for study_key, accession in with_own_uid:
        done_order_keys = {order.pk for study_orders in fulfilled.values() for order in study_orders}
        fulfilled[study_key] = _fulfilled_among(by_accession[accession], study_key, done_order_keys)
    return fulfilled


def _fulfilled_among(
    orders: list[Order], study_key: PrimaryKey, done_order_keys: set[PrimaryKey], has_their_uid: bool = False
) -> list[Order]:
    """Return the orders that a study was made for, out of those that share its accession number or its UID.

    Each exam in the study fulfils at most one order. `done_order_keys` are the orders that other studies fulfil.
    """
    requests = SeriesRequest.objects.filter(series__study=study_key).values_list("series", "scheduled_step_id")
    series_steps = set(requests) if len(orders) > 1 else set()
    photo_step_ids = {order.step_id for order in orders if order.modality == "OP"}
    ordered_photos = {series_key for series_key, step_id in series_steps if step_id in photo_step_ids}
    chosen: list[Order] = []
    for exam in _exams(study_key, ordered_photos):
        # An EMR may use a number again, and an earlier exam is not the result of the later order.
        fitting = [order for order in orders if order.created_at <= exam.received_at]
        if has_their_uid and not fitting:
            fitting = list(orders)
        if len(fitting) > 1:
            # The step that the series names narrows the choice first, and then its modality and eye.
            of_step = [order for order in fitting if (exam.series_key, order.step_id) in series_steps]
            candidates = of_step or fitting
            fitting = [order for order in candidates if _is_for(exam, order)] or of_step
        # The likeliest order comes first. False sorts before True.
        fitting.sort(
            key=lambda order: (
                order not in chosen,
                order.pk in done_order_keys,
                # The order that this exam has closed stays closed, whatever becomes of the others.
                not order.results_at,
                order.state == State.CANCELLED,
                order.eye != exam.eye,
            )
        )
        if fitting and fitting[0] not in chosen:
            chosen.append(fitting[0])
    return chosen


def _is_for(exam: _Exam, order: Order) -> bool:
    """Return whether the exam's modality and eye agree with the order, where the order states them."""
    is_other_eye = {exam.eye, order.eye} == {Eye.RIGHT, Eye.LEFT}
    return order.modality in (exam.modality, "") and not is_other_eye


def _exams(study_key: PrimaryKey, ordered_photos: set[PrimaryKey]) -> list[_Exam]:
    """Return a study's exams, oldest first. `ordered_photos` are the series that name a step for photography."""
    columns = ("series", "series__modality", "laterality", "measurement_laterality", "sender", "series__model_name")
    rows = Instance.objects.filter(series__study=study_key).values_list(*columns).annotate(first=Min("received_at"))
    exams = [
        _Exam(series_key, modality, eye or measured_eye, received_at, (sender, model))
        for series_key, modality, eye, measured_eye, sender, model, received_at in rows.order_by("first")
    ]
    # An OCT also sends a photograph that shows where it scanned, which is not the fundus photography of that visit.
    scanners = {exam.instrument for exam in exams if exam.modality == "OPT"}
    return [
        exam
        for exam in exams
        if exam.modality != "OP" or exam.instrument not in scanners or exam.series_key in ordered_photos
    ]
