"""Says which level an attribute belongs to, also if it is only kept in headers (PS3.3 C.7.1 to C.7.5)."""

from forum.archive.attributes import ATTRIBUTES, Level
from forum.imaging import tags

_KEYWORDS = {
    Level.PATIENT: "ReferencedPatientSequence",
    Level.STUDY: """IssuerOfAccessionNumberSequence InstitutionName InstitutionAddress InstitutionCodeSequence
        ReferringPhysicianAddress ReferringPhysicianTelephoneNumbers ReferringPhysicianIdentificationSequence
        ConsultingPhysicianName ConsultingPhysicianIdentificationSequence TimezoneOffsetFromUTC ProcedureCodeSequence
        InstitutionalDepartmentName InstitutionalDepartmentTypeCodeSequence PhysiciansOfRecord
        PhysiciansOfRecordIdentificationSequence NameOfPhysiciansReadingStudy
        PhysiciansReadingStudyIdentificationSequence AdmittingDiagnosesCodeSequence ReferencedStudySequence
        OtherStudyNumbers RequestedProcedureID ReasonForPerformedProcedureCodeSequence""",
    Level.SERIES: """Manufacturer StationName SeriesDescriptionCodeSequence PerformingPhysicianIdentificationSequence
        OperatorsName OperatorIdentificationSequence ReferencedPerformedProcedureStepSequence RelatedSeriesSequence
        BodyPartExamined DeviceSerialNumber DeviceUID GantryID UDISequence ManufacturerDeviceClassUID SoftwareVersions
        ProtocolName SpatialResolution DateOfLastCalibration TimeOfLastCalibration PatientPosition FrameOfReferenceUID
        PositionReferenceIndicator SynchronizationFrameOfReferenceUID SmallestPixelValueInSeries
        LargestPixelValueInSeries PerformedStationAETitle PerformedStationName PerformedLocation
        PerformedProcedureStepEndDate PerformedProcedureStepEndTime PerformedProcedureStepID
        PerformedProcedureStepDescription PerformedProtocolCodeSequence CommentsOnThePerformedProcedureStep
        RequestAttributesSequence""",
}
_BY_TAG = {tags.named(keyword): level for level, keywords in _KEYWORDS.items() for keyword in keywords.split()}
_BY_TAG |= {tag: attribute.level for tag, attribute in ATTRIBUTES.items()}
# These groups are about the patient, a clinical trial, the study and the visit.
_BY_GROUP = {0x0010: Level.PATIENT, 0x0012: Level.STUDY, 0x0032: Level.STUDY, 0x0038: Level.STUDY}


def of(tag: int) -> Level:
    """Return the level of an attribute. One that is listed neither by itself nor by its group is an image's."""
    return _BY_TAG.get(tag, _BY_GROUP.get(tag >> 16, Level.IMAGE))
