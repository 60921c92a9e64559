"""Refraction, keratometry, acuity, axial length and lens calculations (PS3.3 C.8.25)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from forum.imaging import tags
from forum.imaging.dataset import numbers
from forum.measurements.readers.items import Item, Reading, readings

_LENS = {
    "sphere": ("D", "SpherePower"),
    "cylinder": ("D", "CylinderSequence CylinderPower"),
    "axis": ("deg", "CylinderSequence CylinderAxis"),
    "add_near": ("D", "AddNearSequence AddPower"),
    "add_intermediate": ("D", "AddIntermediateSequence AddPower"),
    "add_other": ("D", "AddOtherSequence AddPower"),
    "vertex_distance": ("mm", "VertexDistance"),
    "pupil_size": ("mm", "PupilSize"),
    "corneal_size": ("mm", "CornealSize"),
}
_KERATOMETRY = {
    f"{meridian.lower()}_{kind}": (unit, f"{meridian}KeratometricAxisSequence {keyword}")
    for meridian in ("Flat", "Steep")
    for kind, unit, keyword in (
        ("k", "D", "KeratometricPower"),
        ("radius", "mm", "RadiusOfCurvature"),
        ("axis", "deg", "KeratometricAxis"),
    )
}
_DISTANCES = {f"pupillary_distance_{name.lower()}": ("mm", f"{name}PupillaryDistance") for name in ("Distance", "Near")}
_CALCULATION = {
    "target_refraction": ("D", "TargetRefraction"),
    "iol_power_for_target": ("D", "IOLPowerForExactTargetRefraction"),
    "iol_power_for_emmetropia": ("D", "IOLPowerForExactEmmetropia"),
}
_CHOSEN_LENS = {"iol_power": ("D", "IOLPower"), "predicted_refraction": ("D", "PredictedRefractiveError")}
# CID 4233, by its present and its former codes.
_SEGMENTS = {
    **dict.fromkeys(("28726007", "T-AA200"), "corneal_thickness"),
    **dict.fromkeys(("31636006", "T-AA050"), "anterior_chamber_depth"),
    **dict.fromkeys(("26386000", "T-AA079"), "vitreous_depth"),
    "111778": "lens_thickness",
}
_ACUITY_TYPES = {
    **dict.fromkeys(("419775003", "F-04D54"), "Best corrected"),
    **dict.fromkeys(("420050001", "F-04D53"), "Uncorrected"),
    **dict.fromkeys(("419475002", "F-04D55"), "Pinhole"),
    "111685": "With autorefraction",
    "111686": "Habitual",
    "111687": "With prescription",
}


def _eyes(root: Item, pattern: str) -> Iterator[tuple[str, Item]]:
    return ((side[0], item) for side in ("Right", "Left") for item in root.all(pattern.format(side)))


def with_equivalent(found: list[Reading], has_cylinder: bool) -> list[Reading]:
    """A lens without a cylinder is a sphere. One whose cylinder has no power has no known equivalent."""
    by_kind = {reading.kind: reading for reading in found}
    if "sphere" not in by_kind or (has_cylinder and "cylinder" not in by_kind):
        return found
    value = by_kind["sphere"].value + (by_kind["cylinder"].value / 2 if has_cylinder else 0)
    return [*found, by_kind["sphere"]._replace(kind="spherical_equivalent", value=round(value, 6))]


def _lens(item: Item, eye: str, method: str) -> Iterator[Reading]:
    yield from with_equivalent(readings(item, _LENS, eye, method), has_cylinder=bool(item.all("CylinderSequence")))
    for direction in ("Horizontal", "Vertical"):
        base = item.at("PrismSequence").text(f"{direction}PrismBase").lower()
        if base in ("in", "out", "up", "down"):
            table = {f"prism_base_{base}": ("prism D", f"PrismSequence {direction}PrismPower")}
            yield from readings(item, table, eye, method)


def refraction(root: Item, pattern: str, method: str) -> Iterator[Reading]:
    unspecified = [("", item) for item in root.all("UnspecifiedLateralityLensSequence")]
    for eye, item in (*_eyes(root, pattern), *unspecified):
        yield from _lens(item, eye, method)
    yield from readings(root, _DISTANCES, "B", method)


def keratometry(root: Item) -> Iterator[Reading]:
    for eye, item in _eyes(root, "Keratometry{}EyeSequence"):
        yield from readings(item, _KERATOMETRY, eye, "Keratometry")


def log_mar(decimal: float) -> float:
    return round(-math.log10(decimal), 4) + 0.0


def acuity(root: Item) -> Iterator[Reading]:
    code, distance = root.code("VisualAcuityTypeCodeSequence"), root.text("ViewingDistanceType").lower()
    method = ", ".join(
        filter(None, (_ACUITY_TYPES.get(code.value) or code.meaning or "Correction not stated", distance))
    )
    both = [("B", item) for item in root.all("VisualAcuityBothEyesOpenSequence")]
    for eye, item in (*_eyes(root, "VisualAcuity{}EyeSequence"), *both):
        if (value := item.number("DecimalVisualAcuity")) is not None:
            yield Reading("visual_acuity", eye, value, "decimal", method)
            for letters in filter(None, numbers(item.dataset, tags.named("VisualAcuityModifiers"))[:2]):
                yield Reading("letters_missed" if letters < 0 else "letters_extra", eye, abs(letters), "", method)
            if value > 0:
                yield Reading("logmar", eye, log_mar(value), "logMAR", method)


def axial(root: Item) -> Iterator[Reading]:
    """Only what the device selected. Its single readings are not results."""
    length, segment_name = "OphthalmicAxialLength", "OphthalmicAxialLengthMeasurementsSegmentNameCodeSequence"
    ultrasound = root.code("OphthalmicUltrasoundMethodCodeSequence").meaning or "Ultrasound"
    for eye, item in _eyes(root, "OphthalmicAxialMeasurements{}EyeSequence"):
        for kind, method, path in (
            ("Optical", "Optical", f"SelectedTotal{length}Sequence {length}"),
            ("Ultrasound", ultrasound, length),
        ):
            for selected in item.all(f"{kind}Selected{length}Sequence"):
                yield from readings(selected, {"axial_length": ("mm", path)}, eye, method)
                for segment in selected.all(f"SelectedSegmental{length}Sequence"):
                    if name := _SEGMENTS.get(segment.code(segment_name).value):
                        yield from readings(segment, {name: ("mm", length)}, eye, method)


@dataclass(frozen=True)
class Calculation:
    """The device's own table for one eye, formula and lens."""

    eye: str
    item: Item

    @property
    def method(self) -> str:
        lens = f"{self.item.text('IOLManufacturer')} {self.item.text('ImplantName')}".strip()
        return ", ".join(filter(None, (self.item.code("IOLFormulaCodeSequence").meaning, lens))) or "Lens calculation"

    @property
    def powers(self) -> list[Item]:
        return self.item.all("IOLPowerSequence")


def calculations(root: Item) -> list[Calculation]:
    return [Calculation(*pair) for pair in _eyes(root, "IntraocularLensCalculations{}EyeSequence")]


def lens_calculations(root: Item) -> Iterator[Reading]:
    for one in calculations(root):
        yield from readings(one.item, _CALCULATION, one.eye, one.method)
        for power in one.powers:
            if power.text("PreSelectedForImplantation") == "YES":
                yield from readings(power, _CHOSEN_LENS, one.eye, one.method)
