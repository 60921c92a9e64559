"""The one table of indexed attributes. It drives indexing, matching and responses."""

from dataclasses import dataclass
from enum import Enum, IntEnum, auto

from forum.imaging import tags, vrs


class Level(IntEnum):
    """A level of DICOM's hierarchy, from the top down. IMAGE stands for an instance of any kind."""

    PATIENT = 0
    STUDY = 1
    SERIES = 2
    IMAGE = 3


class Match(Enum):
    """The way in which a query's value is matched against an attribute."""

    TEXT = auto()  # One value, with wildcards.
    CODE = auto()  # Any of several values, with wildcards.
    UID = auto()  # Any of several values.
    NUMBER = auto()
    VALUES = auto()  # Some of the stored values, in their order.
    PATIENT_NAME = auto()
    NAME = auto()
    DATE = auto()  # A value or a range, joined with its time if both are ranges.
    TIME = auto()
    DATETIME = auto()
    MODALITIES = auto()  # Any series has any of these.
    CLASSES = auto()  # Any instance has any of these.
    COUNT = auto()  # A return key only.
    AVAILABILITY = auto()  # A return key only, of whichever level is asked for.


@dataclass(frozen=True, slots=True)
class Attribute:
    """A DICOM attribute that queries can match or return, and where the index keeps it."""

    keyword: str
    tag: int
    vr: str
    level: Level
    # A column of the level's model. For a count, the level that is counted.
    field: str
    match: Match

    @property
    def is_stored(self) -> bool:
        """True if the attribute has a column of its own, and is not worked out from other rows."""
        return self.match not in (Match.MODALITIES, Match.CLASSES, Match.COUNT, Match.AVAILABILITY)


_TABLE = {
    Level.PATIENT: [
        ("PatientName", "name", Match.PATIENT_NAME),
        ("PatientID", "patient_id", Match.TEXT),
        ("IssuerOfPatientID", "issuer", Match.TEXT),
        ("OtherPatientIDs", "other_ids", Match.VALUES),
        ("PatientBirthDate", "birth_date", Match.DATE),
        ("PatientSex", "sex", Match.CODE),
        ("EthnicGroup", "ethnic_group", Match.TEXT),
        ("PatientComments", "comments", Match.TEXT),
        ("InstanceAvailability", "", Match.AVAILABILITY),
        ("NumberOfPatientRelatedStudies", "STUDY", Match.COUNT),
        ("NumberOfPatientRelatedSeries", "SERIES", Match.COUNT),
        ("NumberOfPatientRelatedInstances", "IMAGE", Match.COUNT),
    ],
    Level.STUDY: [
        ("StudyInstanceUID", "uid", Match.UID),
        ("StudyID", "study_id", Match.TEXT),
        ("AccessionNumber", "accession_number", Match.TEXT),
        ("StudyDate", "date", Match.DATE),
        ("StudyTime", "time", Match.TIME),
        ("ModalitiesInStudy", "", Match.MODALITIES),
        ("SOPClassesInStudy", "", Match.CLASSES),
        ("ReferringPhysicianName", "referring_physician", Match.NAME),
        ("StudyDescription", "description", Match.TEXT),
        ("AdmittingDiagnosesDescription", "admitting_diagnoses", Match.VALUES),
        ("PatientAge", "patient_age", Match.CODE),
        ("NumberOfStudyRelatedSeries", "SERIES", Match.COUNT),
        ("NumberOfStudyRelatedInstances", "IMAGE", Match.COUNT),
    ],
    Level.SERIES: [
        ("SeriesInstanceUID", "uid", Match.UID),
        ("Modality", "modality", Match.CODE),
        ("SeriesNumber", "number", Match.NUMBER),
        ("SeriesDate", "date", Match.DATE),
        ("SeriesTime", "time", Match.TIME),
        ("SeriesDescription", "description", Match.TEXT),
        ("Laterality", "laterality", Match.CODE),
        ("PerformingPhysicianName", "performing_physician", Match.NAME),
        ("ManufacturerModelName", "model_name", Match.TEXT),
        ("PerformedProcedureStepStartDate", "step_start_date", Match.DATE),
        ("PerformedProcedureStepStartTime", "step_start_time", Match.TIME),
        ("NumberOfSeriesRelatedInstances", "IMAGE", Match.COUNT),
    ],
    Level.IMAGE: [
        ("SOPInstanceUID", "uid", Match.UID),
        ("SOPClassUID", "sop_class_uid", Match.UID),
        ("InstanceNumber", "number", Match.NUMBER),
        ("ImageType", "image_type", Match.VALUES),
        ("InstanceCreationDate", "creation_date", Match.DATE),
        ("InstanceCreationTime", "creation_time", Match.TIME),
        ("AcquisitionDateTime", "acquired_at", Match.DATETIME),
        ("ImageLaterality", "laterality", Match.CODE),
        ("MeasurementLaterality", "measurement_laterality", Match.CODE),
        ("DocumentTitle", "document_title", Match.TEXT),
        ("CreatorVersionUID", "creator_version_uid", Match.UID),
    ],
}


def _attributes_by_tag() -> dict[int, Attribute]:
    by_tag = {}
    for level, rows in _TABLE.items():
        for keyword, field, match in rows:
            tag = tags.named(keyword)
            by_tag[tag] = Attribute(keyword, tag, vrs.implied(tag), level, field, match)
    return by_tag


ATTRIBUTES = _attributes_by_tag()
# For each level, the attributes that have a column.
STORED = {
    level: [attribute for attribute in ATTRIBUTES.values() if attribute.level == level and attribute.is_stored]
    for level in Level
}
# By the tag of a date, the time that goes with it, such as Study Time for Study Date.
TIME_OF = {
    date.tag: time
    for date in ATTRIBUTES.values()
    for time in ATTRIBUTES.values()
    if time.match == Match.TIME and date.keyword == time.keyword.removesuffix("Time") + "Date"
}

# Sequences that can be matched. Their items are rows, and these are the columns.
REQUEST_SEQUENCE = tags.named("RequestAttributesSequence")
REQUEST_FIELDS = {
    tags.named("RequestedProcedureID"): "requested_procedure_id",
    tags.named("ScheduledProcedureStepID"): "scheduled_step_id",
}
REFERENCE_SEQUENCES = (
    tags.named("ReferencedImageSequence"),
    tags.named("ReferencedInstanceSequence"),
    tags.named("SourceInstanceSequence"),
    tags.named("ReferencedRefractiveMeasurementsSequence"),
)
REFERENCE_FIELDS = {tags.REFERENCED_SOP_INSTANCE_UID: "uid", tags.REFERENCED_SOP_CLASS_UID: "sop_class_uid"}
PURPOSE_SEQUENCE = tags.named("PurposeOfReferenceCodeSequence")
PURPOSE_FIELDS = {
    tags.named("CodeValue"): "code_value",
    tags.named("CodingSchemeDesignator"): "coding_scheme",
    tags.named("CodingSchemeVersion"): "coding_scheme_version",
}
SEQUENCE_LEVELS = {REQUEST_SEQUENCE: Level.SERIES} | dict.fromkeys(REFERENCE_SEQUENCES, Level.IMAGE)
