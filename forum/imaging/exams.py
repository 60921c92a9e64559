"""Works out what kind of exam a header describes, and whether two exams can be compared.

Instruments often code the anatomy only as "Eye" or "Retina", and name the real subject in a description. So codes
count first, and then the words of descriptions and protocols.
"""

import re
from dataclasses import dataclass

from forum.imaging import charsets, geometry, kinds, reports, tags
from forum.imaging.dataset import DataSet, ascii_text, functional_group, items, numbers, unsigned_short

PHOTOGRAPH = "photograph"
ANTERIOR = "anterior segment"
MACULA = "macula"
DISC = "disc"
FLUORESCEIN = "fluorescein"
INDOCYANINE = "indocyanine green"

_CAMERA_CLASSES = [kinds.STORAGE_ROOT + end for end in ("77.1.5.1", "77.1.5.2", "77.1.5.5", "77.1.5.6", "77.1.4")]
_CAPTURE_CLASSES = [kinds.STORAGE_ROOT + end for end in ("7", "7.2", "7.3", "7.4")]
# A Secondary Capture with another modality is the screen or the printout of some other instrument.
_CAMERA_MODALITIES = ("OP", "XC", "OT", "SC", "")
_COLOUR = "colour"
_INFRARED = "infrared"
_CUBE = "cube"
_LINES = "lines"
_RASTER = "raster"
# A raster of up to this many B-scans is a few sharp lines, and no volume.
_MOST_LINES = 9
# Scans of an unstated region are alike only if neither is more than this many times as wide or deep as the other.
_SIZE_TOLERANCE = 1.25
# The same for scans that state one region, which leaves a 3 mm and a 12 mm scan of the macula apart.
_SIZE_TOLERANCE_IN_A_REGION = 2
# A scan that names no pattern is no volume beside one with this many times its B-scans.
_VOLUME_FACTOR = 4
# In degrees. A field that names no pattern and is no wider than this is a central one.
_CENTRAL_EXTENT = 20
# Where a word begins inside a name such as "OpticDiscCube200x200" or "ONHCube".
_INNER_WORD = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})|(?<=[a-z]{3})(?=\d)")

# Each table has a pattern for each value. Patterns match whole words in lower case, and codes: those of SNOMED CT,
# their older forms, and DICOM's own. They come from PS3.16, CID 4209 and CID 4207 for regions.
# Of the words for the front of the eye, these name an exam and never a diagnosis.
_ANTERIOR_EXAMS = r"anterior segment|ant seg\w*|as ?oct|pachy\w*|gonio\w*|slit ?lamp|spaltlampe\w*|vorderabschnitt\w*"
_REGIONS = {
    ANTERIOR: rf"{_ANTERIOR_EXAMS}|anterior(?! isch| uve)|cornea\w*|(?<!wide )(?<!field )angle(?! glauc| closure)|iris"
    r"|external(?! fix)|eyelid|lids?|conjunctiva\w*|sclera|vorder\w*|hornhaut|kammerwinkel"
    r"|31636006|28726007|41296002|78076003|29534007|29445007|18619003|80243003|62736007|38934000|397247004|409903006"
    r"|t aa(050|200|500|700|400|860|110|810|820|830)|a 2b201|r 1021b",
    DISC: r"dis[ck]|onh|optic nerve|nerve fib\w*|sehnerv\w*|(cp|p)?rnfl|(peri)?papill\w*|81016008|t aa630|111901",
    MACULA: r"ma[ck]ul\w*|fovea\w*|posterior pole|p ?pole|gcc|ganglion|67046006|82859000|t aa62[01]|111900",
}
# PS3.3 C.8.17.2.1.4, and CID 4200. The first that fits counts.
_LIGHTS = {
    INDOCYANINE: r"icga?|ic green|verdye|indocyanin\w*|7292004|c b0156",
    "autofluorescence": r"[fb]?af|faf(green|blue)|\w*auto ?fluor\w*",
    FLUORESCEIN: r"(f|iv)?fa|fag|fla|fluo|na ?fl|fluores[cz](ein|ite|enzangio)\w*|350086004|c b02cc",
    "red-free": r"red ?free|rf|rotfrei|blue reflect\w*",
    _INFRARED: r"n?ir|infra ?red",
    _COLOUR: r"colou?r",
}
# CID 4204.
_FILTERS = {"red-free": r"445465004", _INFRARED: r"445169002"}
_WIDE_FIELD = r"optos|optomap|uwf|ultra ?wide\w*"
_ANGIOGRAPHY = r"angio\w*|octa"
# CID 4272. The first that fits counts.
_SCAN_PATTERNS = {
    "radial": r"radial|star|128282|128287",
    "circle": r"circ(le|ular)|ring|128284|128285",
    "cross": r"cross|128283",
    _CUBE: r"cube|volume|3d|128279",
    _LINES: r"\d*lines?|128281",
    _RASTER: r"raster|128280",
}
# CID 4250. A 24-2 is the inner part of a 30-2, so the two are compared with each other.
_FIELD_PATTERNS = {
    "10-2": r"10 2|111801",
    "24-2": r"24 2c?|30 2|111800|111802",
    "60-4": r"60 4|111803",
    "esterman": r"esterman\w*",
}
_PAPERWORK = r"report|printout|letter|referral|consent|visual field|hfa|oct|biometry|topography"


@dataclass(frozen=True, slots=True)
class Exam:
    """What a header states about its exam. An empty value means that it does not say."""

    # `PHOTOGRAPH`, or else the SOP class and the modality.
    family: str
    region: str = ""
    # A photograph's dye or light, unless that is white. For OCT, whether it shows flow, and in which slab.
    technique: str = ""
    pattern: str = ""
    is_wide_field: bool = False
    is_scan: bool = False
    frame_count: int = 1
    runs_sideways: bool = True
    # A B-scan's width and depth in millimetres.
    size: tuple[float, ...] = ()
    # The title of a PDF, without its numbers.
    title: str = ""
    # Details that only decide between several exams that are all alike.
    details: tuple[str, ...] = ()

    @property
    def is_angiogram(self) -> bool:
        return self.technique in (FLUORESCEIN, INDOCYANINE)

    def is_like(self, other: "Exam") -> bool:
        """Return whether the two show the same thing in the same way, as far as their headers tell."""
        if (self.family, self.technique) != (other.family, other.technique):
            return False
        if self.pattern and other.pattern and self.pattern != other.pattern:
            return False
        if self.is_wide_field != other.is_wide_field:
            return False
        if self.is_scan and not self._is_laid_out_like(other):
            return False
        if self.region and other.region:
            return self.region == other.region and _are_near(self.size, other.size, _SIZE_TOLERANCE_IN_A_REGION)
        stated_region = self.region or other.region
        if self.is_scan:
            return stated_region in ("", MACULA) and _are_near(self.size, other.size, _SIZE_TOLERANCE)
        return stated_region != ANTERIOR and self.title == other.title

    def _is_laid_out_like(self, other: "Exam") -> bool:
        """Return whether two scans are both a single B-scan, a few lines or a volume, and lines run the same way."""
        fewer, more = sorted((self.frame_count, other.frame_count))
        are_lines = more == 1 or _LINES in (self.pattern, other.pattern)
        if are_lines and self.runs_sideways != other.runs_sideways:
            return False
        if fewer == 1:
            return more == 1
        is_pattern_known = bool(self.pattern and other.pattern)
        return is_pattern_known or fewer > _MOST_LINES or more < fewer * _VOLUME_FACTOR

    def likeness(self, other: "Exam") -> int:
        """Return how many details the two share."""
        return sum(mine == theirs for mine, theirs in zip(self.details, other.details, strict=True))


def classes_like(sop_class_uid: str) -> list[str]:
    """Return the SOP classes in which an exam like one of this class may be stored."""
    pictures = _CAMERA_CLASSES + _CAPTURE_CLASSES
    return pictures if sop_class_uid in pictures else [sop_class_uid]


def of(header: DataSet) -> Exam:
    """Return the exam that a header describes."""
    sop_class_uid = ascii_text(header, tags.SOP_CLASS_UID)
    modality = ascii_text(header, tags.named("Modality"))
    names = _texts(header, "SeriesDescription", "ProtocolName", "DocumentTitle", "ImageType", "BodyPartExamined")
    names += _texts(header, "AcquisitionProtocolName")
    names += _codes(header, "PerformedProtocolCodeSequence") + _codes(header, "SeriesDescriptionCodeSequence")
    position = _codes(header, "RelativeImagePositionCodeSequence")
    details = (sop_class_uid, position, names, _texts(header, "ImageType"), _texts(header, "ManufacturerModelName"))
    region = _region(header, names)
    is_capture = sop_class_uid in _CAPTURE_CLASSES
    is_captured_photograph = is_capture and modality in _CAMERA_MODALITIES
    if is_captured_photograph and modality != "OP" and _mentions(names, _PAPERWORK):
        return Exam(f"capture {modality}", region, title=_without_numbers(names), details=details)
    if is_captured_photograph or sop_class_uid in _CAMERA_CLASSES:
        return _photograph(header, modality, region, names, details)
    family = f"{'capture' if is_capture else sop_class_uid} {modality}"
    if sop_class_uid == kinds.PDF_CLASS:
        title = _without_numbers(_texts(header, "DocumentTitle"))
        technique = "flow" if _mentions(names, _ANGIOGRAPHY) else ""
        return Exam(family, region, technique, _first_in(_FIELD_PATTERNS, names), title=title, details=details)
    if modality == "OPV":
        extent = max(numbers(header, tags.named("VisualFieldHorizontalExtent")), default=0)
        pattern = _first_in(_FIELD_PATTERNS, names) or ("10-2" if 0 < extent <= _CENTRAL_EXTENT else "")
        return Exam(family, pattern=pattern, details=details)
    if modality.startswith("OPT"):
        return _scan(header, family, region, names, details)
    return Exam(family, region, _codes(header, "OphthalmicThicknessMapTypeCodeSequence"), details=details)


def dye_in(agent: DataSet) -> str:
    """Return the dye that an item of Contrast/Bolus Agent Sequence names, or an empty string."""
    return _first_in(_LIGHTS, _texts(agent, "CodeValue", "CodeMeaning"))


def _photograph(header: DataSet, modality: str, region: str, names: str, details: tuple[str, ...]) -> Exam:
    """Return the exam of a photograph. One from a link station often says what it is only in the station's name."""
    device = _texts(header, "StationName", "Manufacturer", "ManufacturerModelName")
    if not region and not _mentions(names + device, r"fundus|retina\w*"):
        is_anterior = modality == "XC" or _mentions(device + _purpose(header), _ANTERIOR_EXAMS)
        region = ANTERIOR if is_anterior else ""
    is_wide_field = geometry.is_wide_field(header) or _mentions(names + device, _WIDE_FIELD)
    return Exam(PHOTOGRAPH, region, _light(header, names), is_wide_field=is_wide_field, details=details)


def _purpose(header: DataSet) -> str:
    """Return the words of the order and the study. They may be about another exam of that day, or be a diagnosis."""
    words = _texts(header, "PerformedProcedureStepDescription", "StudyDescription")
    for request in items(header, tags.named("RequestAttributesSequence"))[:10]:
        words += _texts(request, "ScheduledProcedureStepDescription", "RequestedProcedureDescription")
    return words + _codes(header, "ProcedureCodeSequence")


def _scan(header: DataSet, family: str, region: str, names: str, details: tuple[str, ...]) -> Exam:
    """Return the exam of an OCT scan, or of an image that was derived from one."""
    frame_count = max(numbers(header, tags.named("NumberOfFrames")), default=1)
    pattern = _first_in(_SCAN_PATTERNS, _codes(header, "ScanPatternTypeCodeSequence"))
    pattern = pattern or _first_in(_SCAN_PATTERNS, names)
    if pattern == _RASTER:
        pattern = _LINES if frame_count <= _MOST_LINES else _CUBE
    slab = reports.code(header, "OphthalmicImageTypeCodeSequence", charsets.of(header)).value
    spacing = geometry.spacing(header, 0)
    columns, rows = geometry.pixel_counts(header)
    region = region or _region_in(_texts(header, "ImageComments"))
    return Exam(
        family,
        region or _region_in(_purpose(header), _REGIONS | {ANTERIOR: _ANTERIOR_EXAMS}),
        technique=slab or ("flow" if _mentions(names, _ANGIOGRAPHY) else ""),
        pattern=pattern,
        is_scan=True,
        frame_count=int(frame_count),
        runs_sideways=geometry.runs_sideways(header),
        size=(columns * spacing[0], rows * spacing[1]) if spacing else (),
        details=details,
    )


def _region(header: DataSet, names: str) -> str:
    """Return the part of the eye that the codes state, or else the names."""
    coded = _codes(header, "RelativeImagePositionCodeSequence") + _codes(header, "AcquisitionDeviceTypeCodeSequence")
    for item in (header, *functional_group(header, 0, tags.named("FrameAnatomySequence"))):
        coded += _codes(item, "AnatomicRegionSequence") + _codes(item, "PrimaryAnatomicStructureSequence")
        for anatomy in items(item, tags.named("AnatomicRegionSequence"))[:1]:
            coded += _codes(anatomy, "AnatomicRegionModifierSequence")
    # Some instruments send the same code for the back of the eye, whichever lens is on.
    if _mentions(names, _REGIONS[ANTERIOR]):
        return ANTERIOR
    return _region_in(coded) or _region_in(names)


def _region_in(words: str, table: dict[str, str] = _REGIONS) -> str:
    """Return the region that the words name. Several make a region of their own, such as "disc and macula"."""
    return " and ".join(region for region, pattern in table.items() if _mentions(words, pattern))


def _light(header: DataSet, names: str) -> str:
    """Return a photograph's dye or light, or an empty string for white light and for one that is not stated."""
    # One series of an angiogram may also hold its colour and red-free pictures. Only Image Type tells them apart.
    image_type = _texts(header, "ImageType")
    light = _first_in(_LIGHTS | {"red": "red", "green": "green", "blue": "blue"}, image_type)
    if not light:
        agents = _codes(header, "ContrastBolusAgentSequence") + _texts(header, "ContrastBolusAgent")
        dyes = [dye for dye in (FLUORESCEIN, INDOCYANINE) if _mentions(agents, _LIGHTS[dye])]
        light = dyes[0] if len(dyes) == 1 else _first_in(_LIGHTS, names)
    has_agent = bool(items(header, tags.named("ContrastBolusAgentSequence")))
    was_injected = has_agent or bool(ascii_text(header, tags.named("ContrastBolusStartTime")))
    if not light and (was_injected or _mentions(names, _ANGIOGRAPHY)):
        return FLUORESCEIN
    is_grey = unsigned_short(header, tags.named("SamplesPerPixel")) == 1
    light = light or _first_in(_FILTERS, _codes(header, "LightPathFilterTypeStackCodeSequence"))
    if not light and is_grey:
        # An angiogram's study also holds its colour pictures, so these words count only for a grey one.
        dyes_only = {dye: _LIGHTS[dye] for dye in (INDOCYANINE, FLUORESCEIN)}
        light = _first_in(dyes_only, _texts(header, "ImageComments")) or _first_in(dyes_only, _purpose(header))
    is_laser = _mentions(_codes(header, "AcquisitionDeviceTypeCodeSequence") + names, r"392001008|a 00e8a|l?slo|lso")
    if not light and is_laser and is_grey:
        return _INFRARED
    return "" if light == _COLOUR else light


def _are_near(size: tuple[float, ...], other_size: tuple[float, ...], tolerance: float) -> bool:
    return all(max(pair) <= min(pair) * tolerance for pair in zip(size, other_size, strict=False))


def _texts(item: DataSet, *keywords: str) -> str:
    """Return the attributes' values as words in lower case. Each value ends in a bar, so that no phrase spans two."""
    charset = charsets.of(item)
    texts = (charsets.text(item, tags.named(keyword), charset)[:256] for keyword in keywords)
    return "".join(" ".join(re.findall(r"[^\W_]+", _INNER_WORD.sub(" ", text).lower())) + " | " for text in texts)


def _codes(item: DataSet, sequence: str) -> str:
    """Return the values and meanings of a sequence's codes, as `_texts` does."""
    return "".join(_texts(code, "CodeValue", "CodeMeaning") for code in items(item, tags.named(sequence))[:10])


def _without_numbers(words: str) -> str:
    return " ".join(re.findall(r"[^\W\d]+", words))


def _mentions(words: str, pattern: str) -> bool:
    return bool(re.search(rf"\b(?:{pattern})\b", words))


def _first_in(table: dict[str, str], words: str) -> str:
    """Return the first value of the table whose pattern is among the words, or an empty string."""
    return next((value for value, pattern in table.items() if _mentions(words, pattern)), "")
