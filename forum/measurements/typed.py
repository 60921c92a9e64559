"""The kinds of value that can be typed in, the range in which each is plausible, and how people write them."""

import math
import re
import unicodedata
from typing import NamedTuple

from forum.archive.errors import BadField, MissingField
from forum.measurements.readers.items import Reading
from forum.measurements.readers.optics import log_mar


class Kind(NamedTuple):
    """A kind of typed value: the unit in which it is stored, and its lowest and highest plausible value."""

    unit: str
    low: float
    high: float
    # Other spellings of the unit, and other units, in lower case. Each has the factor that converts it.
    factors: dict[str, float]


PRESSURE, THICKNESS, ACUITY = "intraocular_pressure", "corneal_thickness", "visual_acuity"
KINDS = {
    PRESSURE: Kind("mmHg", 0, 80, {"mmhg": 1, "mm hg": 1, "mm[hg]": 1}),
    THICKNESS: Kind("mm", 0.2, 1.5, {"mm": 1, "um": 0.001, "μm": 0.001}),
    ACUITY: Kind("decimal", 0.001, 3, {"decimal": 1}),
}
# Vision below the chart has no number. It is stored as an acuity of 0, with one of these in place of the unit.
OFF_CHART = {"CF": "Counting fingers", "HM": "Hand motion", "LP": "Light perception", "NLP": "No light perception"}
_OFF_CHART_SPELLINGS = {"FC": "CF", "PL": "LP", "NPL": "NLP"}
_NUMBER = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)"
_MAX_TEXT_LENGTH = 40


def normalised(kind: str, value: float, unit: str) -> tuple[float, str]:
    """Return a value and its unit as they are stored. Raise `BadField` if it is implausible, or the unit is wrong."""
    if kind not in KINDS:
        raise BadField("kind", f"It must be one of {', '.join(KINDS)}.")
    # This also turns the micro sign into the Greek letter.
    spelling = unicodedata.normalize("NFKC", unit).strip().lower()
    if kind == ACUITY and spelling.upper() in OFF_CHART:
        if value:
            raise BadField("value", f"With the unit {spelling.upper()} it must be 0.")
        return 0.0, spelling.upper()
    if not math.isfinite(value):
        raise BadField("value", "It must be a number.")
    known = KINDS[kind]
    if kind == THICKNESS and not spelling:
        raise MissingField("unit", "State mm or um, because corneal thickness is written in both.")
    if kind == ACUITY and spelling == "logmar":
        value = 10 ** -max(-9, min(9, value))
    elif spelling:
        if spelling not in known.factors:
            allowed = {THICKNESS: "mm or um", ACUITY: "decimal, logMAR, CF, HM, LP or NLP"}.get(kind, known.unit)
            raise BadField("unit", f"It must be {allowed}.")
        value *= known.factors[spelling]
    value = float(f"{value:.6g}") + 0.0  # Adding zero turns -0.0 into 0.0.
    if not known.low <= value <= known.high:
        raise BadField("value", f"This is implausible. It must be {_range_of(kind)}.")
    return value, known.unit


def _range_of(kind: str) -> str:
    known = KINDS[kind]
    text = f"from {known.low:g} to {known.high:g}"
    if kind == THICKNESS:
        return f"from {known.low * 1000:g} to {known.high * 1000:g} µm, which is {text} mm"
    if kind == ACUITY:
        return f"{text} as a decimal, which is logMAR {log_mar(known.low):g} to {log_mar(known.high):.2f}"
    return f"{text} {known.unit}"


def parse(kind: str, text: str) -> tuple[float, str]:
    """Read a value as a person types it, and return it with the unit that the text itself implies, if any.

    A decimal comma counts as a point. An acuity may be 0.5, 20/40, 6/12, logMAR 0.3, or CF, HM, LP or NLP.
    """
    text = unicodedata.normalize("NFKC", text[:_MAX_TEXT_LENGTH]).strip().replace(",", ".").replace("−", "-")
    if re.fullmatch(_NUMBER, text, re.ASCII):
        return float(text), ""
    if kind != ACUITY:
        raise BadField("value", "It must be a number.")
    code = _OFF_CHART_SPELLINGS.get(text.upper(), text.upper())
    if code in OFF_CHART:
        return 0.0, code
    fraction = re.fullmatch(rf"({_NUMBER})\s*/\s*({_NUMBER})", text, re.ASCII)
    if fraction and float(fraction[2]) > 0:
        return float(fraction[1]) / float(fraction[2]), "decimal"
    logarithm = re.fullmatch(rf"logmar\s*({_NUMBER})|({_NUMBER})\s*logmar", text.lower(), re.ASCII)
    if logarithm:
        return float(logarithm[1] or logarithm[2]), "logMAR"
    raise BadField("value", "Type it as 0.5, 20/40, 6/12 or logMAR 0.3, or as CF, HM, LP or NLP.")


def readings(kind: str, eye: str, value: float, unit: str, method: str) -> list[Reading]:
    """Return the readings that a stored value gives. An acuity also gives its logMAR, as an instrument's does."""
    found = [Reading(kind, eye, value, unit, method)]
    if kind == ACUITY and value > 0:
        found.append(Reading("logmar", eye, log_mar(value), "logMAR", method))
    return found
