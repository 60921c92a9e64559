"""Files a report's PDF in the patient's record, as an Encapsulated PDF in a study of its own."""

import time
from datetime import timedelta
from typing import Any

from django.db import IntegrityError
from django.utils import timezone

from forum import __version__
from forum.access.audit import Actor
from forum.archive import secondary_capture
from forum.archive.errors import WrongState
from forum.archive.identity import eyes
from forum.archive.ingest import Intake
from forum.archive.models import Instance, Patient, StorageSettings
from forum.clinical import reports
from forum.clinical.models import Report
from forum.imaging import builder, kinds, syntaxes, uids
from forum.nodes.models import DuplicatePolicy
from forum.viewer.reports.composition import Draft

# How long after its start a filing may still be under way in another request.
_PATIENCE = timedelta(seconds=10)
_SECONDS_BETWEEN_LOOKS = 0.1
# The longest value of the VR LO.
_MAX_LO_BYTES = 64


def uid_for(patient: Patient, form_values: object) -> str:
    """Return the SOP Instance UID of the report that a form asks for. The same form always gives the same UID."""
    return uids.derive(StorageSettings.load().uid_root, "report", patient.pk, form_values)


def already_filed(patient: Patient, uid: str) -> Instance | None:
    """Return the report if this form has been sent before. Raise `WrongState` if it has, and left no report."""
    report = Report.objects.filter(document_uid=uid).first()
    if not report:
        return None
    while True:
        document = Instance.objects.filter(uid=uid, series__study__patient=patient).first()
        if document:
            return document
        if report.withdrawn_because or timezone.now() > report.created_at + _PATIENCE:
            raise WrongState("This was sent before, but that report is not in the record. Check it, and file it again.")
        # After a double click, the first request is still storing it.
        time.sleep(_SECONDS_BETWEEN_LOOKS)


def file(draft: Draft, pdf: bytes, uid: str, actor: Actor) -> Instance:
    """Store the PDF under this UID, and return its instance. Raise `Refused` if the archive does not take it."""
    documents = draft.documents
    if len({document.pk for document in documents}) < len(documents):
        raise WrongState("The eye of a document has just been corrected. Check the report, and file it again.")
    data = builder.file(_attributes(draft, pdf, uid), syntaxes.EXPLICIT_LITTLE)
    intake = Intake(actor, DuplicatePolicy.REFUSE)
    try:
        with reports.filing(draft.patient, uid, documents, draft.typed_values, actor), intake.receive() as incoming:
            incoming.write(data)
            intake.store(incoming, owner_key=draft.patient.pk)
    except IntegrityError:
        # The same form was sent twice, and the other request was the quicker.
        document = already_filed(draft.patient, uid)
        if not document:
            raise
        return document
    document = Instance.objects.filter(uid=uid).first()
    if not document:
        raise WrongState(
            "The report was withdrawn at once, because the record has changed. Check it, and file it again."
        )
    return document


def _attributes(draft: Draft, pdf: bytes, uid: str) -> dict[str, Any]:
    """Return the values of the Encapsulated PDF object (PS3.3 A.45.1), by DICOM keyword."""
    root = StorageSettings.load().uid_root
    events = ("Study", "Series", "Content", "InstanceCreation")
    sources = [
        {"ReferencedSOPClassUID": document.sop_class_uid, "ReferencedSOPInstanceUID": document.uid}
        for document in draft.documents
    ]
    return {
        **secondary_capture.patient_values(draft.patient),
        **{f"{event}Date": f"{draft.made_at:%Y%m%d}" for event in events},
        **{f"{event}Time": f"{draft.made_at:%H%M%S}" for event in events},
        "AcquisitionDateTime": f"{draft.made_at:%Y%m%d%H%M%S}",
        "SOPClassUID": kinds.PDF_CLASS,
        "SOPInstanceUID": uid,
        "StudyInstanceUID": uids.derive(root, uid, "study"),
        "SeriesInstanceUID": uids.derive(root, uid, "series"),
        "StudyID": "1",
        "StudyDescription": "Report",
        "AccessionNumber": "",
        "ReferringPhysicianName": "",
        "Modality": "DOC",
        "SeriesNumber": 1,
        "SeriesDescription": "Report",
        "InstanceNumber": 1,
        "InstitutionName": _as_long_string(draft.letterhead.name) or None,
        "Manufacturer": "",
        "ManufacturerModelName": eyes.OUR_MODEL_NAME,
        "SoftwareVersions": __version__,
        # Made on a workstation.
        "ConversionType": "WSD",
        "BurnedInAnnotation": "YES",
        "ImageLaterality": draft.eye or None,
        "DocumentTitle": draft.title,
        "ConceptNameCodeSequence": builder.code("18748-4", "LN", "Diagnostic Imaging Report"),
        "SourceInstanceSequence": sources or None,
        "MIMETypeOfEncapsulatedDocument": "application/pdf",
        "EncapsulatedDocument": pdf,
        "EncapsulatedDocumentLength": len(pdf),
    }


def _as_long_string(text: str) -> str:
    printable = "".join(filter(str.isprintable, text)).replace("\\", "/")
    return printable.encode()[:_MAX_LO_BYTES].decode(errors="ignore")
