"""Reads coded numbers from the content tree of a structured report or a PDF (PS3.3 C.17.3; PS3.16 TID 2020, 2100)."""

import re
from collections.abc import Iterator
from itertools import groupby, islice

from forum.imaging import names, values
from forum.imaging.reports import Code
from forum.measurements.readers import optics
from forum.measurements.readers.items import Item, Reading

MAX_READINGS = 2000

_MAX_KIND_LENGTH = 100
_MAX_METHOD_LENGTH = 300
_MAX_UNIT_LENGTH = 32

_SECTORS = [f"{ring}_{side}" for ring in ("inner", "outer") for side in ("superior", "nasal", "inferior", "temporal")]
_SECTOR_CODES = ("57110-9", "57111-7", "57112-5", "57113-3", "57114-1", "57115-8", "57116-6", "57117-4")
# The kinds of measurement, by code. Any other code gets its kind from its meaning.
_KINDS = {
    "57108-3": "macular_center_point_thickness",
    "57109-1": "macular_center_subfield_thickness",
    **{code: f"macular_{sector}_thickness" for code, sector in zip(_SECTOR_CODES, _SECTORS, strict=True)},
    "57118-2": "macular_volume",
    "111925": "rnfl_thickness",
    "251795007": "sphere",
    "251797004": "cylinder",
    "251799001": "axis",
    "111672": "add_near",
}
# Most concepts have a present code and a former one.
_LATERALITY = {"272741003", "G-C171"}
_SITE = {"363698007", "G-C0E3"}
_METHODS = {"370129005", "G-C036", "111001"}
_SIDES = {
    **dict.fromkeys(("24028007", "G-A100", "18944008", "111688"), "R"),
    **dict.fromkeys(("7771000", "G-A101", "8966001", "111689"), "L"),
    **dict.fromkeys(("51440002", "G-A102"), "B"),
}
_OF_THE_EYE = {"81745001", "T-AA000", "18944008", "8966001", "111690", "111688", "111689", *_KINDS}
_EYE_WORDS = re.compile(r"rnfl|retin|macul|fove|cornea|optic (disc|nerve)|visual (acuity|field)|intraocular", re.I)
_TOPOGRAPHY = {"106233006", "G-A1F8"}
_LANGUAGE = "121049"
_UNITS = {"{logMAR}": "logMAR", "[diop]": "D", "1": "", "µm": "um", "μm": "um"}


def _concept(item: Item) -> str:
    """Return the code that says what a content item is about."""
    return item.code("ConceptNameCodeSequence").value


def _coded_value(item: Item) -> str:
    """Return the code that is a content item's value, or empty if its value is no code."""
    return item.code("ConceptCodeSequence").value


def is_ophthalmic(item: Item) -> bool:
    """Return whether an item, or any below it, has a code or a word that belongs to the eye."""
    concept = item.code("ConceptNameCodeSequence")
    value = item.code("ConceptCodeSequence")
    if concept.value in _OF_THE_EYE or value.value in _OF_THE_EYE:
        return True
    if _EYE_WORDS.search(concept.meaning + value.meaning):
        return True
    return any(map(is_ophthalmic, item.all("ContentSequence")))


def names_a_site(item: Item) -> bool:
    """Return whether an item, or any below it, states a finding site."""
    return _concept(item) in _SITE or any(map(names_a_site, item.all("ContentSequence")))


def _eye(item: Item, inherited: str) -> str:
    """Return the eye that an item states, or else the inherited one. If it contradicts itself, the eye is unknown.

    A laterality may modify the item itself, or its finding site. The code of either may also name a side.
    """
    children = item.all("ContentSequence")
    sites = [child for child in children if _concept(child) in _SITE]
    modifiers = list(children)
    for site in sites:
        modifiers += site.all("ContentSequence")
    sides = {_SIDES.get(_coded_value(modifier), "") for modifier in modifiers if _concept(modifier) in _LATERALITY}
    for code in (_concept(item), *map(_coded_value, sites)):
        if code in _SIDES:
            sides.add(_SIDES[code])
    if not sides:
        return inherited
    return sides.pop() if len(sides) == 1 else ""


def _qualifiers(item: Item) -> Iterator[str]:
    """Yield what sets an item's numbers apart from others of their kind, such as an algorithm or a sector."""
    for child in item.all("ContentSequence"):
        concept = _concept(child)
        value = child.code("ConceptCodeSequence")
        is_modifier = concept in _METHODS | _TOPOGRAPHY or child.text("RelationshipType") == "HAS CONCEPT MOD"
        if concept in _SITE:
            yield from _qualifiers(child)
        if is_modifier and concept not in {*_LATERALITY, _LANGUAGE} and value.value not in _OF_THE_EYE:
            yield value.meaning or value.value or child.text("TextValue")


def _walk(item: Item, eye: str, method: str, at: str = "") -> Iterator[Reading]:
    """Yield the numbers in an item and below it. Each item hands its eye, method and time down to its children."""
    eye = _eye(item, eye)
    method = ", ".join(filter(None, (method, *_qualifiers(item))))[:_MAX_METHOD_LENGTH]
    at = values.read_datetime(item.text("ObservationDateTime")) or at
    if item.text("ValueType") == "NUM":
        reading = _reading(item, eye, method)
        if reading:
            yield reading._replace(at=at)
    for child in item.all("ContentSequence"):
        yield from _walk(child, eye, method, at)


def _reading(item: Item, eye: str, method: str) -> Reading | None:
    """Return the reading of a numeric item, or None if it lacks a number or a code. Known thicknesses come in µm."""
    concept = item.code("ConceptNameCodeSequence")
    measured = item.at("MeasuredValueSequence")
    value = measured.number("NumericValue")
    if value is None or not concept.value:
        return None
    kind = _kind(concept)
    unit = measured.code("MeasurementUnitsCodeSequence").value[:_MAX_UNIT_LENGTH]
    if concept.value in _KINDS and kind.endswith("thickness") and unit == "mm":
        value = round(value * 1000, 3)
        unit = "um"
    return Reading(kind, eye, value, _UNITS.get(unit, unit), method)


def _kind(concept: Code) -> str:
    """Return our name for a code that we know, and for any other its meaning in snake case."""
    if concept.value in _KINDS:
        return _KINDS[concept.value]
    words = names.fold(concept.meaning)
    # A meaning in another script would leave too little to tell it from others.
    if not words or not words.isascii():
        words = f"{concept.scheme} {concept.value}"
    kind = "_".join(re.findall(r"[a-z0-9]+", words.lower()))
    return kind[:_MAX_KIND_LENGTH] or "unnamed"


def readings(root: Item) -> Iterator[Reading]:
    """Yield the numbers in a report, and a spherical equivalent for each refraction of a known eye."""
    # Devices segment differently, so each is a method of its own.
    device = f"{root.text('Manufacturer')} {root.text('ManufacturerModelName')}".strip() or "Report"
    # A report on both eyes does not say whose a number is.
    report_eye = "" if root.eye == "B" else root.eye
    all_readings = list(islice(_walk(root, report_eye, device), MAX_READINGS))
    for (eye, *_), group in groupby(all_readings, lambda reading: (reading.eye, reading.method, reading.at)):
        together = list(group)
        if eye:
            has_cylinder = any(reading.kind in ("cylinder", "axis") for reading in together)
            together = optics.with_equivalent(together, has_cylinder)
        yield from together
