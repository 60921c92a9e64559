"""Tags that the code names. Attributes that are only indexed are named in the archive's table instead."""

from pydicom.datadict import keyword_dict, keyword_for_tag


def named(keyword: str) -> int:
    return keyword_dict[keyword]


def describe(tag: int) -> str:
    return keyword_for_tag(tag) or f"({tag >> 16:04X},{tag & 0xFFFF:04X})"


def is_private(tag: int) -> bool:
    return bool(tag & 0x10000)


def is_private_creator(tag: int) -> bool:
    return is_private(tag) and 0x10 <= tag & 0xFFFF <= 0xFF


def is_group_length(tag: int) -> bool:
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
# What an object is about, as opposed to what describes it.
CONTENT = (*PIXELS, DOCUMENT)
