"""What kind of document an instance is, as far as its class and syntax tell."""

from enum import StrEnum, auto

from forum.imaging import syntaxes

STORAGE_ROOT = "1.2.840.10008.5.1.4.1.1."
PDF_CLASS = STORAGE_ROOT + "104.1"


class Kind(StrEnum):
    PDF = auto()
    VIDEO = auto()
    REPORT = auto()
    # Images, and whatever only its header can tell from one.
    OTHER = auto()


def of(sop_class_uid: str, syntax: str) -> Kind:
    if sop_class_uid == PDF_CLASS:
        return Kind.PDF
    if syntax in syntaxes.VIDEO:
        return Kind.VIDEO
    number = sop_class_uid.removeprefix(STORAGE_ROOT)
    return Kind.REPORT if number.startswith("88.") or number in ("78.6", "79.1") else Kind.OTHER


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
