"""The directory records of an instance and of what it belongs to (PS3.3 F.5)."""

from typing import Any

from django.utils import timezone

from forum.archive.models import Instance
from forum.imaging import builder, kinds, tags, vrs
from forum.imaging.dataset import DataSet, ascii_text, items

# `name!` must have a value, and gets a default. `name?` must be there, if only empty. Others go in if they are set.
_DATED = "ContentDate! ContentTime! InstanceNumber!"
_IDENTIFIED = "InstanceNumber! ContentLabel! ContentDescription? ContentCreatorName?"
_KEYS = {
    "PATIENT": "PatientName! PatientID! IssuerOfPatientID PatientBirthDate PatientSex",
    "STUDY": "StudyDate! StudyTime! AccessionNumber? StudyDescription? StudyInstanceUID! StudyID!",
    "SERIES": """Modality! SeriesDate! SeriesTime! SeriesDescription InstitutionName InstitutionAddress
        PerformingPhysicianName SeriesInstanceUID! SeriesNumber!""",
    "IMAGE": """InstanceNumber! ImageType CalibrationImage ReferencedImageSequence LossyImageCompressionRatio Rows
        Columns FrameOfReferenceUID SynchronizationFrameOfReferenceUID NumberOfFrames AcquisitionTimeSynchronized
        AcquisitionDateTime ImagePositionPatient ImageOrientationPatient PixelSpacing""",
    "PRESENTATION": f"""{_IDENTIFIED} PresentationCreationDate! PresentationCreationTime! ReferencedSeriesSequence
        BlendingSequence""",
    "SR DOCUMENT": f"{_DATED} CompletionFlag! VerificationFlag! ConceptNameCodeSequence!",
    "KEY OBJECT DOC": f"{_DATED} ConceptNameCodeSequence!",
    "ENCAP DOC": """ContentDate? ContentTime? InstanceNumber! DocumentTitle? HL7InstanceIdentifier
        ConceptNameCodeSequence? MIMETypeOfEncapsulatedDocument!""",
    "RAW DATA": _DATED,
    "WAVEFORM": _DATED,
    "SURFACE SCAN": _DATED,
    "STEREOMETRIC": _IDENTIFIED,
    **dict.fromkeys(("MEASUREMENT", "REGISTRATION", "FIDUCIAL", "SURFACE", "VALUE MAP"), f"{_DATED} {_IDENTIFIED}"),
    "SPECTROSCOPY": f"""{_DATED} ImageType NumberOfFrames Rows Columns DataPointRows DataPointColumns
        ReferencedImageEvidenceSequence""",
    "RT DOSE": "InstanceNumber! DoseSummationType",
    "RT STRUCTURE SET": "InstanceNumber! StructureSetLabel StructureSetDate? StructureSetTime?",
    "RT PLAN": "InstanceNumber! RTPlanLabel RTPlanDate? RTPlanTime?",
    "RT TREAT RECORD": "InstanceNumber! TreatmentDate? TreatmentTime?",
}
# By the numbers after the storage root, or their start. All else is an IMAGE.
_CLASSES = {
    "KEY OBJECT DOC": "88.59",
    "SR DOCUMENT": "88 78.6 79.1",
    "MEASUREMENT": "78 80.1",
    "PRESENTATION": "11 131",
    "ENCAP DOC": "104",
    "REGISTRATION": "66.1 66.3",
    "FIDUCIAL": "66.2",
    "SURFACE": "66.5",
    "IMAGE": "66.4 66.7 66.8",
    "RAW DATA": "66",
    "VALUE MAP": "67",
    "SURFACE SCAN": "68",
    "STEREOMETRIC": "77.1.5.3",
    "WAVEFORM": "9",
    "SPECTROSCOPY": "4.2",
    "RT DOSE": "481.2",
    "RT STRUCTURE SET": "481.3",
    "RT PLAN": "481.5 481.8",
    "RT TREAT RECORD": "481.4 481.6 481.7 481.9",
}
_REFERENCE = (tags.REFERENCED_SOP_CLASS_UID, tags.REFERENCED_SOP_INSTANCE_UID)
_CONTENT, _IMAGES = tags.named("ContentSequence"), tags.named("ReferencedImageSequence")


def type_of(sop_class_uid: str) -> str:
    number = sop_class_uid.removeprefix(kinds.STORAGE_ROOT) + "."
    fitting = (name for name, starts in _CLASSES.items() if any(number.startswith(f"{one}.") for one in starts.split()))
    return next(fitting, "IMAGE") if sop_class_uid.startswith(kinds.STORAGE_ROOT) else "IMAGE"


def _indexed(instance: Instance) -> dict[str, str]:
    """These are in DICOM's own form, whatever the instrument wrote. Empty ones fall to the defaults."""
    series, study = instance.series, instance.series.study
    return {
        "StudyDate": study.date,
        "StudyTime": study.time,
        "SeriesDate": series.date,
        "SeriesTime": series.time,
        "SeriesNumber": series.number,
        "InstanceNumber": instance.number,
    }


def _default(keyword: str, instance: Instance) -> Any:
    received = timezone.localtime(instance.received_at)
    if keyword.endswith(("Date", "Time")):
        return f"{received:%Y%m%d}" if keyword.endswith("Date") else f"{received:%H%M%S}"
    return {
        "PatientName": "NO NAME",
        "PatientID": f"ABSENT{instance.series.study.patient_id}",
        "Modality": "OT",
        "SeriesNumber": 0,
        "InstanceNumber": 0,
        "CompletionFlag": "PARTIAL",
        "VerificationFlag": "UNVERIFIED",
        "MIMETypeOfEncapsulatedDocument": "application/pdf",
        "ConceptNameCodeSequence": builder.code("ABSENT", "99LOCAL", "No title"),
    }.get(keyword, "ABSENT")


def _is_set(header: DataSet, tag: int) -> bool:
    if tag not in header or not (value := header[tag][1]):
        return False
    return not isinstance(value, bytes) or header[tag][0] in vrs.NUMBERS or bool(value.strip(b" \0"))


def keys_of(record_type: str, instance: Instance, header: DataSet) -> DataSet:
    found: dict[Any, Any] = {"DirectoryRecordType": record_type}
    indexed = _indexed(instance)
    for key in ("SpecificCharacterSet", *_KEYS[record_type].split()):
        tag = tags.named(keyword := key.rstrip("!?"))
        if value := indexed.get(keyword, header[tag] if _is_set(header, tag) else None):
            found[tag] = value
        elif key != keyword:
            found[tag] = _default(keyword, instance) if key.endswith("!") else ""
    if _IMAGES in found:
        found[_IMAGES] = ("SQ", [{tag: one[tag] for tag in _REFERENCE if tag in one} for one in items(header, _IMAGES)])
    if record_type in ("SR DOCUMENT", "KEY OBJECT DOC"):
        found |= _of_report(header)
    return builder.dataset(found)


def _of_report(header: DataSet) -> dict[Any, Any]:
    relation, moment = tags.named("RelationshipType"), tags.named("VerificationDateTime")
    modifiers = [item for item in items(header, _CONTENT) if ascii_text(item, relation) == "HAS CONCEPT MOD"]
    verified = [ascii_text(one, moment) for one in items(header, tags.named("VerifyingObserverSequence"))]
    return {_CONTENT: ("SQ", modifiers) if modifiers else None, moment: max(verified, default=None)}
