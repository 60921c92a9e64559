"""Stores a picture as Secondary Capture, or a PDF as Encapsulated PDF, for a patient whom a person has chosen."""

from dataclasses import dataclass, field
from datetime import datetime
from pathlib import PurePath
from typing import Any

from blake3 import blake3
from django.utils import timezone

from forum import __version__
from forum.archive import recycle_bin
from forum.archive.attributes import STORED, Level
from forum.archive.errors import Duplicate
from forum.archive.ingest import Intake
from forum.archive.models import Instance, Patient, StorageSettings
from forum.archive.signals import Outcome
from forum.imaging import builder, kinds, pictures, syntaxes, uids
from forum.imaging.pictures import Content

SECONDARY_CAPTURE = kinds.STORAGE_ROOT + "7"
IMAGE_TYPES = ("COLOR", "REDFREE", "RED", "BLUE", "FA", "ICG")

_MAX_TITLE_LENGTH = 256
# Series Description has the VR LO.
_MAX_DESCRIPTION_BYTES = 64


@dataclass(frozen=True)
class Details:
    """What the person who imports pictures or PDFs says about them. Those of one `batch` and day make one study."""

    patient: Patient
    batch: str = field(default_factory=uids.generate)
    taken_at: datetime = field(default_factory=timezone.localtime)
    acquired_at: datetime | None = None
    modality: str = ""
    eye: str = ""
    accession_number: str = ""
    referring_physician: str = ""
    image_type: str = ""
    field_of_view: float | None = None
    comments: str = ""
    shows_identity: bool = True
    title: str = ""


def patient_values(patient: Patient) -> dict[str, Any]:
    """Return a patient's indexed values, by DICOM keyword."""
    return {attribute.keyword: getattr(patient, attribute.field) for attribute in STORED[Level.PATIENT]}


def store(data: bytes, file_name: str, details: Details, intake: Intake) -> Outcome:
    """Store a picture or a PDF as DICOM, with an instance for each page of a picture, and return the outcome.

    The UIDs are derived from the file, so that importing it again adds nothing.
    """
    root = StorageSettings.load().uid_root
    patient = details.patient
    origin = (patient.patient_id, patient.pk, blake3(data).hexdigest())
    study_uid = uids.derive(root, details.batch, patient.pk, details.taken_at.date(), details.accession_number)
    outcome = Outcome.ALREADY_THERE
    for number, content in enumerate(pictures.contents(data), 1):
        uid = _instance_uid(root, origin, number)
        stored = Instance.objects.filter(uid=uid).select_related("series__study").first()
        if stored:
            _require_same_patient_and_eye(stored, details)
            continue
        identifiers = {
            "SOPInstanceUID": uid,
            "StudyInstanceUID": study_uid,
            "SeriesInstanceUID": uids.derive(root, study_uid, origin),
            "InstanceNumber": number,
        }
        values = _common_values(details) | identifiers | _values_for_kind(content, details, file_name) | content.values
        with intake.receive() as incoming:
            incoming.write(builder.file(values, content.syntax or syntaxes.IMPLICIT_LITTLE))
            outcome = intake.store(incoming, owner_key=patient.pk).outcome
    return outcome


def _instance_uid(root: str, origin: tuple[object, ...], page_number: int) -> str:
    """Derive a page's SOP Instance UID. A page that was deleted and is imported again gets another one."""
    attempt = 0
    while True:
        uid = uids.derive(root, origin, page_number, attempt)
        if not recycle_bin.deleted_among([uid]):
            return uid
        attempt += 1


def _require_same_patient_and_eye(stored: Instance, details: Details) -> None:
    """Raise `Duplicate` if an earlier import of the page is under another patient or eye than the one asked for."""
    if stored.series.study.patient_id != details.patient.pk:
        raise Duplicate("It was imported for this patient before, and then reassigned to another.")
    if details.eye and stored.eye != details.eye:
        raise Duplicate("It is already there, but not as this eye. Use Change eye in the record.")


def _common_values(details: Details) -> dict[str, Any]:
    """Return the values that pictures and PDFs share, by DICOM keyword."""
    now = timezone.localtime()
    moments = {"Study": details.taken_at, "Content": details.taken_at, "Series": now, "InstanceCreation": now}
    return {
        **patient_values(details.patient),
        **{f"{name}Date": f"{moment:%Y%m%d}" for name, moment in moments.items()},
        **{f"{name}Time": f"{moment:%H%M%S}" for name, moment in moments.items()},
        **dict.fromkeys(("SeriesDescription", "Manufacturer", "InstitutionName", "StationName"), ""),
        **dict.fromkeys(("SoftwareVersions", "ManufacturerModelName"), ""),
        "AcquisitionDateTime": f"{details.acquired_at or details.taken_at:%Y%m%d%H%M%S}",
        "AccessionNumber": details.accession_number,
        "ReferringPhysicianName": details.referring_physician,
        "StudyID": "1",
        "SeriesNumber": 1,
        "ConversionType": "DI",
        "SecondaryCaptureDeviceManufacturerModelName": "Forum Archive",
        "SecondaryCaptureDeviceSoftwareVersions": __version__,
        "BurnedInAnnotation": "YES" if details.shows_identity else "NO",
    }


def _values_for_kind(content: Content, details: Details, file_name: str) -> dict[str, Any]:
    """Return the values that only a PDF has, or only a picture, by DICOM keyword."""
    title = details.title
    if not title:
        title = "".join(filter(str.isprintable, PurePath(file_name).name))[:_MAX_TITLE_LENGTH]
    if content.format == "PDF":
        return {"Modality": details.modality or "DOC", "ImageLaterality": details.eye or None, "DocumentTitle": title}
    # Laterality has no value for both eyes.
    eye_keyword = "ImageLaterality" if details.eye == "B" else "Laterality"
    image_type = ["ORIGINAL", "PRIMARY"]
    if details.image_type:
        image_type += ["", details.image_type]
    short_title = title.replace("\\", "/").encode()[:_MAX_DESCRIPTION_BYTES].decode(errors="ignore")
    return {
        "SOPClassUID": SECONDARY_CAPTURE,
        "Modality": details.modality or "OT",
        eye_keyword: details.eye,
        "ImageType": image_type,
        "HorizontalFieldOfView": details.field_of_view,
        "PatientOrientation": "",
        "ImageComments": details.comments,
        "SeriesDescription": "" if details.modality else short_title,
        "NumberOfFrames": 1,
    }
