"""Synthetic objects for the benchmarks: noise for pixels, under a header of an instrument's usual size."""

from pathlib import Path
from typing import Any

from pydicom import Dataset

from tests.support.objects import dataset, image, new_uid, save

PHOTOGRAPH_STUDY = "2.25.100"


def _code(value: str, meaning: str) -> list[Dataset]:
    return [dataset(CodeValue=value, CodingSchemeDesignator="SCT", CodeMeaning=meaning)]


def _study(patient: str, **values: Any) -> dict[str, Any]:
    """Return the header values that the objects of one new study share."""
    return {
        "PatientID": patient,
        "PatientName": f"Synthetic{patient}^Zoë",
        "StudyInstanceUID": new_uid(),
        "SeriesInstanceUID": new_uid(),
        "AccessionNumber": f"A{patient}",
        "StudyID": "1",
        "StudyDescription": "Retina",
        "SeriesDescription": "Macula",
        "ReferringPhysicianName": "Synthetic^Doctor",
        "InstitutionName": "Synthetic Eye Clinic",
        "ManufacturerModelName": "Camera",
        "SoftwareVersions": "1.0",
        "ContentDate": "20260105",
        "ContentTime": "101500",
        "AcquisitionDateTime": "20260105101500",
        "ImageLaterality": "R",
        "PixelSpacing": [0.01, 0.01],
        "BurnedInAnnotation": "NO",
        "LossyImageCompression": "00",
        "AnatomicRegionSequence": _code("81745001", "Eye"),
        "AcquisitionDeviceTypeCodeSequence": _code("409898007", "Fundus Camera"),
    } | values


def _frames(count: int) -> list[Dataset]:
    """Return the per-frame functional groups for this many frames."""
    return [
        dataset(
            FrameContentSequence=[dataset(FrameAcquisitionDateTime="20260105101500", InStackPositionNumber=index + 1)],
            PlanePositionSequence=[dataset(ImagePositionPatient=[0, index * 0.05, 0])],
        )
        for index in range(count)
    ]


def cube(patient: str, frames: int = 128, **values: Any) -> Dataset:
    """Return an OCT volume with frames of 512 kB each, so 64 MB by default."""
    return image(1024, 512, frames, PerFrameFunctionalGroupsSequence=_frames(frames), **_study(patient, **values))


def made(parent: Path) -> Path:
    """Write the benchmarks' files below `parent` unless they are there already, and return their folder."""
    folder = parent / "objects"
    if folder.exists():
        return folder
    for index in range(4):
        save(cube(f"C{index}"), folder / "cubes")
    study = _study("PH", StudyInstanceUID=PHOTOGRAPH_STUDY)
    for index in range(100):
        save(image(1024, 1024, InstanceNumber=index + 1, **study), folder / "photographs")
    for number in range(100):
        study = _study(f"S{number}")
        for index in range(10):
            small = image(84, 84, InstanceNumber=index + 1, **study)
            save(small, folder / "small").rename(folder / "small" / f"{number:03}.{index}.dcm")
    for device in range(20):
        for index in range(50):
            save(image(84, 84, **_study(f"D{device}-{index}")), folder / "devices" / str(device))
    return folder
