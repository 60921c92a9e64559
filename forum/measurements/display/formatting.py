"""Numbers as an eye clinic writes them."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from forum.measurements.readers import optics
from forum.measurements.readers.items import Item, Reading

_LABELS = {
    "mean_deviation": "MD",
    "pattern_standard_deviation": "PSD",
    "visual_field_index": "VFI",
    "logmar": "Visual acuity",
    "add_near": "Near add",
    "add_intermediate": "Intermediate add",
    "add_other": "Other add",
    "pupillary_distance_distance": "Pupillary distance, far",
    "pupillary_distance_near": "Pupillary distance, near",
    "iol_power": "Chosen IOL power",
}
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
# The lines of the charts, by their decimal values, which are rounded.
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


class Line(NamedTuple):
    label: str
    text: str


def label(kind: str) -> str:
    words = kind.replace("_", " ").capitalize().replace("center", "centre")
    return _LABELS.get(kind) or words.replace("Rnfl", "RNFL").replace("Iol ", "IOL ")


def number(value: float, places: int = 2, signed: bool = False) -> str:
    rounded = round(value, places) + 0.0
    return f"{rounded:{'+' * bool(signed and rounded)}.{places}f}".replace("-", "−")


def unit(code: str) -> str:
    return _UNITS.get(code, f" {code}")


def quantity(kind: str, value: float, code: str) -> str:
    if code in _TWO_PLACES:
        return number(value, signed=kind.startswith(_SIGNED)) + unit(code)
    return f"{value:.5g}".replace("-", "−") + unit(code)


def refraction(sphere: float, cylinder: float | None, axis: float | None) -> str:
    if not cylinder:
        return f"{number(sphere, signed=True)} DS"
    return f"{number(sphere, signed=True)} {number(cylinder, signed=True)}" + ("" if axis is None else f" × {axis:.0f}")


def acuity(decimal: float) -> str:
    if decimal <= 0:
        return number(decimal)
    feet, metres = _SNELLEN.get(round(decimal, 2 + (decimal < 0.1))) or (
        round(20 / decimal),
        round(6 / decimal, int(decimal > 0.5)),
    )
    shown = number(decimal, 2 if decimal >= 0.05 else 3)
    return f"{shown} · 20/{feet:g} · 6/{metres:g} · logMAR {number(optics.log_mar(decimal), signed=True)}"


def lines(readings: Iterable[Reading]) -> Iterator[Line]:
    """Of one eye, by one method, in one instance."""
    listed = list(readings)
    values, used = {one.kind: one.value for one in listed}, set[str]()
    # Without an equivalent, a cylinder was there but not given, and "DS" would deny it.
    if "sphere" in values and values.keys() & {"cylinder", "spherical_equivalent"}:
        used |= {"sphere", "cylinder", "axis"}
        yield Line("Refraction", refraction(values["sphere"], values.get("cylinder"), values.get("axis")))
    if any((one.kind, one.unit) == ("visual_acuity", "decimal") for one in listed):
        used |= {"logmar", "visual_acuity", "letters_missed", "letters_extra"}
        letters = "".join(
            f" {sign}{values[kind]:.0f}"
            for sign, kind in (("−", "letters_missed"), ("+", "letters_extra"))
            if kind in values
        )
        yield Line("Visual acuity", acuity(values["visual_acuity"]) + f" · letters{letters}" * bool(letters))
    for meridian in ("flat", "steep"):
        used |= {f"{meridian}_{part}" for part in ("k", "axis", "radius")}
        forms = {"k": "{:.2f} D", "axis": "@ {:.0f}°", "radius": "({:.2f} mm)"}
        if parts := [
            form.format(values[kind]) for part, form in forms.items() if (kind := f"{meridian}_{part}") in values
        ]:
            yield Line(f"K {meridian}", " ".join(parts))
    yield from (
        Line(label(one.kind), quantity(one.kind, one.value, one.unit)) for one in listed if one.kind not in used
    )


def _toric(item: Item, path: str, sequence: str) -> str:
    value, cylinder, axis = (
        item.number(one) for one in (path, f"{sequence} CylinderPower", f"{sequence} CylinderAxis")
    )
    text = "" if value is None else number(value, signed=True)
    return (
        text
        if cylinder is None
        else f"{text}, cyl {number(cylinder, signed=True)}" + ("" if axis is None else f" × {axis:.0f}")
    )


def lens_table(calculation: optics.Calculation) -> dict[str, object]:
    item = calculation.item
    inputs = {
        "Target": ("D", "TargetRefraction"),
        "Axial length": ("mm", "OphthalmicAxialLengthSequence OphthalmicAxialLength"),
        "K flat": ("D", "FlatKeratometricAxisSequence KeratometricPower"),
        "K steep": ("D", "SteepKeratometricAxisSequence KeratometricPower"),
        "Chamber depth": ("mm", "AnteriorChamberDepthSequence AnteriorChamberDepth"),
        "For emmetropia": ("D", "IOLPowerForExactEmmetropia"),
    }
    facts = [
        Line(name, number(value, signed=name in ("Target", "For emmetropia")) + unit(code))
        for name, (code, path) in inputs.items()
        if (value := item.number(path)) is not None
    ]
    facts += [
        Line(one.code("ConceptNameCodeSequence").meaning, one.text("NumericValue"))
        for one in item.all("LensConstantSequence")
    ]
    powers = [
        (
            _toric(one, "IOLPower", "ToricIOLPowerSequence"),
            _toric(one, "PredictedRefractiveError", "PredictedToricErrorSequence"),
            one.text("PreSelectedForImplantation") == "YES",
        )
        for one in calculation.powers[:200]
    ]
    comments = [one.text("CalculationComment") for one in item.all("CalculationCommentSequence")]
    return {
        "eye": calculation.eye,
        "method": calculation.method,
        "facts": facts,
        "powers": powers,
        "comments": comments,
    }
