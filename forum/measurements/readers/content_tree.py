"""Coded numbers in the content tree of a structured report or a PDF (PS3.3 C.17.3; PS3.16 TID 2020 and 2100)."""

import re
from collections.abc import Iterator
from itertools import groupby

from forum.imaging import names, values
from forum.measurements.readers import optics
from forum.measurements.readers.items import Item, Reading

MAX_READINGS = 2000

_SECTORS = [f"{ring}_{side}" for ring in ("inner", "outer") for side in ("superior", "nasal", "inferior", "temporal")]
_SECTOR_CODES = ("57110-9", "57111-7", "57112-5", "57113-3", "57114-1", "57115-8", "57116-6", "57117-4")
# Any other code gets its kind from its meaning.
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
_LATERALITY, _SITE = {"272741003", "G-C171"}, {"363698007", "G-C0E3"}
_METHODS = {"370129005", "G-C036", "111001"}
_SIDES = {
    **dict.fromkeys(("24028007", "G-A100", "18944008", "111688"), "R"),
    **dict.fromkeys(("7771000", "G-A101", "8966001", "111689"), "L"),
    **dict.fromkeys(("51440002", "G-A102"), "B"),
}
_OF_THE_EYE = {"81745001", "T-AA000", "18944008", "8966001", "111690", "111688", "111689", *_KINDS}
_EYE_WORDS = re.compile(r"rnfl|retin|macul|fove|cornea|optic (disc|nerve)|visual (acuity|field)|intraocular", re.I)
_TOPOGRAPHY, _LANGUAGE = {"106233006", "G-A1F8"}, "121049"
_UNITS = {"{logMAR}": "logMAR", "[diop]": "D", "1": "", "µm": "um", "μm": "um"}


def _concept(item: Item) -> str:
    return item.code("ConceptNameCodeSequence").value


def is_ophthalmic(item: Item) -> bool:
    is_named = {_concept(item), item.code("ConceptCodeSequence").value} & _OF_THE_EYE
    is_worded = _EYE_WORDS.search(
        item.code("ConceptNameCodeSequence").meaning + item.code("ConceptCodeSequence").meaning
    )
    return bool(is_named or is_worded) or any(map(is_ophthalmic, item.all("ContentSequence")))


def names_a_site(item: Item) -> bool:
    return _concept(item) in _SITE or any(map(names_a_site, item.all("ContentSequence")))


def _eye(item: Item, inherited: str) -> str:
    """A laterality may modify the item itself, or its finding site."""
    children = item.all("ContentSequence")
    sites = [child for child in children if _concept(child) in _SITE]
    modifiers = [
        one
        for one in (*children, *(one for site in sites for one in site.all("ContentSequence")))
        if _concept(one) in _LATERALITY
    ]
    sides = {_SIDES.get(one.code("ConceptCodeSequence").value, "") for one in modifiers}
    sides |= {
        _SIDES[code]
        for code in (_concept(item), *(one.code("ConceptCodeSequence").value for one in sites))
        if code in _SIDES
    }
    return inherited if not sides else sides.pop() if len(sides) == 1 else ""


def _qualifiers(item: Item) -> Iterator[str]:
    """What sets its numbers apart from others of their kind, such as an algorithm or a sector."""
    for child in item.all("ContentSequence"):
        concept, value = _concept(child), child.code("ConceptCodeSequence")
        is_modifier = concept in _METHODS | _TOPOGRAPHY or child.text("RelationshipType") == "HAS CONCEPT MOD"
        if concept in _SITE:
            yield from _qualifiers(child)
        if is_modifier and concept not in {*_LATERALITY, _LANGUAGE} and value.value not in _OF_THE_EYE:
            yield value.meaning or value.value or child.text("TextValue")


def _walk(item: Item, eye: str, method: str, at: str = "") -> Iterator[Reading]:
    eye, method = _eye(item, eye), ", ".join(filter(None, (method, *_qualifiers(item))))[:300]
    at = values.read_datetime(item.text("ObservationDateTime")) or at
    if item.text("ValueType") == "NUM" and (reading := _reading(item, eye, method)):
        yield reading._replace(at=at)
    for child in item.all("ContentSequence"):
        yield from _walk(child, eye, method, at)


def _reading(item: Item, eye: str, method: str) -> Reading | None:
    concept, measured = item.code("ConceptNameCodeSequence"), item.at("MeasuredValueSequence")
    # A meaning in another script would leave too little to tell it from others.
    words = (
        meaning
        if (meaning := names.fold(concept.meaning)).isascii() and meaning
        else f"{concept.scheme} {concept.value}"
    )
    kind = _KINDS.get(concept.value) or "_".join(re.findall(r"[a-z0-9]+", words.lower()))
    if (value := measured.number("NumericValue")) is None or not concept.value:
        return None
    unit = measured.code("MeasurementUnitsCodeSequence").value[:32]
    if concept.value in _KINDS and kind.endswith("thickness") and unit == "mm":
        value, unit = round(value * 1000, 3), "um"
    return Reading(kind[:100] or "unnamed", eye, value, _UNITS.get(unit, unit), method)


def readings(root: Item) -> Iterator[Reading]:
    # Devices segment differently, so each is a method of its own. A report on both eyes does not say whose a number is.
    device = f"{root.text('Manufacturer')} {root.text('ManufacturerModelName')}".strip() or "Report"
    found = [reading for reading, _ in zip(_walk(root, root.eye.strip("B"), device), range(MAX_READINGS), strict=False)]
    for (eye, *_), group in groupby(found, lambda reading: (reading.eye, reading.method, reading.at)):
        listed = list(group)
        yield from (
            optics.with_equivalent(listed, any(one.kind in ("cylinder", "axis") for one in listed)) if eye else listed
        )
