"""Formats numbers as an eye clinic writes them."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from forum.measurements import typed
from forum.measurements.readers import optics
from forum.measurements.readers.items import Item, Reading

_LABELS = {
    "mean_deviation": "MD",
    "pattern_standard_deviation": "PSD",
    "visual_field_index": "VFI",
    "logmar": "Visual acuity",
    "intraocular_pressure": "Pressure",
    "add_near": "Near add",
    "add_intermediate": "Intermediate add",
    "add_other": "Other add",
    "pupillary_distance_distance": "Pupillary distance, far",
    "pupillary_distance_near": "Pupillary distance, near",
    "iol_power": "Chosen IOL power",
}
# Kinds that begin like this are written with a plus sign when they are positive.
_SIGNED = (
    "sphere",
    "cylinder",
    "spherical_equivalent",
    "mean_deviation",
    "logmar",
    "add_",
    "iol_",
    "target_",
    "predicted_",
)
_TWO_PLACES = ("D", "mm", "dB", "logMAR", "prism D")
_UNITS = {"um": " µm", "mm3": " mm³", "mm2": " mm²", "deg": "°", "%": "%", "prism D": " Δ", "": ""}
# The Snellen denominators, in feet and in metres, of the chart lines whose decimal acuity is a rounded value.
_SNELLEN = {
    0.063: (320, 95),
    0.032: (630, 190),
    0.32: (63, 19),
    0.33: (60, 18),
    0.63: (32, 9.5),
    0.67: (30, 9),
    0.16: (125, 38),
    1.6: (12.5, 3.8),
}
# The parts of a keratometry's meridian, in the order in which they are written.
_MERIDIAN_FORMATS = {"k": "{:.2f} D", "axis": "@ {:.0f}°", "radius": "({:.2f} mm)"}
# What is shown above a lens table: each label, with the unit and the path of its value.
_LENS_FACTS = {
    "Target": ("D", "TargetRefraction"),
    "Axial length": ("mm", "OphthalmicAxialLengthSequence OphthalmicAxialLength"),
    "K flat": ("D", "FlatKeratometricAxisSequence KeratometricPower"),
    "K steep": ("D", "SteepKeratometricAxisSequence KeratometricPower"),
    "Chamber depth": ("mm", "AnteriorChamberDepthSequence AnteriorChamberDepth"),
    "For emmetropia": ("D", "IOLPowerForExactEmmetropia"),
}
_MAX_LENS_POWERS = 200


class Line(NamedTuple):
    """A formatted value with its label."""

    label: str
    text: str


def label(kind: str) -> str:
    """Return what pages call a kind of measurement, such as "MD" for `mean_deviation`."""
    words = kind.replace("_", " ").capitalize().replace("center", "centre")
    return _LABELS.get(kind) or words.replace("Rnfl", "RNFL").replace("Iol ", "IOL ")


def number(value: float, places: int = 2, signed: bool = False) -> str:
    """Format a number with a true minus sign. If it is `signed`, a positive one gets a plus sign, and zero none."""
    rounded = round(value, places) + 0.0  # Adding zero turns -0.0 into 0.0.
    sign = "+" if signed and rounded else ""
    return f"{rounded:{sign}.{places}f}".replace("-", "−")


def unit(code: str) -> str:
    """Return a unit as it follows a number, with the space before it if it takes one."""
    return _UNITS.get(code, f" {code}")


def in_shown_unit(kind: str, value: float, code: str) -> tuple[float, str]:
    """Return a value and its unit's code as pages show them. Corneal thickness is stored in mm, and shown in µm."""
    if kind == typed.THICKNESS and code == "mm":
        return round(value * 1000), "um"
    return value, code


def quantity(kind: str, value: float, code: str) -> str:
    """Format a value with its unit. `code` is the unit as it is stored."""
    if kind == typed.ACUITY and code in typed.OFF_CHART:
        return typed.OFF_CHART[code]
    value, code = in_shown_unit(kind, value, code)
    if code in _TWO_PLACES:
        return number(value, signed=kind.startswith(_SIGNED)) + unit(code)
    return f"{value:.5g}".replace("-", "−") + unit(code)


def refraction(sphere: float, cylinder: float | None, axis: float | None) -> str:
    """Format a refraction as sphere, cylinder and axis. Without a cylinder, it reads like "+1.25 DS"."""
    if not cylinder:
        return f"{number(sphere, signed=True)} DS"
    return f"{number(sphere, signed=True)} {_cylinder(cylinder, axis)}"


def _cylinder(power: float, axis: float | None) -> str:
    """Format a cylinder's power, followed by its axis if that is known."""
    text = number(power, signed=True)
    return text if axis is None else f"{text} × {axis:.0f}"


def acuity(decimal: float) -> str:
    """Format a decimal acuity in all four notations, as in "0.50 · 20/40 · 6/12 · logMAR +0.30"."""
    if decimal <= 0:
        return number(decimal)
    feet, metres = _snellen_denominators(decimal)
    shown = number(decimal, 2 if decimal >= 0.05 else 3)
    return f"{shown} · 20/{feet:g} · 6/{metres:g} · logMAR {number(optics.log_mar(decimal), signed=True)}"


def _snellen_denominators(decimal: float) -> tuple[float, float]:
    """Return the denominators of a decimal acuity's Snellen fractions, for 20 feet and for 6 metres."""
    chart_line = round(decimal, 3 if decimal < 0.1 else 2)
    if chart_line in _SNELLEN:
        return _SNELLEN[chart_line]
    metre_places = 1 if decimal > 0.5 else 0
    return round(20 / decimal), round(6 / decimal, metre_places)


def lines(readings: Iterable[Reading]) -> Iterator[Line]:
    """Yield the lines that show the readings of one eye, by one method, in one instance.

    The parts of a refraction, an acuity or a meridian share a line. Every other reading has its own.
    """
    listed = list(readings)
    values = {reading.kind: reading.value for reading in listed}
    shown_kinds: set[str] = set()
    # A sphere without an equivalent had a cylinder of unknown power, which "DS" would deny.
    if "sphere" in values and values.keys() & {"cylinder", "spherical_equivalent"}:
        shown_kinds |= {"sphere", "cylinder", "axis"}
        yield Line("Refraction", refraction(values["sphere"], values.get("cylinder"), values.get("axis")))
    if any(reading.kind == "visual_acuity" and reading.unit == "decimal" for reading in listed):
        shown_kinds |= {"logmar", "visual_acuity", "letters_missed", "letters_extra"}
        yield Line("Visual acuity", _acuity_with_letters(values))
    for meridian in ("flat", "steep"):
        parts = []
        for part, form in _MERIDIAN_FORMATS.items():
            kind = f"{meridian}_{part}"
            if kind in values:
                shown_kinds.add(kind)
                parts.append(form.format(values[kind]))
        if parts:
            yield Line(f"K {meridian}", " ".join(parts))
    for reading in listed:
        if reading.kind not in shown_kinds:
            yield Line(label(reading.kind), quantity(reading.kind, reading.value, reading.unit))


def _acuity_with_letters(values: dict[str, float]) -> str:
    """Format the acuity among these values by kind, followed by any letters that were missed or read beyond it."""
    letters = ""
    for sign, kind in (("−", "letters_missed"), ("+", "letters_extra")):
        if kind in values:
            letters += f" {sign}{values[kind]:.0f}"
    text = acuity(values["visual_acuity"])
    return f"{text} · letters{letters}" if letters else text


def _toric_power(item: Item, path: str, toric_sequence: str) -> str:
    """Format the power at `path`, followed by the cylinder in `toric_sequence` if there is one."""
    power = item.number(path)
    cylinder = item.number(f"{toric_sequence} CylinderPower")
    axis = item.number(f"{toric_sequence} CylinderAxis")
    text = "" if power is None else number(power, signed=True)
    if cylinder is None:
        return text
    return f"{text}, cyl {_cylinder(cylinder, axis)}"


def _lens_facts(item: Item) -> list[Line]:
    """Return what a lens calculation was based on, and the lens constants that it used."""
    facts = []
    for name, (code, path) in _LENS_FACTS.items():
        value = item.number(path)
        if value is not None:
            facts.append(Line(name, number(value, signed=name in ("Target", "For emmetropia")) + unit(code)))
    for constant in item.all("LensConstantSequence"):
        facts.append(Line(constant.code("ConceptNameCodeSequence").meaning, constant.text("NumericValue")))
    return facts


def lens_table(calculation: optics.Calculation) -> dict[str, object]:
    """Return a lens calculation for a template: its facts, each lens power with its predicted refraction, and notes."""
    facts = _lens_facts(calculation.item)
    powers = []
    for lens in calculation.powers[:_MAX_LENS_POWERS]:
        power = _toric_power(lens, "IOLPower", "ToricIOLPowerSequence")
        predicted = _toric_power(lens, "PredictedRefractiveError", "PredictedToricErrorSequence")
        is_chosen = lens.text("PreSelectedForImplantation") == "YES"
        powers.append((power, predicted, is_chosen))
    comments = [item.text("CalculationComment") for item in calculation.item.all("CalculationCommentSequence")]
    return {
        "eye": calculation.eye,
        "method": calculation.method,
        "facts": facts,
        "powers": powers,
        "comments": comments,
    }
