"""Adds to the metadata of a STOW request what a sender may leave out (PS3.18 10.5.2 and 10.5.2.1)."""

from typing import Any

from dicomweb.accept import OCTETS
from dicomweb.stow_pixels import BulkPart, Pixels
from forum.archive.secondary_capture import SECONDARY_CAPTURE
from forum.imaging import builder, frames, kinds, pictures, syntaxes, tags, uids
from forum.imaging.dataset import DataSet, ascii_text, numbers, raw
from forum.imaging.errors import Unreadable

_VIDEO_PHOTOGRAPH = kinds.STORAGE_ROOT + "77.1.4.1"
# Multi-frame Secondary Capture, by samples per pixel and bits allocated.
_MULTI_FRAME = {
    (1, 1): SECONDARY_CAPTURE + ".1",
    (1, 8): SECONDARY_CAPTURE + ".2",
    (1, 16): SECONDARY_CAPTURE + ".3",
    (3, 8): SECONDARY_CAPTURE + ".4",
}
# For these the pixels win over the metadata, since a wrong value would make them unreadable or hide a loss.
_DECIDED_BY_PIXELS = """SamplesPerPixel PhotometricInterpretation PlanarConfiguration Rows Columns BitsAllocated
    BitsStored HighBit PixelRepresentation NumberOfFrames LossyImageCompression"""
# Type 2 attributes, which must be there even if they are empty.
_REQUIRED_IN_ALL = """PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime ReferringPhysicianName
    StudyID AccessionNumber SeriesNumber InstanceNumber"""
_REQUIRED_IN_PDF = "Manufacturer ContentDate ContentTime AcquisitionDateTime DocumentTitle"
_PHOTOMETRIC = tags.named("PhotometricInterpretation")
_FRAMES = tags.named("NumberOfFrames")
_PALETTE = tags.named("RedPaletteColorLookupTableDescriptor")
_PHOTOGRAPH = kinds.STORAGE_ROOT + "77.1.4"
_EYES = {"OD": "R", "RIGHT": "R", "OS": "L", "LEFT": "L", "OU": "B", "BOTH": "B"}
# How many of a PDF's last bytes are searched for its end marker.
_PDF_TAIL = 64 * 1024
_DOCUMENT_LENGTH = tags.named("EncapsulatedDocumentLength")


def _has_value(dataset: DataSet, tag: int) -> bool:
    _, value = dataset.get(tag, ("", b""))
    return bool(value)


def _fill(dataset: DataSet, values: dict[str, Any]) -> None:
    """Set those attributes that are missing or empty."""
    for tag, element in builder.dataset(values).items():
        if not _has_value(dataset, tag):
            dataset[tag] = element


def _overrule(dataset: DataSet, values: dict[str, Any]) -> DataSet:
    """Set the attributes, and return the former values of those that had another."""
    correct = builder.dataset(values)
    replaced = {tag: dataset[tag] for tag in correct if raw(dataset, tag) not in (b"", raw(correct, tag))}
    dataset |= correct
    return replaced


def add_pixels(dataset: DataSet, pixels: Pixels) -> DataSet:
    """Put the pixels and their description into `dataset`. Return the stated attributes that they contradict."""
    described = dict(pixels.described)
    count = described.get("NumberOfFrames")
    if count and raw(dataset, _FRAMES) and frames.count_of(dataset) > count and pixels.syntax not in syntaxes.VIDEO:
        raise Unreadable(f"NumberOfFrames is {frames.count_of(dataset)}, but {count} came.")
    if count == 1 and _FRAMES not in dataset:
        del described["NumberOfFrames"]
    if "Rows" in described:
        kept = _stated_values_to_keep(dataset, pixels)
        described = {keyword: value for keyword, value in described.items() if keyword not in kept}
    decided = {keyword: described[keyword] for keyword in _DECIDED_BY_PIXELS.split() if keyword in described}
    replaced = _overrule(dataset, decided)
    _fill(dataset, described)
    dataset[tags.PIXEL_DATA] = pixels.element
    layout = frames.layout_of(dataset)
    if not layout.rows or not layout.columns:
        raise Unreadable("The metadata must state Rows and Columns for these pixels.")
    if pixels.syntax in syntaxes.VIDEO:
        _fill(dataset, {"SOPClassUID": _VIDEO_PHOTOGRAPH, "Modality": "XC"})
        return replaced
    _complete_layout(dataset, layout)
    if frames.count_of(dataset) > 1:
        _complete_pages(dataset, layout)
    else:
        _fill(dataset, {"SOPClassUID": SECONDARY_CAPTURE})
    return replaced


def _complete_layout(dataset: DataSet, layout: frames.Layout) -> None:
    """Fill in the pixel attributes that the archive would assume, since other readers assume nothing."""
    if not layout.bits_allocated:
        raise Unreadable("The metadata must state BitsAllocated for these pixels.")
    assumed = {
        "SamplesPerPixel": layout.samples_per_pixel,
        "PhotometricInterpretation": layout.photometric_interpretation,
        "PlanarConfiguration": 0 if layout.samples_per_pixel > 1 else None,
        "BitsStored": layout.bits_stored,
        "HighBit": layout.bits_stored - 1,
        "PixelRepresentation": 0,
    }
    _fill(dataset, assumed)


def _complete_pages(dataset: DataSet, layout: frames.Layout) -> None:
    """Make an image with several frames and no SOP class a multi-frame Secondary Capture, if one fits its pixels."""
    sop_class_uid = _MULTI_FRAME.get((layout.samples_per_pixel, layout.bits_allocated))
    if sop_class_uid and not ascii_text(dataset, tags.SOP_CLASS_UID):
        pages = list(range(1, frames.count_of(dataset) + 1))
        numbering = {"FrameIncrementPointer": "PageNumberVector", "PageNumberVector": pages}
        # Nobody has said that the pictures show no name, and this keeps them out of an anonymous export.
        _fill(dataset, numbering | {"SOPClassUID": sop_class_uid, "BurnedInAnnotation": "YES"})


def _stated_values_to_keep(dataset: DataSet, pixels: Pixels) -> set[str]:
    """Return the keywords whose stated value fits the pixels, and says more than the pixels can.

    If the stated Bits Stored is kept, also fill in a High Bit that goes with it.
    """
    stated = frames.layout_of(dataset)
    described = pixels.described
    photometric = ascii_text(dataset, _PHOTOMETRIC)
    kept = set()
    if described["SamplesPerPixel"] == 1:
        fitting = {"MONOCHROME1", "PALETTE COLOR"} if _PALETTE in dataset else {"MONOCHROME1"}
        # Only JPEG 2000 can say that values have a sign, and pictures of eight bits have none.
        if described["BitsAllocated"] > 8 and not described["PixelRepresentation"] and stated.pixel_representation:
            kept.add("PixelRepresentation")
    elif pixels.may_be_ybr_or_rgb:
        fitting = {"RGB", "YBR_FULL", "YBR_FULL_422"}
    elif described["PhotometricInterpretation"] == "YBR_FULL_422":
        fitting = {"YBR_FULL"}
    else:
        fitting = set()
    if photometric in fitting:
        kept.add("PhotometricInterpretation")
    # A stream may be written with more bits than its values use.
    if stated.bits_allocated == described["BitsAllocated"] and 8 < stated.bits_stored <= described["BitsStored"]:
        _fill(dataset, {"BitsStored": stated.bits_stored, "HighBit": stated.bits_stored - 1})
        kept |= {"BitsStored", "HighBit"}
    return kept


def add_document(dataset: DataSet, part: BulkPart) -> DataSet:
    """Put the document and its true length into `dataset`. Return the stated length if it was wrong."""
    is_pdf = pictures.format_of(part.head(1024)) == "PDF"
    if not part.data.length:
        raise Unreadable("The part with its document is empty.")
    claims_pdf = part.media_type == "application/pdf" or ascii_text(dataset, tags.SOP_CLASS_UID) == kinds.PDF_CLASS
    if claims_pdf and not is_pdf:
        raise Unreadable("Its document is not a PDF.")
    length = part.data.length
    tail = min(length, _PDF_TAIL)
    if is_pdf and b"%%EOF" not in part.data.source.read(part.data.offset + length - tail, tail):
        raise Unreadable("The end of its PDF is missing.")
    is_padded = length % 2 == 0 and part.data.source.read(part.data.offset + length - 1, 1) == b"\0"
    stated_length = numbers(dataset, _DOCUMENT_LENGTH)
    # It may have been taken from a DICOM file, with the byte that made its length even.
    if is_padded and stated_length == [length - 1]:
        length -= 1
    dataset[tags.DOCUMENT] = ("OB", part.data)
    media_type = "application/pdf" if is_pdf else (part.media_type or OCTETS)
    _fill(dataset, {"MIMETypeOfEncapsulatedDocument": media_type, "Modality": "DOC"})
    if is_pdf:
        empty_attributes = dict.fromkeys(_REQUIRED_IN_PDF.split(), "")
        _fill(dataset, empty_attributes | {"SOPClassUID": kinds.PDF_CLASS, "ConceptNameCodeSequence": []})
        # A report nearly always shows the patient's name, and this keeps it out of an anonymous export.
        _fill(dataset, {"BurnedInAnnotation": "YES"})
    return _overrule(dataset, {"EncapsulatedDocumentLength": length})


def spell_eye(dataset: DataSet) -> DataSet:
    """Replace a clinic's word for the eye, such as OD, with DICOM's letter. Return the attributes as they were."""
    letters = {}
    for keyword in ("Laterality", "ImageLaterality"):
        word = ascii_text(dataset, tags.named(keyword)).upper()
        if word in _EYES:
            letters[keyword] = _EYES[word]
    return _overrule(dataset, letters)


def complete(dataset: DataSet) -> None:
    """Add the attributes that a valid object needs, and refuse one that lacks its pixels or its document."""
    sop_class_uid = ascii_text(dataset, tags.SOP_CLASS_UID)
    name = uids.name(sop_class_uid)
    if "Image Storage" in name and not any(_has_value(dataset, tag) for tag in tags.PIXELS):
        raise Unreadable("The metadata has an image's SOP class, and no PixelData.")
    if name.startswith("Encapsulated") and not _has_value(dataset, tags.DOCUMENT):
        raise Unreadable("The metadata has a document's SOP class, and no document.")
    _fill(dataset, dict.fromkeys(_REQUIRED_IN_ALL.split(), ""))
    if sop_class_uid == SECONDARY_CAPTURE or sop_class_uid.startswith(f"{SECONDARY_CAPTURE}."):
        _fill(dataset, {"Modality": "OT", "ConversionType": "DI", "PatientOrientation": ""})
    elif sop_class_uid == _PHOTOGRAPH:
        _fill(dataset, {"Modality": "XC", "ImageType": ["ORIGINAL", "PRIMARY"], "AcquisitionContextSequence": []})
    elif sop_class_uid == kinds.PDF_CLASS:
        _fill(dataset, {"ConversionType": "WSD"})
