"""Fetches the earlier instances of each patient who has an order today, before anybody asks."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, time, timedelta
from typing import Any

from django.db.models.signals import post_save
from django.dispatch import receiver
from django.utils import timezone

from dimse_gateway import sop_classes
from dimse_gateway.remote import querying
from dimse_gateway.remote.querying import ListCut, Target
from dimse_gateway.requestor import CallFailed
from dimse_gateway.scu import Call, Row
from forum.archive import identity, recycle_bin
from forum.archive.errors import Unavailable
from forum.archive.identity.corrections import IDENTIFYING
from forum.archive.models import Instance, Patient
from forum.jobs import queue
from forum.jobs.models import Job
from forum.jobs.recurring import AT_ONCE, Standing
from vna import archiving, fetching
from vna.models import Copy, Prefetch, State, VnaSettings
from worklist.models import Order, today

MAX_UNKNOWN = 20_000


@receiver(post_save, sender=Order)
def plan(**_: Any) -> None:
    """Wake the job that prefetches, if prefetching is on. This also runs whenever an order is saved."""
    if VnaSettings.load().prefetches:
        PREFETCHING.wake()


def _run_job(job: Job) -> timedelta | None:
    """Prefetch for the patient of today's earliest order that has not had it, and return the time until the next run.

    When no such order is left, the next run is just after midnight.
    """
    settings = VnaSettings.load()
    if not settings.prefetches or not settings.communicates:
        return None
    day = today()
    Prefetch.objects.filter(day__lt=day).delete()
    open_orders = Order.objects.filter(date=day, listed_until__gte=day).exclude(prefetch__day=day)
    next_order = open_orders.order_by("time").first()
    if not next_order:
        midnight = timezone.make_aware(datetime.combine(timezone.localdate() + timedelta(days=1), time()))
        return midnight - timezone.now() + timedelta(seconds=1)
    patient = next_order.patient
    orders_of_patient = list(open_orders.filter(study__patient=patient))
    wants_unknown = settings.unknown_days is not None or settings.unknown_prefixes
    try:
        _fetch_known(patient)
        if wants_unknown and not patient.conflicted:
            _fetch_unknown(patient, settings)
    except (CallFailed, fetching.Unreachable) as error:
        raise queue.TryAgain(str(error)) from None
    Prefetch.objects.bulk_create(Prefetch(order=order, day=day) for order in orders_of_patient)
    return AT_ONCE


PREFETCHING = Standing("VNA prefetch", "Prefetching from the VNA", _run_job)


def _fetch_known(patient: Patient) -> None:
    """Fetch back a patient's offloaded instances, newest first, and put off the deletion of those already back."""
    instances = Instance.objects.filter(series__study__patient=patient)
    Copy.objects.filter(instance__in=instances, state=State.RETRIEVED).update(since=timezone.now())
    for instance in instances.filter(path="").order_by("-acquired_at"):
        try:
            fetching.fetch_back(instance)
        except fetching.Unreachable:
            raise
        except Unavailable:
            continue  # The VNA's page shows it as stuck.


def _fetch_unknown(patient: Patient, settings: VnaSettings) -> None:
    """Have the VNA send those instances of a patient that we do not have, and have not deleted."""
    wanted = [
        target
        for target in _find_on_vna(patient, settings)
        if not target.held().exists() and not recycle_bin.deleted_among([target.instance])
    ]
    for node in settings.nodes("move"):
        if not wanted:
            return
        with archiving.call(node, sop_classes.STUDY_ROOT_MOVE, settings) as call:
            for target in wanted:
                query_keys = {"SOPInstanceUID": target.instance} if settings.is_relational else target.keys
                call.move("IMAGE", query_keys, settings.fetch_timeout)
        wanted = [target for target in wanted if not target.held().exists()]


def _find_on_vna(patient: Patient, settings: VnaSettings) -> list[Target]:
    """Return a patient's instances on the HUB and the VNA, each once, as far as they fit `unknown_prefixes`."""
    prefixes = tuple(prefix.strip() for prefix in settings.unknown_prefixes.split(";") if prefix.strip())
    by_uid: dict[str, Target] = {}
    for node in settings.nodes("find"):
        with archiving.call(node, sop_classes.STUDY_ROOT_FIND, settings) as call, suppress(ListCut):
            for target in _instances_on_node(call, patient, settings):
                if not prefixes or target.instance.startswith(prefixes):
                    by_uid[target.instance] = target
    return list(by_uid.values())


def _instances_on_node(call: Call, patient: Patient, settings: VnaSettings) -> Iterator[Target]:
    """Yield the instances that one node has of a patient, from the last `unknown_days` if that is set."""
    days = settings.unknown_days
    query_keys = {
        "PatientName": "",
        "PatientID": patient.patient_id,
        "IssuerOfPatientID": patient.issuer,
        "PatientBirthDate": patient.birth_date,
        "PatientSex": patient.sex,
        "StudyDate": "" if days is None else f"{timezone.localdate() - timedelta(days):%Y%m%d}-",
        "StudyInstanceUID": "",
    }
    if settings.is_relational:
        rows, _ = call.rows("IMAGE", query_keys | {"SeriesInstanceUID": "", "SOPInstanceUID": ""}, MAX_UNKNOWN)
        for row in rows:
            if _is_of_patient(patient, row) and row["SOPInstanceUID"]:
                instance = Target(row["StudyInstanceUID"], row["SeriesInstanceUID"], row["SOPInstanceUID"])
                yield from querying.instances(call, instance)
    else:
        rows, _ = call.rows("STUDY", query_keys, MAX_UNKNOWN)
        for row in rows:
            if _is_of_patient(patient, row) and row["StudyInstanceUID"]:
                yield from querying.instances(call, Target(row["StudyInstanceUID"]))


def _is_of_patient(patient: Patient, row: Row) -> bool:
    """Return whether a C-FIND match names this patient, by the present identity or by a former one."""
    # In the order of `IDENTIFYING`.
    keywords = ("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate", "PatientSex")
    stated = {field: row.get(keyword) for field, keyword in zip(IDENTIFYING, keywords, strict=True)}
    return identity.is_or_was(patient, stated, row["StudyInstanceUID"])
