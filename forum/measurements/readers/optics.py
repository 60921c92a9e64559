"""Reads refraction, keratometry, acuity, axial length and lens calculations (PS3.3 C.8.25)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from forum.imaging import tags
from forum.imaging.dataset import numbers
from forum.measurements.readers.items import Item, Reading, readings

# These tables give each kind's unit, and the path to its value.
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
    "flat_k": ("D", "FlatKeratometricAxisSequence KeratometricPower"),
    "flat_radius": ("mm", "FlatKeratometricAxisSequence RadiusOfCurvature"),
    "flat_axis": ("deg", "FlatKeratometricAxisSequence KeratometricAxis"),
    "steep_k": ("D", "SteepKeratometricAxisSequence KeratometricPower"),
    "steep_radius": ("mm", "SteepKeratometricAxisSequence RadiusOfCurvature"),
    "steep_axis": ("deg", "SteepKeratometricAxisSequence KeratometricAxis"),
}
_DISTANCES = {
    "pupillary_distance_distance": ("mm", "DistancePupillaryDistance"),
    "pupillary_distance_near": ("mm", "NearPupillaryDistance"),
}
_CALCULATION = {
    "target_refraction": ("D", "TargetRefraction"),
    "iol_power_for_target": ("D", "IOLPowerForExactTargetRefraction"),
    "iol_power_for_emmetropia": ("D", "IOLPowerForExactEmmetropia"),
}
_CHOSEN_LENS = {"iol_power": ("D", "IOLPower"), "predicted_refraction": ("D", "PredictedRefractiveError")}
# The segments of the eye (CID 4233), by their present and their former codes.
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


def _items_by_eye(root: Item, pattern: str) -> Iterator[tuple[str, Item]]:
    """Yield each item of the right eye's sequence and then of the left's, with R or L.

    `pattern` is the sequences' keyword, with `{}` in the place of Right or Left.
    """
    for eye, side in (("R", "Right"), ("L", "Left")):
        for item in root.all(pattern.format(side)):
            yield eye, item


def with_equivalent(found: list[Reading], has_cylinder: bool) -> list[Reading]:
    """Return the readings of one lens with its spherical equivalent added: the sphere plus half the cylinder.

    A lens without a cylinder is a sphere. One whose cylinder has no stated power has no known equivalent.
    """
    by_kind = {reading.kind: reading for reading in found}
    if "sphere" not in by_kind or (has_cylinder and "cylinder" not in by_kind):
        return found
    sphere = by_kind["sphere"]
    cylinder_power = by_kind["cylinder"].value if has_cylinder else 0
    equivalent = round(sphere.value + cylinder_power / 2, 6)
    return [*found, sphere._replace(kind="spherical_equivalent", value=equivalent)]


def _lens(item: Item, eye: str, method: str) -> Iterator[Reading]:
    """Yield the readings of one lens: its powers and sizes, its spherical equivalent and its prisms."""
    yield from with_equivalent(readings(item, _LENS, eye, method), has_cylinder=bool(item.all("CylinderSequence")))
    for direction in ("Horizontal", "Vertical"):
        base = item.at("PrismSequence").text(f"{direction}PrismBase").lower()
        if base in ("in", "out", "up", "down"):
            table = {f"prism_base_{base}": ("prism D", f"PrismSequence {direction}PrismPower")}
            yield from readings(item, table, eye, method)


def refraction(root: Item, pattern: str, method: str) -> Iterator[Reading]:
    """Yield the readings of each lens in a refraction or a lensometry, and the pupillary distances.

    `pattern` is the keyword of the eyes' sequences, with `{}` in the place of Right or Left.
    """
    unspecified = [("", item) for item in root.all("UnspecifiedLateralityLensSequence")]
    for eye, item in (*_items_by_eye(root, pattern), *unspecified):
        yield from _lens(item, eye, method)
    yield from readings(root, _DISTANCES, "B", method)


def keratometry(root: Item) -> Iterator[Reading]:
    """Yield the power, the radius and the axis of each eye's flat and steep meridian."""
    for eye, item in _items_by_eye(root, "Keratometry{}EyeSequence"):
        yield from readings(item, _KERATOMETRY, eye, "Keratometry")


def log_mar(decimal: float) -> float:
    """Convert a decimal acuity above zero to logMAR."""
    return round(-math.log10(decimal), 4) + 0.0  # Adding zero turns -0.0 into 0.0.


def acuity(root: Item) -> Iterator[Reading]:
    """Yield the visual acuity of each eye and of both, as a decimal and as logMAR, and any letters missed or extra."""
    method = _acuity_method(root)
    both = [("B", item) for item in root.all("VisualAcuityBothEyesOpenSequence")]
    for eye, item in (*_items_by_eye(root, "VisualAcuity{}EyeSequence"), *both):
        decimal = item.number("DecimalVisualAcuity")
        if decimal is None:
            continue
        yield Reading("visual_acuity", eye, decimal, "decimal", method)
        # The attribute has two values, and zero fills one that is not needed.
        for letters in numbers(item.dataset, tags.named("VisualAcuityModifiers"))[:2]:
            if letters:
                yield Reading("letters_missed" if letters < 0 else "letters_extra", eye, abs(letters), "", method)
        if decimal > 0:
            yield Reading("logmar", eye, log_mar(decimal), "logMAR", method)


def _acuity_method(root: Item) -> str:
    """Return the correction and the distance with which acuity was tested, such as "Pinhole, distance"."""
    code = root.code("VisualAcuityTypeCodeSequence")
    correction = _ACUITY_TYPES.get(code.value) or code.meaning or "Correction not stated"
    distance = root.text("ViewingDistanceType").lower()
    return f"{correction}, {distance}" if distance else correction


def axial(root: Item) -> Iterator[Reading]:
    """Yield each eye's axial length and the lengths of its segments, measured optically or by ultrasound.

    Only the values that the device selected are read. Its single readings are not results.
    """
    ultrasound = root.code("OphthalmicUltrasoundMethodCodeSequence").meaning or "Ultrasound"
    for eye, item in _items_by_eye(root, "OphthalmicAxialMeasurements{}EyeSequence"):
        for selected in item.all("OpticalSelectedOphthalmicAxialLengthSequence"):
            total_path = "SelectedTotalOphthalmicAxialLengthSequence OphthalmicAxialLength"
            yield from _lengths(selected, total_path, eye, "Optical")
        for selected in item.all("UltrasoundSelectedOphthalmicAxialLengthSequence"):
            yield from _lengths(selected, "OphthalmicAxialLength", eye, ultrasound)


def _lengths(selected: Item, total_path: str, eye: str, method: str) -> Iterator[Reading]:
    """Yield the axial length of one selected measurement, and the length of each segment that we know."""
    yield from readings(selected, {"axial_length": ("mm", total_path)}, eye, method)
    for segment in selected.all("SelectedSegmentalOphthalmicAxialLengthSequence"):
        kind = _SEGMENTS.get(segment.code("OphthalmicAxialLengthMeasurementsSegmentNameCodeSequence").value)
        if kind:
            yield from readings(segment, {kind: ("mm", "OphthalmicAxialLength")}, eye, method)


@dataclass(frozen=True)
class Calculation:
    """The device's own table of lens powers for one eye, formula and lens."""

    eye: str
    item: Item

    @property
    def method(self) -> str:
        """The formula and the lens, as far as they are stated."""
        lens = f"{self.item.text('IOLManufacturer')} {self.item.text('ImplantName')}".strip()
        formula = self.item.code("IOLFormulaCodeSequence").meaning
        return ", ".join(filter(None, (formula, lens))) or "Lens calculation"

    @property
    def powers(self) -> list[Item]:
        return self.item.all("IOLPowerSequence")


def calculations(root: Item) -> list[Calculation]:
    """Return the lens calculations in a header, the right eye's first."""
    return [Calculation(eye, item) for eye, item in _items_by_eye(root, "IntraocularLensCalculations{}EyeSequence")]


def lens_calculations(root: Item) -> Iterator[Reading]:
    """Yield each calculation's target and exact powers, and the lens that was chosen on the device."""
    for calculation in calculations(root):
        yield from readings(calculation.item, _CALCULATION, calculation.eye, calculation.method)
        for power in calculation.powers:
            if power.text("PreSelectedForImplantation") == "YES":
                yield from readings(power, _CHOSEN_LENS, calculation.eye, calculation.method)
