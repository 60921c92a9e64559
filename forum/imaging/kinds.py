"""What kind of document an instance is, as far as its class and syntax tell."""

from enum import StrEnum, auto

from forum.imaging import syntaxes

STORAGE_ROOT = "1.2.840.10008.5.1.4.1.1."
PDF_CLASS = STORAGE_ROOT + "104.1"
# What follows the root in the classes of structured reports, of which two stand outside the branch for reports.
_REPORT_BRANCH = "88."
_SPECTACLE_PRESCRIPTION = "78.6"
_MACULAR_GRID = "79.1"


class Kind(StrEnum):
    """The kinds of document that are shown in different ways."""

    PDF = auto()
    VIDEO = auto()
    REPORT = auto()
    # Images, and other objects that only their header tells apart from images.
    OTHER = auto()


def of(sop_class_uid: str, syntax: str) -> Kind:
    """Return the kind of an instance with this SOP class and transfer syntax."""
    if sop_class_uid == PDF_CLASS:
        return Kind.PDF
    if syntax in syntaxes.VIDEO:
        return Kind.VIDEO
    number = sop_class_uid.removeprefix(STORAGE_ROOT)
    if number.startswith(_REPORT_BRANCH) or number in (_SPECTACLE_PRESCRIPTION, _MACULAR_GRID):
        return Kind.REPORT
    return Kind.OTHER


# What a clinic calls each modality. These are also the ones that an import offers.
MODALITIES = {
    "OP": "Photograph",
    "OPT": "OCT",
    "OPV": "Visual field",
    "OPM": "Map",
    "OAM": "Biometry",
    "IOL": "Lens calculation",
    "KER": "Keratometry",
    "AR": "Autorefraction",
    "SRF": "Refraction",
    "LEN": "Lensometry",
    "VA": "Visual acuity",
    "US": "Ultrasound",
    "GM": "Microscopy",
    "XC": "External photograph",
    "DOC": "Document",
    "OT": "Other",
}
