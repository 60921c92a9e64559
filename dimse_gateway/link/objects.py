"""The objects that a station makes of a file."""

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
# True Color has 8 bits, and a lossless source stays lossless.
GRAYSCALE_WORD = kinds.STORAGE_ROOT + "7.3"
PRIVATE_CREATOR = "FORUM ARCHIVE LINK 1"
_CREATOR_TAG, _DOCUMENT_TYPE_TAG = 0x22A10010, 0x22A11001

Values = dict[Any, Any]


def of(file: File, data: bytes) -> Iterator[tuple[Values, str]]:
    """Each with the syntax of its pixels, if they are compressed."""
    assert file.send
    send, root = file.send, StorageSettings.load().uid_root
    written = datetime.fromtimestamp(file.modified_ns / 1e9, timezone.get_current_timezone())
    common = {
        **_patient_and_study(send),
        **_equipment(send.station),
        **_moment("Content", written),
        **_moment("InstanceCreation", send.created_at),
        "AcquisitionDateTime": f"{timezone.localtime(send.acquired_at or written):%Y%m%d%H%M%S}",
        "SeriesInstanceUID": uids.derive(root, send.seed, "series", file.series_number),
        "SeriesNumber": file.series_number,
    }
    for page, content in enumerate(pictures.contents(pdf.rotated(data, file.rotation), as_colour=True)):
        named = {
            "SOPInstanceUID": uids.derive(root, send.seed, file.pk, page),
            "InstanceNumber": file.first_number + page,
        }
        yield common | named | _by_kind(content, send) | content.values, content.syntax


def _moment(name: str, moment: datetime) -> Values:
    local = timezone.localtime(moment)
    return {f"{name}Date": f"{local:%Y%m%d}", f"{name}Time": f"{local:%H%M%S}"}


def _filled(item: Values) -> Values:
    """Without the optional attributes that are empty."""
    return {key: [*map(_filled, value)] if isinstance(value, list) else value for key, value in item.items() if value}


def _patient_and_study(send: Send) -> Values:
    subject = send.subject
    study = {
        **dict.fromkeys(("PatientName", "PatientID", "PatientBirthDate", "PatientSex"), ""),
        **_filled({attribute.keyword: subject.get(attribute.keyword) for attribute in STORED[Level.PATIENT]}),
        **{keyword: subject.get(keyword, "") for keyword in ("AccessionNumber", "ReferringPhysicianName")},
        **_moment("Study", send.created_at),
        "StudyInstanceUID": send.study_uid,
        "StudyID": subject.get("RequestedProcedureID") or f"{timezone.localtime(send.created_at):%y%m%d%H%M%S}",
    }
    if not (steps := subject.get("ScheduledProcedureStepSequence")):
        return study
    moment = {"StudyDate": values.read_date(subject["StudyDate"]), "StudyTime": values.read_time(subject["StudyTime"])}
    if not all(moment.values()):
        # The same for every send to this study.
        first = Send.objects.filter(study_uid=send.study_uid).earliest("pk")
        moment = _moment("Study", first.created_at)
    request = {
        f"RequestedProcedure{name}": subject[f"RequestedProcedure{name}"]
        for name in ("ID", "Description", "CodeSequence")
    }
    of_step = ("ScheduledProcedureStepID", "ScheduledProcedureStepDescription", "ScheduledProtocolCodeSequence")
    mapped = {
        "PhysiciansOfRecord": subject["RequestingPhysician"],
        "StudyDescription": subject["RequestedProcedureDescription"],
        "ProcedureCodeSequence": subject["RequestedProcedureCodeSequence"],
        "ReferencedStudySequence": subject["ReferencedStudySequence"],
        "RequestAttributesSequence": [request | {keyword: steps[0][keyword] for keyword in of_step}],
    }
    return study | moment | _filled(mapped)


def _equipment(station: Station) -> Values:
    optional = {
        "InstitutionAddress": station.institution_address,
        "InstitutionalDepartmentName": station.department,
        "ManufacturerModelName": station.model_name,
        "SeriesDescription": station.series_description,
        "ImageComments": station.image_comments,
    }
    return _filled(optional) | {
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


def _by_kind(content: Content, send: Send) -> Values:
    station = send.station
    is_of_image = station.laterality == Laterality.IMAGE or send.eye == "B"
    found: Values = _filled({"ImageLaterality" if is_of_image else "Laterality": send.eye})
    if content.format == "PDF":
        if station.document_type:
            found[_CREATOR_TAG] = ("LO", PRIVATE_CREATOR.encode())
            found[_DOCUMENT_TYPE_TAG] = ("LO", station.document_type.encode())
        return found | {"DocumentTitle": station.document_title}
    # An image must have one of the two, if only empty.
    found = (found or {"Laterality": ""}) | {"SOPClassUID": TRUE_COLOR, "PatientOrientation": "", "NumberOfFrames": 1}
    if content.values["BitsAllocated"] == 16:
        rescale = {"RescaleIntercept": 0, "RescaleSlope": 1, "RescaleType": "US", "PresentationLUTShape": "IDENTITY"}
        return found | rescale | {"SOPClassUID": GRAYSCALE_WORD, "ImageType": ["DERIVED", "SECONDARY"]}
    if content.format != "JPEG":
        found |= {
            "ImageType": ["DERIVED", "SECONDARY"],
            "DerivationDescription": f"Converted from {content.format} to RGB.",
        }
    return found
