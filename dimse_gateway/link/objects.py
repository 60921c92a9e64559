"""Builds the DICOM objects that a station sends for a file."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

from django.utils import timezone

from dimse_gateway.link.models import File, Laterality, Send, Station
from forum import __version__
from forum.archive.attributes import STORED, Level
from forum.archive.models import StorageSettings
from forum.imaging import kinds, pdf, pictures, uids, values
from forum.imaging.pictures import Content

TRUE_COLOR = kinds.STORAGE_ROOT + "7.4"
# The class for 16-bit grey pictures. True Color has only 8 bits, and a lossless source must stay lossless.
GRAYSCALE_WORD = kinds.STORAGE_ROOT + "7.3"
PRIVATE_CREATOR = "FORUM ARCHIVE LINK 1"
_CREATOR_TAG = 0x22A10010
_DOCUMENT_TYPE_TAG = 0x22A11001

Values = dict[Any, Any]


def of(file: File, data: bytes) -> Iterator[tuple[Values, str]]:
    """Yield the attributes of each DICOM object that a file becomes, with the transfer syntax of its pixels.

    The syntax is empty unless they are compressed.
    """
    assert file.send
    send = file.send
    root = StorageSettings.load().uid_root
    written = datetime.fromtimestamp(file.modified_ns / 1e9, timezone.get_current_timezone())
    common = {
        **_patient_and_study(send),
        **_equipment(send.station),
        **_date_and_time("Content", written),
        **_date_and_time("InstanceCreation", send.created_at),
        "AcquisitionDateTime": f"{timezone.localtime(send.acquired_at or written):%Y%m%d%H%M%S}",
        "SeriesInstanceUID": uids.derive(root, send.seed, "series", file.series_number),
        "SeriesNumber": file.series_number,
    }
    for page, content in enumerate(pictures.contents(pdf.rotated(data, file.rotation), as_colour=True)):
        numbering = {
            "SOPInstanceUID": uids.derive(root, send.seed, file.pk, page),
            "InstanceNumber": file.first_number + page,
        }
        yield common | numbering | _eye_and_format(content, send) | content.values, content.syntax


def _date_and_time(name: str, moment: datetime) -> Values:
    """Return a pair of attributes, such as StudyDate and StudyTime for the name "Study", in local time."""
    local = timezone.localtime(moment)
    return {f"{name}Date": f"{local:%Y%m%d}", f"{name}Time": f"{local:%H%M%S}"}


def _without_empty(item: Values) -> Values:
    """Return the attributes that have a value, and do the same within each item of a sequence."""
    kept: Values = {}
    for keyword, value in item.items():
        if value:
            kept[keyword] = [_without_empty(nested) for nested in value] if isinstance(value, list) else value
    return kept


def _patient_and_study(send: Send) -> Values:
    """Return the attributes of the patient and the study, with those of the order if the send is for one."""
    subject = send.subject
    study = {
        **dict.fromkeys(("PatientName", "PatientID", "PatientBirthDate", "PatientSex"), ""),
        **_without_empty({attribute.keyword: subject.get(attribute.keyword) for attribute in STORED[Level.PATIENT]}),
        **{keyword: subject.get(keyword, "") for keyword in ("AccessionNumber", "ReferringPhysicianName")},
        **_date_and_time("Study", send.created_at),
        "StudyInstanceUID": send.study_uid,
        "StudyID": subject.get("RequestedProcedureID") or f"{timezone.localtime(send.created_at):%y%m%d%H%M%S}",
    }
    if not subject.get("ScheduledProcedureStepSequence"):
        return study
    return study | _from_worklist_entry(send)


def _from_worklist_entry(send: Send) -> Values:
    """Return the study's date and time, and the attributes that are copied from the send's worklist entry."""
    subject = send.subject
    step = subject["ScheduledProcedureStepSequence"][0]
    moment = {"StudyDate": values.read_date(subject["StudyDate"]), "StudyTime": values.read_time(subject["StudyTime"])}
    if not all(moment.values()):
        # The first send's time is used, so that every send to this study states the same.
        first = Send.objects.filter(study_uid=send.study_uid).earliest("pk")
        moment = _date_and_time("Study", first.created_at)
    request = {
        "RequestedProcedureID": subject["RequestedProcedureID"],
        "RequestedProcedureDescription": subject["RequestedProcedureDescription"],
        "RequestedProcedureCodeSequence": subject["RequestedProcedureCodeSequence"],
        "ScheduledProcedureStepID": step["ScheduledProcedureStepID"],
        "ScheduledProcedureStepDescription": step["ScheduledProcedureStepDescription"],
        "ScheduledProtocolCodeSequence": step["ScheduledProtocolCodeSequence"],
    }
    mapped = {
        "PhysiciansOfRecord": subject["RequestingPhysician"],
        "StudyDescription": subject["RequestedProcedureDescription"],
        "ProcedureCodeSequence": subject["RequestedProcedureCodeSequence"],
        "ReferencedStudySequence": subject["ReferencedStudySequence"],
        "RequestAttributesSequence": [request],
    }
    return moment | _without_empty(mapped)


def _equipment(station: Station) -> Values:
    """Return the attributes that are the same in all of a station's objects, such as its equipment and modality."""
    optional = {
        "InstitutionAddress": station.institution_address,
        "InstitutionalDepartmentName": station.department,
        "ManufacturerModelName": station.model_name,
        "SeriesDescription": station.series_description,
        "ImageComments": station.image_comments,
    }
    return _without_empty(optional) | {
        "Modality": station.modality,
        "Manufacturer": station.manufacturer,
        "InstitutionName": station.institution_name,
        "StationName": station.name,
        "ConversionType": "DI",
        "SecondaryCaptureDeviceManufacturer": "Forum Archive",
        "SecondaryCaptureDeviceManufacturerModelName": "Link station",
        "SecondaryCaptureDeviceSoftwareVersions": __version__,
        "BurnedInAnnotation": "YES",
        "ContentQualification": "PRODUCT",
        "SpecificCharacterSet": "ISO_IR 192",
    }


def _eye_and_format(content: Content, send: Send) -> Values:
    """Return the attributes that state the eye, and those that depend on the file's format and bit depth."""
    station = send.station
    is_of_image = station.laterality == Laterality.IMAGE or send.eye == "B"
    eye_keyword = "ImageLaterality" if is_of_image else "Laterality"
    attributes: Values = _without_empty({eye_keyword: send.eye})
    if content.format == "PDF":
        if station.document_type:
            attributes[_CREATOR_TAG] = ("LO", PRIVATE_CREATOR.encode())
            attributes[_DOCUMENT_TYPE_TAG] = ("LO", station.document_type.encode())
        return attributes | {"DocumentTitle": station.document_title}
    if not send.eye:
        # An image must have Laterality or Image Laterality, if only empty.
        attributes["Laterality"] = ""
    attributes |= {"SOPClassUID": TRUE_COLOR, "PatientOrientation": "", "NumberOfFrames": 1}
    if content.values["BitsAllocated"] == 16:
        rescale = {"RescaleIntercept": 0, "RescaleSlope": 1, "RescaleType": "US", "PresentationLUTShape": "IDENTITY"}
        return attributes | rescale | {"SOPClassUID": GRAYSCALE_WORD, "ImageType": ["DERIVED", "SECONDARY"]}
    if content.format != "JPEG":
        attributes |= {
            "ImageType": ["DERIVED", "SECONDARY"],
            "DerivationDescription": f"Converted from {content.format} to RGB.",
        }
    return attributes
