"""The plots of a visual field. Places are in degrees, with y downward as in SVG."""

from typing import Any

import numpy as np

from forum.measurements.display import formatting
from forum.measurements.readers.perimetry import Field, Point

# Below each of these, in percent, a point gets the symbol of that number.
PROBABILITIES = (5, 2, 1, 0.5)
# The usual grey scale: white from here, in steps of 5 dB.
BRIGHTEST = 36
MAX_SHADES_ACROSS = 40


def symbol(probability: float | None) -> int | None:
    """Some perimeters write 0 for a point that is not significant."""
    if probability is None:
        return None
    return sum(0 < probability <= level for level in PROBABILITIES)


def _threshold(point: Point) -> str:
    if point.sensitivity is None:
        return {"SEEN": "○", "SEEN AT MAX": "×", "NOT SEEN": "■"}.get(point.result, "")
    return (
        "<0"
        if point.sensitivity < 0 or (point.result == "NOT SEEN" and not point.sensitivity)
        else f"{point.sensitivity:.0f}"
    )


def _spacing(points: list[Point]) -> float:
    places = np.array([point[:2] for point in points])
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    distances[distances == 0] = 20
    return max(1.0, float(np.median(distances.min(axis=1))))


def _shades(points: list[Point], spacing: float, reach: float) -> list[tuple[int, str]]:
    """For each grey, in percent of white, the path of its squares."""
    if not (
        measured := [
            (point.x, -point.y, max(point.sensitivity, 0)) for point in points if point.sensitivity is not None
        ]
    ):
        return []
    known, step = np.array(measured), max(spacing / 3, 2 * reach / MAX_SHADES_ACROSS)
    count = int(reach / step) + 1
    paths: dict[int, str] = {}
    for x in (np.arange(-count, count) + 0.5) * step:
        for y in (np.arange(-count, count) + 0.5) * step:
            offsets = np.abs(known[:, :2] - (x, y))
            if offsets.max(axis=1).min() <= spacing / 2:
                # Defects respect the horizontal midline, so no value is smeared across it.
                weights = np.where(known[:, 1] * y < 0, 1e-9, 1) / (np.hypot(*offsets.T) + 0.01) ** 4
                level = min(int((np.average(known[:, 2], weights=weights) + 4) // 5), BRIGHTEST // 5 + 1)
                grey = round(100 * (level / (BRIGHTEST // 5 + 1)) ** 0.6)
                paths[grey] = (
                    paths.get(grey, "") + f"M{x - step / 2:.2f} {y - step / 2:.2f}h{step:.2f}v{step:.2f}h{-step:.2f}z"
                )
    return sorted(paths.items())


def of(field: Field) -> dict[str, Any]:
    points = field.points
    spacing = _spacing(points) if points else 6.0
    reach = max((max(abs(point.x), abs(point.y)) for point in points), default=0) + spacing * 0.6

    def numbers(name: str) -> list[tuple[float, float, str]]:
        return [(one.x, -one.y, str(round(value))) for one in points if (value := getattr(one, name)) is not None]

    def symbols(name: str) -> list[tuple[float, float, int]]:
        return [(one.x, -one.y, level) for one in points if (level := symbol(getattr(one, name))) is not None]

    plots = [
        {"title": "Thresholds, dB", "numbers": [(one.x, -one.y, _threshold(one)) for one in points]},
        {"title": "Total deviation, dB", "numbers": numbers("total")},
        {"title": "Pattern deviation, dB", "numbers": numbers("pattern")},
        {"title": "Grey scale", "shades": _shades(points, spacing, reach)},
        {"title": "Total deviation, P", "symbols": symbols("total_probability")},
        {"title": "Pattern deviation, P", "symbols": symbols("pattern_probability")},
    ]
    sizes = {
        "reach": round(reach, 2),
        "side": round(2 * reach, 2),
        "font": round(spacing * 0.48, 2),
        "scale": round(spacing / 10, 3),
    }
    return sizes | {
        "plots": plots,
        "levels": PROBABILITIES,
        "field": field,
        "eye": field.root.eye,
        "facts": _facts(field),
    }


def _facts(field: Field) -> list[tuple[str, str, bool]]:
    facts = []
    for one in field.readings():
        if one.unit != "%" or one.kind == "visual_field_index":
            probability = field.probability_of(one.kind)
            chance = f", P < {probability:g}%" if 0 < (probability or 0) <= 10 else ""
            facts.append(
                (formatting.label(one.kind), formatting.quantity(one.kind, one.value, one.unit) + chance, False)
            )
    facts += [("Hemifield test", field.hemifield_test, False)] * bool(field.hemifield_test)
    facts += [("Reliability", field.remark, field.is_unreliable)] * bool(field.remark)
    for trial in field.trials:
        if trial.percent is not None or trial.is_excessive:
            text = trial.counts or ("too many" if trial.percent is None else f"{trial.percent:.0f}%")
            facts.append((formatting.label(trial.kind), text, trial.is_excessive))
    return facts
