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
    if VnaSettings.load().prefetches:
        PREFETCHING.wake()


def _work(job: Job) -> timedelta | None:
    if not (settings := VnaSettings.load()).prefetches or not settings.communicates:
        return None
    day = today()
    Prefetch.objects.filter(day__lt=day).delete()
    open_orders = Order.objects.filter(date=day, listed_until__gte=day).exclude(prefetch__day=day)
    if not (order := open_orders.order_by("time").first()):
        midnight = timezone.make_aware(datetime.combine(timezone.localdate() + timedelta(1), time()))
        return midnight - timezone.now() + timedelta(seconds=1)
    orders = list(open_orders.filter(study__patient=order.patient))
    try:
        _fetch_known(order.patient)
        if (settings.unknown_days is not None or settings.unknown_prefixes) and not order.patient.conflicted:
            _fetch_unknown(order.patient, settings)
    except (CallFailed, fetching.Unreachable) as error:
        raise queue.TryAgain(str(error)) from None
    Prefetch.objects.bulk_create(Prefetch(order=one, day=day) for one in orders)
    return AT_ONCE


PREFETCHING = Standing("VNA prefetch", "Prefetching from the VNA", _work)


def _fetch_known(patient: Patient) -> None:
    own = Instance.objects.filter(series__study__patient=patient)
    Copy.objects.filter(instance__in=own, state=State.RETRIEVED).update(since=timezone.now())
    for instance in own.filter(path="").order_by("-acquired_at"):
        try:
            fetching.fetch_back(instance)
        except fetching.Unreachable:
            raise
        except Unavailable:
            continue  # The VNA's page shows it as stuck.


def _fetch_unknown(patient: Patient, settings: VnaSettings) -> None:
    prefixes = tuple(filter(None, map(str.strip, settings.unknown_prefixes.split(";")))) or ""
    found: dict[str, Target] = {}
    for node in settings.nodes("find"):
        with archiving.call(node, sop_classes.STUDY_ROOT_FIND, settings) as call, suppress(ListCut):
            found.update(
                (one.instance, one) for one in _listed(call, patient, settings) if one.instance.startswith(prefixes)
            )
    wanted = [
        one for one in found.values() if not one.held().exists() and not recycle_bin.deleted_among([one.instance])
    ]
    for node in settings.nodes("move"):
        if wanted:
            with archiving.call(node, sop_classes.STUDY_ROOT_MOVE, settings) as call:
                for one in wanted:
                    call.move(
                        "IMAGE",
                        {"SOPInstanceUID": one.instance} if settings.is_relational else one.keys,
                        settings.fetch_timeout,
                    )
        wanted = [one for one in wanted if not one.held().exists()]


def _listed(call: Call, patient: Patient, settings: VnaSettings) -> Iterator[Target]:
    days = settings.unknown_days
    keys = {
        "PatientName": "",
        "PatientID": patient.patient_id,
        "IssuerOfPatientID": patient.issuer,
        "PatientBirthDate": patient.birth_date,
        "PatientSex": patient.sex,
        "StudyDate": "" if days is None else f"{timezone.localdate() - timedelta(days):%Y%m%d}-",
        "StudyInstanceUID": "",
    }
    level, below = ("IMAGE", ("SeriesInstanceUID", "SOPInstanceUID")) if settings.is_relational else ("STUDY", ())
    for row in call.rows(level, keys | dict.fromkeys(below, ""), MAX_UNKNOWN)[0]:
        if _is_of(patient, row) and row["SOPInstanceUID" if below else "StudyInstanceUID"]:
            yield from querying.instances(call, Target(row["StudyInstanceUID"], *(row[keyword] for keyword in below)))


def _is_of(patient: Patient, row: Row) -> bool:
    stated = ("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate", "PatientSex")
    values = dict(zip(IDENTIFYING, map(row.get, stated), strict=True))
    return identity.is_or_was(patient, values, row["StudyInstanceUID"])
