"""Stores a picture as Secondary Capture, or a PDF as Encapsulated PDF, for a patient whom a person has chosen."""

from dataclasses import dataclass, field
from datetime import datetime
from itertools import count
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


@dataclass(frozen=True)
class Details:
    """What the person says about the files. Those of one `batch` and day make one study."""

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
    return {attribute.keyword: getattr(patient, attribute.field) for attribute in STORED[Level.PATIENT]}


def store(data: bytes, file_name: str, details: Details, intake: Intake) -> Outcome:
    """Each page becomes an instance. UIDs follow from the file, so that importing it again adds nothing."""
    root, patient, outcome = StorageSettings.load().uid_root, details.patient, Outcome.ALREADY_THERE
    source = (patient.patient_id, patient.pk, blake3(data).hexdigest())
    study_uid = uids.derive(root, details.batch, patient.pk, details.taken_at.date(), details.accession_number)
    for number, content in enumerate(pictures.contents(data), 1):
        # Deleted and imported again, it is another object.
        uid = next(
            one
            for one in (uids.derive(root, source, number, n) for n in count())
            if not recycle_bin.deleted_among([one])
        )
        if known := Instance.objects.filter(uid=uid).select_related("series__study").first():
            if known.series.study.patient_id != patient.pk:
                raise Duplicate("It was imported for this patient before, and then reassigned to another.")
            if details.eye and known.eye != details.eye:
                raise Duplicate("It is already there, but not as this eye. Use Change eye in the record.")
            continue
        named = {
            "SOPInstanceUID": uid,
            "StudyInstanceUID": study_uid,
            "SeriesInstanceUID": uids.derive(root, study_uid, source),
            "InstanceNumber": number,
        }
        values = _common(details) | named | _by_kind(content, details, file_name) | content.values
        with intake.receive() as incoming:
            incoming.write(builder.file(values, content.syntax or syntaxes.IMPLICIT_LITTLE))
            outcome = intake.store(incoming, owner_key=patient.pk).outcome
    return outcome


def _common(details: Details) -> dict[str, Any]:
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


def _by_kind(content: Content, details: Details, file_name: str) -> dict[str, Any]:
    title = details.title or "".join(filter(str.isprintable, PurePath(file_name).name))[:256]
    if content.format == "PDF":
        return {"Modality": details.modality or "DOC", "ImageLaterality": details.eye or None, "DocumentTitle": title}
    return {
        "SOPClassUID": SECONDARY_CAPTURE,
        "Modality": details.modality or "OT",
        # Laterality has no value for both eyes.
        "ImageLaterality" if details.eye == "B" else "Laterality": details.eye,
        "ImageType": ["ORIGINAL", "PRIMARY", *(["", details.image_type] if details.image_type else [])],
        "HorizontalFieldOfView": details.field_of_view,
        "PatientOrientation": "",
        "ImageComments": details.comments,
        "SeriesDescription": title.replace("\\", "/").encode()[:64].decode(errors="ignore") * (not details.modality),
        "NumberOfFrames": 1,
    }
