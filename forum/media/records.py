"""Builds the DICOMDIR records of an instance, and of its patient, study and series (PS3.3 F.5).

The standard calls the attributes of such a record its keys.
"""

from typing import Any

from django.utils import timezone

from forum.archive.models import Instance
from forum.imaging import builder, kinds, tags, vrs
from forum.imaging.dataset import DataSet, ascii_text, items

# The attributes of each type of record, by keyword. `Keyword!` must have a value, and gets a default if it has none.
# `Keyword?` must be there, if only empty. The others go in if they are set.
_DATED = "ContentDate! ContentTime! InstanceNumber!"
_IDENTIFIED = "InstanceNumber! ContentLabel! ContentDescription? ContentCreatorName?"
_ATTRIBUTES = {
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
# The SOP classes of each type of record, by how their UIDs go on after the storage root. The first that fits counts.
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
_CONTENT = tags.named("ContentSequence")
_IMAGES = tags.named("ReferencedImageSequence")


def type_of(sop_class_uid: str) -> str:
    """Return the type of directory record for a SOP class. A class that is not listed gets `IMAGE`."""
    if not sop_class_uid.startswith(kinds.STORAGE_ROOT):
        return "IMAGE"
    number = sop_class_uid.removeprefix(kinds.STORAGE_ROOT) + "."
    for record_type, prefixes in _CLASSES.items():
        if any(number.startswith(f"{prefix}.") for prefix in prefixes.split()):
            return record_type
    return "IMAGE"


def _indexed_values(instance: Instance) -> dict[str, str]:
    """Return, by keyword, the dates, times and numbers that are taken from the database and not from the header.

    These are in DICOM's own form, whatever the instrument wrote. An empty one gets the default.
    """
    series = instance.series
    study = series.study
    return {
        "StudyDate": study.date,
        "StudyTime": study.time,
        "SeriesDate": series.date,
        "SeriesTime": series.time,
        "SeriesNumber": series.number,
        "InstanceNumber": instance.number,
    }


def _default(keyword: str, instance: Instance) -> Any:
    """Return a stand-in for a required attribute that has no value. Dates and times are those of receipt."""
    received = timezone.localtime(instance.received_at)
    if keyword.endswith("Date"):
        return f"{received:%Y%m%d}"
    if keyword.endswith("Time"):
        return f"{received:%H%M%S}"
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
    """Return whether the header has a value for the tag that is more than padding."""
    if tag not in header:
        return False
    vr, value = header[tag]
    if isinstance(value, bytes) and vr not in vrs.NUMBERS:
        return bool(value.strip(b" \0"))
    return bool(value)


def keys_of(record_type: str, instance: Instance, header: DataSet) -> DataSet:
    """Return the attributes of one directory record of this type, filled from an instance and its header."""
    values: dict[Any, Any] = {"DirectoryRecordType": record_type}
    indexed = _indexed_values(instance)
    for marked_keyword in ("SpecificCharacterSet", *_ATTRIBUTES[record_type].split()):
        keyword = marked_keyword.rstrip("!?")
        tag = tags.named(keyword)
        from_header = header[tag] if _is_set(header, tag) else None
        value = indexed.get(keyword, from_header)
        if value:
            values[tag] = value
        elif marked_keyword.endswith("!"):
            values[tag] = _default(keyword, instance)
        elif marked_keyword.endswith("?"):
            values[tag] = ""
    if _IMAGES in values:
        references = [{tag: image[tag] for tag in _REFERENCE if tag in image} for image in items(header, _IMAGES)]
        values[_IMAGES] = ("SQ", references)
    if record_type in ("SR DOCUMENT", "KEY OBJECT DOC"):
        values |= _report_values(header)
    return builder.dataset(values)


def _report_values(header: DataSet) -> dict[Any, Any]:
    """Return what a report's record has in addition: the modifiers of its title, and when it was last verified."""
    relationship = tags.named("RelationshipType")
    verified_at = tags.named("VerificationDateTime")
    modifiers = [item for item in items(header, _CONTENT) if ascii_text(item, relationship) == "HAS CONCEPT MOD"]
    observers = items(header, tags.named("VerifyingObserverSequence"))
    return {
        _CONTENT: ("SQ", modifiers) if modifiers else None,
        verified_at: max((ascii_text(observer, verified_at) for observer in observers), default=None),
    }
