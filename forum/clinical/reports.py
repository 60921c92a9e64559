"""Files reports, and withdraws one as soon as anything that it shows turns out to be of another patient or eye.

A PDF cannot be corrected on its way out, as a header can. So a withdrawn report goes into the bin, where no door finds
it. It comes back by itself if the correction is undone.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from django.apps import apps
from django.db.models import QuerySet
from django.dispatch import receiver

from forum.access.audit import Actor
from forum.archive import identity, recycle_bin
from forum.archive import signals as archive_signals
from forum.archive.errors import WrongState
from forum.archive.identity import corrections
from forum.archive.models import Binned, Instance, Patient, Purged
from forum.archive.signals import Arrival, Change, Outcome
from forum.clinical import entries, signals
from forum.clinical.models import Entry, PatientEntry, Report
from forum.db.keys import PrimaryKey

_is_paused = False


@contextmanager
def paused() -> Iterator[None]:
    """Leave reports alone during the block. This is for a rebuild, whose rows are incomplete until it ends."""
    global _is_paused
    _is_paused = True
    try:
        yield
    finally:
        _is_paused = False


@contextmanager
def filing(
    patient: Patient, document_uid: str, documents: Sequence[Instance], typed: Sequence[PatientEntry], actor: Actor
) -> Iterator[Report]:
    """Record what a report rests on, around the block that stores its PDF under `document_uid`.

    Pass the patient, the documents and the typed values as they were read for the PDF. `WrongState` is raised if they
    have changed since.
    """
    report = Report(
        document_uid=document_uid,
        printed_identity=identity.values_of(patient),
        source_eyes={document.uid: document.eye for document in documents},
        source_entries=[[entry._meta.label_lower, str(entry.pk), entry.content()["eye"]] for entry in typed],
    )
    with corrections.locked():
        report.patient = corrections.current(patient)
        _refuse_if_false(_fault_of(report, _places_of(list(report.source_eyes))))
        # The row comes first, so that not even a crash leaves a PDF that no correction would withdraw.
        entries.add(report, patient, actor)
    yield report
    with corrections.locked():
        _bring_up_to_date(Report.objects.filter(pk=report.pk), actor)
        report.refresh_from_db()
    _refuse_if_false(report.withdrawn_because)


def _refuse_if_false(fault: str) -> None:
    if fault:
        raise WrongState(f"The report was not filed. {fault} Check it, and file it again.")


@receiver(archive_signals.corrected)
def _after_correction(patient_keys: list[PrimaryKey], change: Change, **_: Any) -> None:
    reassigned_keys = () if change.undone_merge else change.moved
    _bring_up_to_date(Report.objects.filter(patient__in=patient_keys), change.actor, reassigned_keys)


@receiver(archive_signals.stored)
def _after_arrival(arrival: Arrival, **_: Any) -> None:
    """Check the reports that show a document which has been sent anew, since it may state another patient or eye."""
    if arrival.outcome == Outcome.REPLACED or arrival.was_deleted:
        uid = Instance.objects.values_list("uid", flat=True).get(pk=arrival.instance_key)
        _bring_up_to_date(Report.objects.filter(source_eyes__has_key=uid), arrival.actor)


@receiver(signals.written)
def _after_writing(entry: Entry, patient: Patient, actor: Actor, **_: Any) -> None:
    """Check a patient's reports when a value that they may show has been changed or removed."""
    if entry.version and "eye" in entry.CONTENT:
        _bring_up_to_date(Report.objects.filter(patient=patient), actor)


def _bring_up_to_date(chosen: QuerySet[Report], actor: Actor, reassigned_keys: Sequence[PrimaryKey] = ()) -> None:
    """Withdraw the reports that have become false, and reinstate those that are true again. Call this under the lock.

    Raises `WrongState` if a person has just reassigned a true report to another patient.
    """
    reports = {} if _is_paused else {report.document_uid: report for report in chosen.select_related("patient")}
    if not reports:
        return
    places = _places_of([uid for report in reports.values() for uid in report.source_eyes])
    for report in reports.values():
        fault = _fault_of(report, places)
        if bool(fault) != bool(report.withdrawn_because):
            report.withdrawn_because = fault
            entries.save(report, report.patient, actor, "Withdrawn" if fault else "Reinstated")
        if fault:
            # Someone may have deleted it before it became false. It must not be sent back then either.
            Binned.objects.filter(uid=report.document_uid).update(changed_hands=True, patient=report.patient_id)
            Purged.objects.filter(uid=report.document_uid).update(changed_hands=True)

    to_withdraw = []
    for document in Instance.objects.filter(uid__in=reports).select_related("series__study", "header"):
        report = reports[document.uid]
        is_misfiled = document.series.study.patient_id != report.patient_id
        if is_misfiled and not report.withdrawn_because and document.pk in reassigned_keys:
            raise WrongState(f"“{document.label}” is a report that names this patient, and cannot move. Untick it.")
        # One that is only misfiled, as after an undone merge, goes through the bin to its own patient.
        if is_misfiled or report.withdrawn_because:
            to_withdraw.append((document, report.patient))
    recycle_bin.withdraw(to_withdraw, actor)
    true_uids = [uid for uid, report in reports.items() if not report.withdrawn_because]
    withdrawn = Binned.objects.filter(uid__in=true_uids, deleted_by=Binned.WITHDRAWAL)
    recycle_bin.reinstate([(binned, reports[binned.uid].patient) for binned in withdrawn], actor)


def _fault_of(report: Report, places: dict[str, tuple[PrimaryKey, str]]) -> str:
    """Return why the report is false as things stand, or nothing if it holds. `places` is from `_places_of`."""
    if not identity.fits(report.patient, report.printed_identity, needs_evidence=False):
        return "The record may now be another person's."
    for uid, eye in report.source_eyes.items():
        if uid not in places:
            # A purged source proves nothing, so the report stays as it was.
            if report.withdrawn_because:
                return report.withdrawn_because
        elif places[uid][0] != report.patient_id:
            return "It shows a document that is now another patient's."
        elif places[uid][1] != eye:
            return "It shows a document whose eye has been corrected."
    for label, entry_key, eye in report.source_entries:
        if not apps.get_model(label).of(report.patient).filter(pk=entry_key, eye=eye, is_in_doubt=False).exists():
            return "It shows a value that has been removed, is of the other eye, or may be another patient's."
    return ""


def _places_of(uids: list[str]) -> dict[str, tuple[PrimaryKey, str]]:
    """Return the patient and the eye of each of these documents that is in a record or in the bin."""
    places = {}
    for uid, patient_key, rows in Binned.objects.filter(uid__in=uids).values_list("uid", "patient", "rows"):
        places[uid] = (patient_key, Instance(**rows["instance"]).eye)
    for instance in Instance.objects.filter(uid__in=uids).select_related("series__study"):
        places[instance.uid] = (instance.series.study.patient_id, instance.eye)
    return places
