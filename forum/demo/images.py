"""Builds the demo's photographs, scans and reports, as valid objects of their SOP classes."""

from datetime import datetime, timedelta
from typing import Any

from forum.demo import drawing
from forum.demo.drawing import Eye
from forum.imaging import kinds, uids
from forum.imaging.builder import code, encapsulated

# The attributes of an object, by DICOM keyword.
Values = dict[str, Any]

_ANGIOGRAM_SECONDS = [12, 15, 19, 25, 45, 120, 300, 600]
_ANATOMY = code("81745001", "SCT", "Eye")
_AS_JPEG = {
    "BitsAllocated": 8,
    "BitsStored": 8,
    "HighBit": 7,
    "PixelRepresentation": 0,
    "LossyImageCompression": "01",
    "LossyImageCompressionRatio": 10,
    "LossyImageCompressionMethod": "ISO_10918_1",
    "BurnedInAnnotation": "NO",
    "ImageType": ["ORIGINAL", "PRIMARY"],
    "AnatomicRegionSequence": _ANATOMY,
    "AcquisitionContextSequence": [],
    **dict.fromkeys(("EmmetropicMagnification", "IntraOcularPressure", "PupilDilated"), ""),
    "RefractiveStateSequence": [],
    "LightPathFilterTypeStackCodeSequence": [],
}
_SCANNER_OPTICS = {
    "IlluminationWaveLength": 870.0,
    "IlluminationPower": 1200.0,
    "IlluminationBandwidth": 50.0,
    "DepthSpatialResolution": 7.0,
    "MaximumDepthDistortion": 1.0,
    "AlongScanSpatialResolution": 14.0,
    "MaximumAlongScanDistortion": 1.0,
    "AcrossScanSpatialResolution": 14.0,
    "MaximumAcrossScanDistortion": 1.0,
}


def begun(visit: Values, class_number: str, modality: str, description: str) -> Values:
    """Return the attributes that every object starts with: the visit's, and those of a new series and instance.

    `class_number` is the end of the SOP Class UID, after the root that the storage classes share.
    """
    return visit | {
        "SOPClassUID": kinds.STORAGE_ROOT + class_number,
        "SOPInstanceUID": uids.generate(),
        "SeriesInstanceUID": uids.generate(),
        "Modality": modality,
        "SeriesDescription": description,
        "SeriesNumber": 1,
        "InstanceNumber": 1,
        "ContentDate": visit["StudyDate"],
        "ContentTime": visit["StudyTime"],
        "Manufacturer": "Synthetic",
        "ManufacturerModelName": "Demo",
        "DeviceSerialNumber": "0",
        "SoftwareVersions": "1",
    }


def _acquired(visit: Values, eye: Eye) -> Values:
    """Return the attributes that a photograph and a scan share: their JPEG encoding, the time and the eye."""
    return _AS_JPEG | {"AcquisitionDateTime": visit["StudyDate"] + visit["StudyTime"], "ImageLaterality": eye.side}


def photograph(visit: Values, eye: Eye, jpeg: bytes) -> Values:
    """Return an Ophthalmic Photography object that holds this JPEG."""
    return {
        **begun(visit, "77.1.5.1", "OP", "Colour fundus"),
        **_acquired(visit, eye),
        "SynchronizationFrameOfReferenceUID": "1.2.840.10008.15.1.1",
        "SynchronizationTrigger": "NO TRIGGER",
        "AcquisitionTimeSynchronized": "N",
        "PatientOrientation": ["L", "F"],
        "PatientEyeMovementCommanded": "",
        "HorizontalFieldOfView": 45.0,
        "AcquisitionDeviceTypeCodeSequence": code("409898007", "SCT", "Fundus Camera"),
        "IlluminationTypeCodeSequence": [],
        "ImagePathFilterTypeStackCodeSequence": [],
        "LensesCodeSequence": [],
        "DetectorType": "CCD",
        "SamplesPerPixel": 3,
        "PhotometricInterpretation": "YBR_FULL_422",
        "PlanarConfiguration": 0,
        "NumberOfFrames": 1,
        "FrameIncrementPointer": "FrameTime",
        "FrameTime": 0,
        "Rows": drawing.SIDE,
        "Columns": drawing.SIDE,
        "PixelSpacing": [drawing.FUNDUS_MM / drawing.SIDE] * 2,
        "PixelData": encapsulated([jpeg]),
    }


def angiogram(visit: Values, eye: Eye) -> list[Values]:
    """Return a series of Ophthalmic Photography objects that follow an injection of fluorescein for ten minutes."""
    injected = datetime.strptime(visit["StudyDate"] + visit["StudyTime"], "%Y%m%d%H%M%S") + timedelta(minutes=15)
    dose: Values = {"ContrastBolusVolume": 5}
    agent = {
        **code("350086004", "SCT", "Fluorescein")[0],
        **dose,
        "ContrastBolusAgentNumber": 1,
        "ContrastBolusAdministrationRouteSequence": code("47625008", "SCT", "Intravenous route"),
        "ContrastBolusIngredientCodeSequence": [],
        "ContrastBolusIngredientConcentration": 100,
        "ContrastAdministrationProfileSequence": [dose | {"ContrastBolusStartTime": f"{injected:%H%M%S}"}],
    }
    series = {
        "SeriesInstanceUID": uids.generate(),
        "SeriesDescription": "Fluorescein angiogram",
        "ImageType": ["ORIGINAL", "PRIMARY", "", "FA"],
        "ContrastBolusAgentSequence": [agent],
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "PresentationLUTShape": "IDENTITY",
    }
    objects = []
    for index, jpeg in enumerate(drawing.angiogram(eye, _ANGIOGRAM_SECONDS)):
        taken = injected + timedelta(seconds=_ANGIOGRAM_SECONDS[index])
        own = {"InstanceNumber": index + 1, "AcquisitionDateTime": f"{taken:%Y%m%d%H%M%S}"}
        frame = photograph(visit, eye, jpeg) | series | own
        del frame["PlanarConfiguration"]
        objects.append(frame)
    return objects


def _frame_groups(index: int, moment: str, fundus_reference: Values) -> Values:
    """Return one B-scan's functional groups, which say when it was taken and where it lies on the photograph."""
    pixels_per_mm = drawing.SIDE / drawing.FUNDUS_MM
    middle = drawing.SIDE / 2
    row = middle + drawing.scan_height(index) * pixels_per_mm
    half_width = drawing.SCAN_COLUMNS * drawing.SCAN_SPACING[1] * pixels_per_mm / 2
    times = {"FrameAcquisitionDateTime": moment, "FrameReferenceDateTime": moment, "FrameAcquisitionDuration": 20.0}
    place = {"StackID": "1", "InStackPositionNumber": index + 1, "DimensionIndexValues": index + 1}
    line = {
        "ReferenceCoordinates": [row, middle - half_width, row, middle + half_width],
        "OphthalmicImageOrientation": "LINEAR",
    }
    return {
        "FrameContentSequence": [times | place],
        "OphthalmicFrameLocationSequence": [fundus_reference | line],
        "PlanePositionSequence": [{"ImagePositionPatient": [-3.0, 0.0, -drawing.scan_height(index)]}],
    }


def scan(visit: Values, eye: Eye, fundus: Values) -> Values:
    """Return an Ophthalmic Tomography object with the eye's B-scans, located on the photograph `fundus`."""
    fundus_reference = {
        "ReferencedSOPClassUID": fundus["SOPClassUID"],
        "ReferencedSOPInstanceUID": fundus["SOPInstanceUID"],
        "PurposeOfReferenceCodeSequence": code("121311", "DCM", "Localizer"),
    }
    acquired = _acquired(visit, eye)
    organization = {"DimensionOrganizationUID": uids.generate()}
    dimension = {"DimensionIndexPointer": "InStackPositionNumber", "FunctionalGroupPointer": "FrameContentSequence"}
    shared = {
        "PixelMeasuresSequence": [{"PixelSpacing": drawing.SCAN_SPACING, "SliceThickness": 0.02}],
        "FrameAnatomySequence": [{"AnatomicRegionSequence": _ANATOMY, "FrameLaterality": eye.side}],
        "PlaneOrientationSequence": [{"ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}],
        "ReferencedImageSequence": [fundus_reference],
    }
    moment = acquired["AcquisitionDateTime"]
    frames = [_frame_groups(index, moment, fundus_reference) for index in range(drawing.SCAN_COUNT)]
    return {
        **begun(visit, "77.1.5.4", "OPT", "OCT macula"),
        **acquired,
        **_SCANNER_OPTICS,
        "AcquisitionDuration": 0.5,
        "AcquisitionNumber": 1,
        "ConcatenationFrameOffsetNumber": 0,
        "InConcatenationNumber": 1,
        "InConcatenationTotalNumber": 1,
        "FrameOfReferenceUID": uids.generate(),
        "PositionReferenceIndicator": "",
        "AxialLengthOfTheEye": "",
        "HorizontalFieldOfView": 20.0,
        "AcquisitionDeviceTypeCodeSequence": code("392012008", "SCT", "Optical Coherence Tomography Scanner"),
        "DetectorType": "INT",
        "DimensionOrganizationSequence": [organization],
        "DimensionIndexSequence": [organization | dimension],
        "SharedFunctionalGroupsSequence": [shared],
        "PerFrameFunctionalGroupsSequence": frames,
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "PresentationLUTShape": "IDENTITY",
        "NumberOfFrames": drawing.SCAN_COUNT,
        "Rows": drawing.SCAN_ROWS,
        "Columns": drawing.SCAN_COLUMNS,
        "PixelData": encapsulated(drawing.b_scans(eye)),
    }


def report(visit: Values, title: str, pdf: bytes) -> Values:
    """Return an Encapsulated PDF object that holds this PDF."""
    return begun(visit, "104.1", "DOC", "Report") | {
        "ConversionType": "WSD",
        "AcquisitionDateTime": visit["StudyDate"] + visit["StudyTime"],
        "ImageLaterality": "B",
        "BurnedInAnnotation": "YES",
        "DocumentTitle": title,
        "ConceptNameCodeSequence": [],
        "MIMETypeOfEncapsulatedDocument": "application/pdf",
        "EncapsulatedDocument": pdf,
        "EncapsulatedDocumentLength": len(pdf),
    }
