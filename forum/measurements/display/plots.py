"""Lays out the plots of a visual field. Positions are in degrees, with y downward as in SVG."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from forum.measurements.display import formatting
from forum.measurements.readers.perimetry import Field, Point

# The levels of significance, in percent. Each has its own symbol, numbered from 1.
PROBABILITIES = (5, 2, 1, 0.5)
# The usual grey scale: white from here, in steps of 5 dB.
BRIGHTEST = 36
MAX_SHADES_ACROSS = 40

_DB_PER_SHADE = 5
_WHITE_SHADE = BRIGHTEST // _DB_PER_SHADE + 1
# In degrees: the spacing of the usual 24-2 and 30-2 patterns, and the widest that is drawn.
_USUAL_SPACING = 6.0
_WIDEST_SPACING = 20
# In percent. A higher probability is not printed beside an index.
_HIGHEST_PRINTED_PROBABILITY = 10


class _Fact(NamedTuple):
    """An index or a measure of reliability, as it is printed above the plots."""

    label: str
    text: str
    is_warning: bool = False


def symbol(probability: float | None) -> int | None:
    """Return the number of the symbol for a point's probability, from 0 (not significant) to 4. None has no symbol.

    Some perimeters write a probability of 0 for a point that is not significant.
    """
    if probability is None:
        return None
    return sum(0 < probability <= level for level in PROBABILITIES)


def _threshold_text(point: Point) -> str:
    """Return what the threshold plot prints at a point: its sensitivity in dB, or a sign for whether it was seen."""
    if point.sensitivity is None:
        return {"SEEN": "○", "SEEN AT MAX": "×", "NOT SEEN": "■"}.get(point.result, "")
    if point.sensitivity < 0 or (point.result == "NOT SEEN" and point.sensitivity == 0):
        return "<0"
    return f"{point.sensitivity:.0f}"


def _spacing(points: list[Point]) -> float:
    """Return the median distance from a test point to its nearest neighbour, and at least one degree."""
    if not points:
        return _USUAL_SPACING
    positions = np.array([(point.x, point.y) for point in points])
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    # A point is not its own neighbour.
    distances[distances == 0] = _WIDEST_SPACING
    return max(1.0, float(np.median(distances.min(axis=1))))


def _shades(points: list[Point], spacing: float, reach: float) -> list[tuple[int, str]]:
    """Return the grey scale plot: each grey, in percent of white, with the SVG path of its squares."""
    measured = [(point.x, -point.y, max(point.sensitivity, 0)) for point in points if point.sensitivity is not None]
    if not measured:
        return []
    table = np.array(measured)
    positions = table[:, :2]
    sensitivities = table[:, 2]
    side = max(spacing / 3, 2 * reach / MAX_SHADES_ACROSS)
    count = int(reach / side) + 1
    centres = (np.arange(-count, count) + 0.5) * side
    paths: dict[int, str] = {}
    for x in centres:
        for y in centres:
            offsets = np.abs(positions - (x, y))
            is_near_a_point = offsets.max(axis=1).min() <= spacing / 2
            if is_near_a_point:
                grey = _grey(_interpolated(sensitivities, offsets, is_across_midline=positions[:, 1] * y < 0))
                square = f"M{x - side / 2:.2f} {y - side / 2:.2f}h{side:.2f}v{side:.2f}h{-side:.2f}z"
                paths[grey] = paths.get(grey, "") + square
    return sorted(paths.items())


def _interpolated(sensitivities: NDArray[Any], offsets: NDArray[Any], is_across_midline: NDArray[Any]) -> float:
    """Return the sensitivity at a spot, as a mean in which the test points with the smallest offsets weigh most."""
    # Defects respect the horizontal midline, so no value is smeared across it.
    weights = np.where(is_across_midline, 1e-9, 1) / (np.hypot(*offsets.T) + 0.01) ** 4
    return float(np.average(sensitivities, weights=weights))


def _grey(sensitivity: float) -> int:
    """Return the grey for a sensitivity, in percent of white. 0 dB is black, 1 to 5 dB the next shade, and so on."""
    shade = min(int((sensitivity + (_DB_PER_SHADE - 1)) // _DB_PER_SHADE), _WHITE_SHADE)
    # The exponent lightens the middle shades.
    percent: float = 100 * (shade / _WHITE_SHADE) ** 0.6
    return round(percent)


def _numbers(points: list[Point], attribute: str) -> list[tuple[float, float, str]]:
    """Return the position and the rounded value of each point that has this deviation."""
    numbers = []
    for point in points:
        deviation = getattr(point, attribute)
        if deviation is not None:
            numbers.append((point.x, -point.y, str(round(deviation))))
    return numbers


def _symbols(points: list[Point], attribute: str) -> list[tuple[float, float, int]]:
    """Return the position and the symbol of each point that has this probability."""
    symbols = []
    for point in points:
        level = symbol(getattr(point, attribute))
        if level is not None:
            symbols.append((point.x, -point.y, level))
    return symbols


def of(field: Field) -> dict[str, Any]:
    """Return a visual field for a template: its six plots, their sizes, and the facts that are printed with them."""
    points = field.points
    spacing = _spacing(points)
    outermost = max((max(abs(point.x), abs(point.y)) for point in points), default=0)
    # From the centre to the edge of a plot, with room for the outermost numbers.
    reach = outermost + spacing * 0.6
    plots = [
        {"title": "Thresholds, dB", "numbers": [(point.x, -point.y, _threshold_text(point)) for point in points]},
        {"title": "Total deviation, dB", "numbers": _numbers(points, "total")},
        {"title": "Pattern deviation, dB", "numbers": _numbers(points, "pattern")},
        {"title": "Grey scale", "shades": _shades(points, spacing, reach)},
        {"title": "Total deviation, P", "symbols": _symbols(points, "total_probability")},
        {"title": "Pattern deviation, P", "symbols": _symbols(points, "pattern_probability")},
    ]
    return {
        "reach": round(reach, 2),
        "side": round(2 * reach, 2),
        "font": round(spacing * 0.48, 2),
        "scale": round(spacing / 10, 3),
        "plots": plots,
        "levels": PROBABILITIES,
        "field": field,
        "eye": field.root.eye,
        "facts": _index_facts(field) + _reliability_facts(field),
    }


def _index_facts(field: Field) -> list[_Fact]:
    """Return the field's global indices, each with its probability if that is low, and its hemifield test."""
    facts = []
    for reading in field.readings():
        is_catch_trial = reading.unit == "%" and reading.kind != "visual_field_index"
        if is_catch_trial:
            continue
        text = formatting.quantity(reading.kind, reading.value, reading.unit)
        probability = field.probability_of(reading.kind)
        if probability is not None and 0 < probability <= _HIGHEST_PRINTED_PROBABILITY:
            text += f", P < {probability:g}%"
        facts.append(_Fact(formatting.label(reading.kind), text))
    if field.hemifield_test:
        facts.append(_Fact("Hemifield test", field.hemifield_test))
    return facts


def _reliability_facts(field: Field) -> list[_Fact]:
    """Return the device's remark on reliability, and the result of each kind of catch trial that it reports."""
    facts = []
    if field.remark:
        facts.append(_Fact("Reliability", field.remark, field.is_unreliable))
    for trial in field.trials:
        if trial.percent is not None:
            text = trial.counts or f"{trial.percent:.0f}%"
        elif trial.is_excessive:
            text = "too many"
        else:
            continue
        facts.append(_Fact(formatting.label(trial.kind), text, trial.is_excessive))
    return facts
