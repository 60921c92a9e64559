"""Tags that the code names. Attributes that are only indexed are named in the archive's table instead."""

from pydicom.datadict import keyword_dict, keyword_for_tag


def named(keyword: str) -> int:
    """Return the tag for a DICOM keyword, such as `PatientID`."""
    return keyword_dict[keyword]


def describe(tag: int) -> str:
    """Return the tag's keyword or, if it has none, its number in the form `(0009,0010)`."""
    return keyword_for_tag(tag) or f"({tag >> 16:04X},{tag & 0xFFFF:04X})"


def is_private(tag: int) -> bool:
    """Return whether a vendor defines the tag, which an odd group number shows."""
    return bool(tag & 0x10000)


def is_private_creator(tag: int) -> bool:
    """Return whether the tag's value names the vendor that owns a block of private tags."""
    return is_private(tag) and 0x10 <= tag & 0xFFFF <= 0xFF


def is_group_length(tag: int) -> bool:
    """Return whether the tag is element 0 of its group, which holds the group's length in bytes."""
    return not tag & 0xFFFF


ITEM = named("Item")
ITEM_END = named("ItemDelimitationItem")
SEQUENCE_END = named("SequenceDelimitationItem")
TRAILING_PADDING = named("DataSetTrailingPadding")

SPECIFIC_CHARACTER_SET = named("SpecificCharacterSet")
SOP_CLASS_UID = named("SOPClassUID")
SOP_INSTANCE_UID = named("SOPInstanceUID")
STUDY_INSTANCE_UID = named("StudyInstanceUID")
SERIES_INSTANCE_UID = named("SeriesInstanceUID")
PATIENT_ID = named("PatientID")
ISSUER_OF_PATIENT_ID = named("IssuerOfPatientID")
REFERENCED_SOP_CLASS_UID = named("ReferencedSOPClassUID")
REFERENCED_SOP_INSTANCE_UID = named("ReferencedSOPInstanceUID")
QUERY_RETRIEVE_LEVEL = named("QueryRetrieveLevel")

PIXEL_DATA = named("PixelData")
PIXEL_REPRESENTATION = named("PixelRepresentation")
PIXELS = (PIXEL_DATA, named("FloatPixelData"), named("DoubleFloatPixelData"))
DOCUMENT = named("EncapsulatedDocument")
# The pixels or the document, as opposed to the attributes that describe them.
CONTENT = (*PIXELS, DOCUMENT)
