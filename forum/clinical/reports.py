"""Files reports, and withdraws one as soon as anything that it shows turns out to be of another patient or eye.

A PDF cannot be corrected on its way out, as a header can. So a withdrawn report goes into the bin, where no door finds
it. It comes back by itself if the correction is undone.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from django.apps import apps
from django.dispatch import receiver

from forum.access.audit import Actor
from forum.archive import identity, recycle_bin
from forum.archive import signals as archive_signals
from forum.archive.errors import WrongState
from forum.archive.identity import corrections
from forum.archive.models import Binned, Instance, Patient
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
        _refuse_if_false(_fault_of(report))
        # The row comes first, so that not even a crash leaves a PDF that no correction would withdraw.
        entries.add(report, patient, actor)
    yield report
    with corrections.locked():
        report.refresh_from_db()
        _bring_up_to_date(report, actor)
    _refuse_if_false(report.withdrawn_because)


def _refuse_if_false(fault: str) -> None:
    if fault:
        raise WrongState(f"The report was not filed. {fault} Check it, and file it again.")


@receiver(archive_signals.corrected)
def _after_correction(patient_keys: list[PrimaryKey], change: Change, **_: Any) -> None:
    _check_reports_of(patient_keys, change.actor)


@receiver(archive_signals.stored)
def _after_replacement(arrival: Arrival, **_: Any) -> None:
    """Check a patient's reports when a resend has replaced a document, since that may state another eye."""
    if arrival.outcome == Outcome.REPLACED:
        _check_reports_of([arrival.place.patient_key], arrival.actor)


@receiver(signals.written)
def _after_writing(entry: Entry, patient: Patient, actor: Actor, **_: Any) -> None:
    if entry.version and "eye" in entry.CONTENT:
        _check_reports_of([patient.pk], actor)


def _check_reports_of(patient_keys: list[PrimaryKey], actor: Actor) -> None:
    if _is_paused:
        return
    for report_key in Report.objects.filter(patient__in=patient_keys).values_list("pk", flat=True):
        # Each is read only now, because withdrawing one is itself a correction, which checks the others.
        _bring_up_to_date(Report.objects.get(pk=report_key), actor)


def _bring_up_to_date(report: Report, actor: Actor) -> None:
    """Withdraw a report that has become false, or reinstate one that is true again. Call this under the lock."""
    document = Instance.objects.filter(uid=report.document_uid).select_related("series__study").first()
    binned = Binned.objects.filter(uid=report.document_uid).defer("header", "thumbnail").first()
    fault = _fault_of(report)
    if _holder_of(document, binned) not in (None, report.patient):
        fault = fault or "It was moved to another patient than the one whom it names."
    if bool(fault) != bool(report.withdrawn_because):
        report.withdrawn_because = fault
        entries.save(report, report.patient, actor, "Withdrawn" if fault else "Reinstated")
    if fault and document:
        recycle_bin.withdraw(document, report.patient, actor)
    elif fault and binned:
        # Someone may have deleted it before it became false, or a merge may since have been undone.
        Binned.objects.filter(pk=binned.pk).update(changed_hands=True, patient=report.patient_id)
    elif binned and binned.is_withdrawn:
        recycle_bin.reinstate(binned, report.patient, actor)


def _holder_of(document: Instance | None, binned: Binned | None) -> Patient | None:
    """Return the patient in whose record a report is, or was when it was withdrawn."""
    if document:
        return identity.with_any_key(document.series.study.patient_id)
    if binned and binned.is_withdrawn:
        return identity.with_any_key(binned.rows["study"]["patient_id"])
    return None


def _fault_of(report: Report) -> str:
    """Return why the report is false as things stand, or nothing if it holds."""
    if not identity.fits(report.patient, report.printed_identity, needs_evidence=False):
        return "The record now names another person."
    places = _places_of(list(report.source_eyes))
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
        unchanged = {"pk": entry_key, "patient": report.patient_id, "eye": eye, "is_removed": False}
        if not apps.get_model(label)._default_manager.filter(**unchanged).exists():
            return "It shows a value that has been removed, or is of another eye or patient."
    return ""


def _places_of(uids: list[str]) -> dict[str, tuple[PrimaryKey, str]]:
    """Return the patient and the eye of each of these documents that is in a record or in the bin."""
    places = {}
    for uid, patient_key, rows in Binned.objects.filter(uid__in=uids).values_list("uid", "patient", "rows"):
        places[uid] = (patient_key, Instance(**rows["instance"]).eye)
    for instance in Instance.objects.filter(uid__in=uids).select_related("series__study"):
        places[instance.uid] = (instance.series.study.patient_id, instance.eye)
    return places
