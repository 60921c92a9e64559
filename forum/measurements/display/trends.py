"""A chart for each kind, method and unit, with a line for each eye. Places are in the units of its SVG."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

from forum.imaging import values
from forum.measurements.analysis import slopes
from forum.measurements.display import formatting, tables
from forum.measurements.models import Measurement

LEFT, RIGHT, TOP, BOTTOM = 42, 350, 10, 128
DAYS_IN_A_YEAR = 365.25
# The least that a chart spans, so that noise does not look like change.
_SPANS = {"mean_deviation": 6.0, "logmar": 0.4, "spherical_equivalent": 2.0, "axial_length": 1.0}
_THICKNESS_SPAN = 0.25
_LARGEST = 1e9

Dated = tuple[date, Measurement]


@dataclass(frozen=True)
class _Scale:
    low: float
    high: float
    start: float
    end: float

    def __call__(self, value: float) -> float:
        return round(self.start + (value - self.low) / (self.high - self.low) * (self.end - self.start), 1)


def _years(day: date) -> float:
    return day.toordinal() / DAYS_IN_A_YEAR


def charts(oldest_first: Iterable[Measurement]) -> list[dict[str, Any]]:
    groups: dict[tuple[str, str, str], list[Dated]] = defaultdict(list)
    for one in oldest_first:
        is_charted = (one.kind in _SPANS or tables.is_headline_thickness(one.kind)) and abs(one.value) < _LARGEST
        if is_charted and (day := values.as_date(one.at[:8])):
            groups[one.kind, one.method, one.unit].append((day, one))
    order = [*_SPANS, *sorted({kind for kind, _, _ in groups})]
    keys = sorted(
        (key for key, found in groups.items() if found[0][0] != found[-1][0]), key=lambda key: order.index(key[0])
    )
    return [_chart(*key, groups[key]) for key in keys]


def _ticks(found: list[float], least: float) -> list[float]:
    margin = max(0, least - (max(found) - min(found))) / 2
    low, high = min(found) - margin, max(found) + margin
    rough = (high - low) / 4
    step = next(one for factor in (1, 2, 5, 10) if (one := factor * 10 ** math.floor(math.log10(rough))) >= rough)
    return [n * step for n in range(math.floor(low / step), math.ceil(high / step) + 1)]


def _chart(kind: str, method: str, unit: str, found: list[Dated]) -> dict[str, Any]:
    numbers, first, last = [one.value for _, one in found], found[0][0], found[-1][0]
    ticks = _ticks(numbers, _SPANS.get(kind) or max(map(abs, numbers)) * _THICKNESS_SPAN or 1)
    # Better acuity is up.
    y = _Scale(ticks[0], ticks[-1], *((TOP, BOTTOM) if kind == "logmar" else (BOTTOM, TOP)))
    x = _Scale(_years(first), _years(last), LEFT + 10, RIGHT - 10)
    every = (last.year - first.year) // 7 + 1
    labels = [
        (x(_years(date(year, 1, 1))), str(year), "middle") for year in range(first.year + 1, last.year + 1, every)
    ]
    if len(labels) < 2:
        labels = [(LEFT, f"{first.day} {first:%b %Y}", "start"), (RIGHT, f"{last.day} {last:%b %Y}", "end")]
    return {
        "title": formatting.label(kind),
        "unit": formatting.unit(unit).strip(),
        "method": method,
        "levels": [(y(tick), f"{round(tick, 6):g}".replace("-", "−")) for tick in ticks],
        "times": labels,
        "lines": [
            _line(eye, own, x, y) for eye in ("R", "L", "B", "") if (own := [one for one in found if one[1].eye == eye])
        ],
        "has_unreliable": any(one.is_unreliable for _, one in found),
    }


def _line(eye: str, found: list[Dated], x: _Scale, y: _Scale) -> dict[str, Any]:
    # Side by side, or one eye would hide the other when they agree.
    shift = {"R": -4, "L": 4}.get(eye, 0)
    x = replace(x, start=x.start + shift, end=x.end + shift)
    points = [
        {
            "x": x(_years(day)),
            "y": y(one.value),
            "of": one,
            "day": day,
            "text": formatting.quantity(one.kind, one.value, one.unit),
        }
        for day, one in found
    ]
    # Values of an unknown eye may be of either, and so make no line.
    trusted = [(_years(day), one.value) for day, one in found if eye and not one.is_unreliable]
    slope = slopes.fit([year for year, _ in trusted], [value for _, value in trusted])
    places = 1 if found[0][1].unit == "um" else 2
    return {
        "eye": eye,
        "points": points,
        "path": " ".join(f"{x(year)},{y(value)}" for year, value in trusted),
        "slope": [formatting.number(value, places, signed=True) for value in slope[:3]] if slope else None,
    }
