"""Writes entries into the records of the archive in this process, and reads them back for comparing."""

from datetime import date

from forum.clinical import entries, reports, reviews
from forum.clinical.models import DocumentEntry, DocumentNote, Mark, PatientEntry, Treatment, VisitNote
from forum.measurements.models import Measurement, TypedValue
from tests.support.objects import pdf_document
from tests.support.stored import TESTER, patient_of, put, row_of

# The day of `objects.image`.
DAY = date(2026, 1, 5)


def pressure(patient, value=18, eye="R", at="20260105"):
    typed = TypedValue(kind="intraocular_pressure", eye=eye, value=value, unit="", at=at)
    return entries.add(typed, patient, TESTER)


def injection(patient, day=DAY, eye="R"):
    return entries.add(Treatment(kind="injection", eye=eye, name="Aflibercept", date=day), patient, TESTER)


def visit_note(patient, text="Stable.", day=DAY):
    return entries.add(VisitNote(day=day, text=text), patient, TESTER)


def review(patient, day="20260105"):
    reviews.mark(patient, day, reviews.status_of(patient, day).digest, TESTER)


def write_everything(document):
    """Write one entry of each kind, other than a report, on this data set's document and its patient."""
    patient, instance = patient_of(document), row_of(document)
    note = visit_note(patient, "First wording.")
    entries.change(note, {"text": f"Of {patient.patient_id}."}, patient, TESTER)
    entries.remove(pressure(patient, 71), patient, TESTER)
    pressure(patient)
    injection(patient)
    review(patient)
    entries.add(DocumentNote(instance=instance, text="A haemorrhage."), patient, TESTER)
    entries.add(Mark(instance=instance, kind="ruler", points=[[0.1, 0.2], [0.3, 0.4]]), patient, TESTER)


def file_report(documents, typed=()):
    """File a report that shows these data sets' documents, and return its data set."""
    patient = patient_of(documents[0])
    named = {"PatientID": patient.patient_id, "PatientName": patient.name}
    report, _ = pdf_document(["white"], **named, StudyDate="20260106", ManufacturerModelName="Forum Archive")
    with reports.filing(patient, report.SOPInstanceUID, [row_of(one) for one in documents], typed, TESTER):
        put(report)
    return report


def kinds_in(patient):
    """Return the names of the models of which the patient has an entry."""
    models = [*PatientEntry.subclasses(), *DocumentEntry.subclasses()]
    return {model.__name__ for model in models if model.of(patient).exists()}


def all_written():
    """Return every entry with its owner, its author and its history, and the measurements that typed values give."""

    def described(entry):
        when = entry.created_at.replace(microsecond=0)
        return entry.content(), entry.author, when, entry.changed_by, entry.history, entry.is_removed

    found = {}
    for model in PatientEntry.subclasses():
        for entry in model.objects.all():
            found[entry.pk] = (entry.patient.patient_id, entry.patient.name, entry.is_in_doubt, described(entry))
    for model in DocumentEntry.subclasses():
        # Those on a document in the bin are left out, as they are by every page.
        for entry in model.objects.filter(instance__series__isnull=False):
            found[entry.pk] = (entry.instance.uid, entry.instance.series.study.patient.patient_id, described(entry))
    return found, sorted(Measurement.objects.exclude(typed_value=None).values_list("typed_value", "kind", "value"))
