"""Keeps track of what the EMR has been told about each study, and queues a message whenever that is out of date."""

from datetime import timedelta
from typing import Any

from django.db.models import Q
from django.dispatch import receiver
from django.utils import timezone

from forum.access.models import Door
from forum.archive import identity, signals
from forum.archive.models import Binned, Patient, Study
from forum.archive.signals import Arrival, Change, Outcome
from forum.db.keys import PrimaryKey
from forum.jobs import queue
from forum.jobs.models import Job
from worklist import prepared_sql
from worklist.hl7 import oru, outbox
from worklist.hl7.models import Result
from worklist.hl7.oru import Content

NOTIFICATION = "result notification"


@receiver(signals.stored)
def promise_notification(arrival: Arrival, **_: Any) -> None:
    """Queue a result message for the study of a stored instance, or postpone the queued one while the study grows.

    An import or a retrieval announces no new study, but does update one that the EMR knows.
    """
    if arrival.outcome == Outcome.RESTORED:
        return
    seconds = prepared_sql.seconds_to_gather()
    if seconds is None:
        return
    place = arrival.place
    delay = timedelta(seconds=seconds)
    result_key = prepared_sql.result_key_of(place.study_uid)
    if result_key is not None:
        if not prepared_sql.postpone_job(NOTIFICATION, f"result {result_key}", timezone.now() + delay):
            Result.objects.filter(pk=result_key).update(patient_key=place.patient_key)
            _queue_notification(Result.objects.get(pk=result_key), delay)
    elif not arrival.is_retrieved and arrival.actor.door != Door.COMMAND:
        _queue_notification(Result.objects.create(study_uid=place.study_uid, patient_key=place.patient_key), delay)
    if arrival.outcome == Outcome.REPLACED:
        follow_corrections([place.patient_key])


def _queue_notification(result: Result, delay: timedelta = timedelta()) -> None:
    """Queue the job that sends this result, unless one is queued already or no EMR is set up."""
    if prepared_sql.seconds_to_gather() is not None:
        summary = f"Result notification to the EMR on study {result.study_uid}"
        queue.add_once(NOTIFICATION, f"result {result.pk}", summary, {"result": result.pk}, delay)


@receiver(signals.corrected)
def follow_corrections(patient_keys: list[PrimaryKey], change: Change | None = None, **_: Any) -> None:
    """Queue a message for each study of these patients about which the EMR's information is wrong or missing."""
    studies = Study.objects.filter(patient__in=patient_keys)
    results = Result.objects.filter(Q(patient_key__in=patient_keys) | Q(study_uid__in=studies.values("uid")))
    if change and change.is_rebuild:
        _assume_told(patient_keys)
    if not results.exists():
        return
    owner_keys = dict(studies.values_list("uid", "patient"))
    if change and change.moved:
        for uid in set(studies.filter(series__instances__in=change.moved).values_list("uid", flat=True)):
            Result.objects.get_or_create(study_uid=uid, defaults={"patient_key": owner_keys[uid]})
    affected = list(results.order_by("pk"))
    uids = {result.study_uid for result in affected}
    owner_keys |= Study.objects.filter(uid__in=uids - owner_keys.keys()).values_list("uid", "patient")
    contents: dict[str, Content] = {}
    for patient_key in set(owner_keys.values()):
        contents |= oru.contents_of(patient_key, uids)
    patients = Patient.objects.in_bulk(owner_keys.values())
    is_from_emr = change is not None and change.actor.door == Door.HL7
    # Results that the EMR has been told come first, so that a withdrawal goes before the right patient's result.
    for result in sorted(affected, key=lambda result: result.told is None):
        content = contents.get(result.study_uid)
        patient = patients.get(owner_keys.get(result.study_uid))
        if _bring_up_to_date(result, content, patient, is_from_emr):
            _queue_notification(result)


def _assume_told(patient_keys: list[PrimaryKey]) -> None:
    """Record the studies that a rebuild has found as already announced to the EMR.

    Otherwise a later correction would withdraw nothing.
    """
    untracked = Study.objects.filter(patient__in=patient_keys).exclude(uid__in=Result.objects.values("study_uid"))
    for patient in Patient.objects.filter(pk__in=untracked.values("patient")):
        for uid, content in oru.contents_of(patient.pk, set(untracked.values_list("uid", flat=True))).items():
            Result.objects.create(study_uid=uid, patient_key=patient.pk, told=None if patient.conflicted else content)
    # A study that is in the bin was withdrawn, and is announced again if it is restored.
    binned = Binned.objects.filter(patient__in=patient_keys).values_list("patient", "rows__study__uid")
    for patient_key, uid in set(binned):
        Result.objects.get_or_create(study_uid=uid, defaults={"patient_key": patient_key})


def _bring_up_to_date(result: Result, content: Content | None, patient: Patient | None, is_from_emr: bool) -> bool:
    """Update a result's row after a correction, noting what must be withdrawn. Return whether a message is due.

    A correction that came from the EMR needs no withdrawal. If it changed the patient's ID, the result is sent again.
    """
    before = (result.patient_key, result.told)
    told = result.told
    if told and content and is_from_emr:
        # The EMR has changed or merged the patient itself, so its own copy is where it belongs.
        if told["patient"]["patient_id"] == content["patient"]["patient_id"]:
            result.told = told | {"patient": content["patient"]}
        else:
            # Without the hash of its documents, the result is due again, as a correction under the new ID.
            result.told = told | {"patient": content["patient"], "documents": ""}
    elif told and not (content and patient and _is_filed_correctly(told, content, patient)):
        result.withdrawals = [*result.withdrawals, told]
        result.told = None
        result.is_acknowledged = True
    if patient:
        result.patient_key = patient.pk
    if (result.patient_key, result.told) != before:
        result.save()
    return bool(result.withdrawals) or outbox.is_due(result, content)


def _is_filed_correctly(told: Content, content: Content, patient: Patient) -> bool:
    """Return whether the EMR has the result under the right patient and orders, so that it needs no withdrawal."""
    told_orders = {order["study_uid"] for order in told["orders"]}
    present_orders = {order["study_uid"] for order in content["orders"]}
    is_same_person = identity.is_or_was(patient, told["patient"]) or identity.fits(patient, told["patient"])
    # In the EMR, a conflicted patient's ID is someone else's.
    has_id = identity.has_id(patient, told["patient"]) and not patient.conflicted
    return has_id and is_same_person and told_orders <= present_orders


@queue.handles(NOTIFICATION)
def notify(job: Job) -> None:
    """Run the job that sends what is due for one study. Each attempt builds the message anew, so that it is current."""
    if "result" in job.payload:
        outbox.send_due(job.payload["result"], job)
        return
    # A job that the first release queued names the study.
    study = Study.objects.filter(pk=job.payload["study"]).first()
    if study:
        result, _ = Result.objects.get_or_create(study_uid=study.uid, defaults={"patient_key": study.patient_id})
        outbox.send_due(result.pk, job)
