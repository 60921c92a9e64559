"""Which of a patient's studies are the results of which orders.

It is worked out from the rows each time, so it follows every merge, reassignment and deletion.
"""

from collections import defaultdict
from datetime import datetime
from typing import NamedTuple

from django.db.models import Min

from forum.archive.models import Instance, SeriesRequest, Study
from worklist.models import Eye, Order, State


class _Exam(NamedTuple):
    """The instances of one eye in one series."""

    series_key: int
    modality: str
    eye: str
    received_at: datetime
    # Who sent it, and the model's name.
    instrument: tuple[str, str]


def orders_of(patient_key: int) -> list[Order]:
    return list(Order.objects.filter(study__patient=patient_key).select_related("study").order_by("pk"))


def by_study(patient_key: int, orders: list[Order]) -> dict[int, list[Order]]:
    """Return the orders that each study fulfils, by the study's key. The Study UID decides, else the accession."""
    if not orders:
        return {}
    by_uid, by_accession = defaultdict(list), defaultdict(list)
    for order in orders:
        by_uid[order.study.uid].append(order)
        by_accession[order.study.accession_number].append(order)
    found: dict[int, list[Order]] = {}
    with_own_uid = []
    studies = Study.objects.filter(patient=patient_key).order_by("pk")
    for key, uid, received_uid, accession in studies.values_list("pk", "uid", "received_uid", "accession_number"):
        if named := by_uid.get(uid) or by_uid.get(received_uid or ""):
            found[key] = named if len(named) == 1 else _among(named, key, set(), has_their_uid=True)
        elif accession in by_accession:
            with_own_uid.append((key, accession))
    for key, accession in with_own_uid:
        done = {order.pk for fulfilled in found.values() for order in fulfilled}
        found[key] = _among(by_accession[accession], key, done)
    return found


def _among(orders: list[Order], study_key: int, done: set[int], has_their_uid: bool = False) -> list[Order]:
    """Return those of the orders with the study's accession number or UID that it was made for."""
    requests = SeriesRequest.objects.filter(series__study=study_key).values_list("series", "scheduled_step_id")
    steps = set(requests) if len(orders) > 1 else set()
    chosen: list[Order] = []
    photo_steps = {order.step_id for order in orders if order.modality == "OP"}
    for exam in _exams(study_key, {series for series, step_id in steps if step_id in photo_steps}):
        # An EMR may use a number again, and an earlier exam is not the result of the later order.
        fitting = [order for order in orders if order.created_at <= exam.received_at]
        if has_their_uid and not fitting:
            fitting = list(orders)
        if len(fitting) > 1:
            of_step = [order for order in fitting if (exam.series_key, order.step_id) in steps]
            fitting = [order for order in of_step or fitting if _is_for(exam, order)] or of_step
        fitting.sort(
            key=lambda order: (
                order not in chosen,
                order.pk in done,
                # The order that it has closed stays closed, whatever becomes of the others.
                not order.results_at,
                order.state == State.CANCELLED,
                order.eye != exam.eye,
            )
        )
        if fitting and fitting[0] not in chosen:
            chosen.append(fitting[0])
    return chosen


def _is_for(exam: _Exam, order: Order) -> bool:
    is_other_eye = {exam.eye, order.eye} == {Eye.RIGHT, Eye.LEFT}
    return order.modality in (exam.modality, "") and not is_other_eye


def _exams(study_key: int, ordered_photos: set[int]) -> list[_Exam]:
    """Return a study's exams, oldest first. `ordered_photos` are the series that name a step for photography."""
    columns = ("series", "series__modality", "laterality", "measurement_laterality", "sender", "series__model_name")
    rows = Instance.objects.filter(series__study=study_key).values_list(*columns).annotate(first=Min("received_at"))
    exams = [
        _Exam(series, modality, eye or measured, at, (sender, model))
        for series, modality, eye, measured, sender, model, at in rows.order_by("first")
    ]
    # An OCT also sends a photograph that shows where it scanned, which is not the fundus photography of that visit.
    scanners = {exam.instrument for exam in exams if exam.modality == "OPT"}
    return [
        exam
        for exam in exams
        if exam.modality != "OP" or exam.instrument not in scanners or exam.series_key in ordered_photos
    ]
