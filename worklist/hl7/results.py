"""Keeps track of what the EMR has been told about each study, and promises a message whenever that is out of date."""

from datetime import timedelta
from typing import Any

from django.db.models import Q
from django.dispatch import receiver
from django.utils import timezone

from forum.access.models import Door
from forum.archive import identity, signals
from forum.archive.models import Binned, Patient, Study
from forum.archive.signals import Arrival, Change, Outcome
from forum.jobs import queue
from forum.jobs.models import Job
from worklist import prepared_sql
from worklist.hl7 import oru, outbox
from worklist.hl7.models import Result
from worklist.hl7.oru import Content

NOTIFICATION = "result notification"


@receiver(signals.stored)
def promise_notification(arrival: Arrival, **_: Any) -> None:
    """Promise a message once the study has stopped growing. An import or a retrieval is no news by itself."""
    if arrival.outcome == Outcome.RESTORED:
        return
    seconds = prepared_sql.seconds_to_gather()
    if seconds is None:
        return
    place, delay = arrival.place, timedelta(seconds=seconds)
    result_key = prepared_sql.result_key_of(place.study_uid)
    if result_key is not None:
        if not prepared_sql.postpone_job(NOTIFICATION, f"result {result_key}", timezone.now() + delay):
            Result.objects.filter(pk=result_key).update(patient_key=place.patient_key)
            _promise(Result.objects.get(pk=result_key), delay)
    elif not arrival.is_retrieved and arrival.actor.door != Door.COMMAND:
        _promise(Result.objects.create(study_uid=place.study_uid, patient_key=place.patient_key), delay)
    if arrival.outcome == Outcome.REPLACED:
        follow_corrections([place.patient_key])


def _promise(result: Result, delay: timedelta = timedelta()) -> None:
    if prepared_sql.seconds_to_gather() is not None:
        summary = f"Result notification to the EMR on study {result.study_uid}"
        queue.add_once(NOTIFICATION, f"result {result.pk}", summary, {"result": result.pk}, delay)


@receiver(signals.corrected)
def follow_corrections(patient_keys: list[int], change: Change | None = None, **_: Any) -> None:
    """Promise a message for each study of these patients of which the EMR now has a false or no picture."""
    studies = Study.objects.filter(patient__in=patient_keys)
    results = Result.objects.filter(Q(patient_key__in=patient_keys) | Q(study_uid__in=studies.values("uid")))
    if change and change.is_rebuild:
        _assume_told(patient_keys)
    if not results.exists():
        return
    owners = dict(studies.values_list("uid", "patient"))
    if change and change.moved:
        for uid in set(studies.filter(series__instances__in=change.moved).values_list("uid", flat=True)):
            Result.objects.get_or_create(study_uid=uid, defaults={"patient_key": owners[uid]})
    found = list(results.order_by("pk"))
    uids = {result.study_uid for result in found}
    owners |= Study.objects.filter(uid__in=uids - owners.keys()).values_list("uid", "patient")
    contents = {uid: one for key in set(owners.values()) for uid, one in oru.contents_of(key, uids).items()}
    patients = Patient.objects.in_bulk(owners.values())
    is_from_emr = change is not None and change.actor.door == Door.HL7
    # What has gone comes first, so that its withdrawal goes before the right patient's result.
    for result in sorted(found, key=lambda result: result.told is None):
        now, patient = contents.get(result.study_uid), patients.get(owners.get(result.study_uid))
        if _bring_up_to_date(result, now, patient, is_from_emr):
            _promise(result)


def _assume_told(patient_keys: list[int]) -> None:
    """Take the studies that a rebuild has found as announced. Otherwise a later correction would withdraw nothing."""
    new = Study.objects.filter(patient__in=patient_keys).exclude(uid__in=Result.objects.values("study_uid"))
    for patient in Patient.objects.filter(pk__in=new.values("patient")):
        for uid, content in oru.contents_of(patient.pk, set(new.values_list("uid", flat=True))).items():
            Result.objects.create(study_uid=uid, patient_key=patient.pk, told=None if patient.conflicted else content)
    # One that is in the bin was withdrawn, and is announced again if it is restored.
    for key, uid in set(Binned.objects.filter(patient__in=patient_keys).values_list("patient", "rows__study__uid")):
        Result.objects.get_or_create(study_uid=uid, defaults={"patient_key": key})


def _bring_up_to_date(result: Result, now: Content | None, patient: Patient | None, is_from_emr: bool) -> bool:
    """Note what must be withdrawn, and return whether a message is due."""
    before, told = (result.patient_key, result.told), result.told
    if told and now and is_from_emr:
        # The EMR has changed or merged the patient itself, so its own copy is where it belongs.
        if told["patient"]["patient_id"] == now["patient"]["patient_id"]:
            result.told = told | {"patient": now["patient"]}
        else:
            result.told = told | {"patient": now["patient"], "documents": ""}
    elif told and not (now and patient and _is_for_the_same(told, now, patient)):
        result.withdrawals, result.told, result.is_acknowledged = [*result.withdrawals, told], None, True
    if patient:
        result.patient_key = patient.pk
    if (result.patient_key, result.told) != before:
        result.save()
    return bool(result.withdrawals) or outbox.is_due(result, now)


def _is_for_the_same(told: Content, now: Content, patient: Patient) -> bool:
    """Whether the EMR has the result under the right patient and orders, so that a correction is enough."""
    orders = [{order["study_uid"] for order in content["orders"]} for content in (told, now)]
    is_same_person = identity.is_or_was(patient, told["patient"]) or identity.fits(patient, told["patient"])
    # In the EMR, a conflicted patient's ID is someone else's.
    has_id = identity.has_id(patient, told["patient"]) and not patient.conflicted
    return has_id and is_same_person and orders[0] <= orders[1]


@queue.handles(NOTIFICATION)
def notify(job: Job) -> None:
    """Send what is due for one study. It is worded at each attempt, so that it is true when it leaves."""
    if "result" in job.payload:
        outbox.send_due(job.payload["result"], job)
    # The first release's jobs name the study.
    elif study := Study.objects.filter(pk=job.payload["study"]).first():
        result = Result.objects.get_or_create(study_uid=study.uid, defaults={"patient_key": study.patient_id})[0]
        outbox.send_due(result.pk, job)
