"""Lays out a chart for each kind, method and unit, with a line for each eye. Positions are in the SVG's units."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, NamedTuple

from forum.imaging import values
from forum.measurements.analysis import slopes
from forum.measurements.display import formatting, tables
from forum.measurements.models import Measurement

# The edges of a chart's plotting area.
LEFT, RIGHT, TOP, BOTTOM = 42, 350, 10, 128
DAYS_IN_A_YEAR = 365.25
# The least that a chart spans, so that noise does not look like change.
_SPANS = {"mean_deviation": 6.0, "logmar": 0.4, "spherical_equivalent": 2.0, "axial_length": 1.0}
# For a thickness, that is this share of its largest value.
_THICKNESS_SPAN = 0.25
_LARGEST = 1e9
# The room between an edge and the first or the last day.
_INSET = 10
_MAX_YEAR_LABELS = 7

Dated = tuple[date, Measurement]


class _Subject(NamedTuple):
    """What one chart is of."""

    kind: str
    method: str
    unit: str


@dataclass(frozen=True)
class _Scale:
    """A function that maps values from `low` to `high` onto positions from `start` to `end`."""

    low: float
    high: float
    start: float
    end: float

    def __call__(self, value: float) -> float:
        return round(self.start + (value - self.low) / (self.high - self.low) * (self.end - self.start), 1)


def _years(day: date) -> float:
    """Return a day as a number of years, so that a slope comes out per year."""
    return day.toordinal() / DAYS_IN_A_YEAR


def charts(oldest_first: Iterable[Measurement]) -> list[dict[str, Any]]:
    """Return a chart for each of the charted kinds, by method and unit, that was measured on more than one day."""
    histories: dict[_Subject, list[Dated]] = defaultdict(list)
    for measurement in oldest_first:
        is_charted_kind = measurement.kind in _SPANS or tables.is_headline_thickness(measurement.kind)
        if is_charted_kind and abs(measurement.value) < _LARGEST:
            day = values.as_date(measurement.at[:8])
            if day:
                histories[_Subject(measurement.kind, measurement.method, measurement.unit)].append((day, measurement))
    order = [*_SPANS, *sorted({subject.kind for subject in histories})]
    drawn = []
    for subject in sorted(histories, key=lambda subject: order.index(subject.kind)):
        first_day, last_day = _period(histories[subject])
        if first_day != last_day:
            drawn.append(_chart(subject, histories[subject]))
    return drawn


def _period(history: list[Dated]) -> tuple[date, date]:
    """Return the first and the last day of measurements that are in order of time."""
    first_day, _ = history[0]
    last_day, _ = history[-1]
    return first_day, last_day


def _least_span(kind: str, numbers: list[float]) -> float:
    """Return the smallest range of values that the chart of these numbers may show. It is never zero."""
    if kind in _SPANS:
        return _SPANS[kind]
    span = max(map(abs, numbers)) * _THICKNESS_SPAN
    return span or 1


def _ticks(numbers: list[float], least_span: float) -> list[float]:
    """Return about five round values for the vertical axis, which cover the numbers and at least `least_span`."""
    margin = max(0, least_span - (max(numbers) - min(numbers))) / 2
    low = min(numbers) - margin
    high = max(numbers) + margin
    rough_step = (high - low) / 4
    magnitude = 10 ** math.floor(math.log10(rough_step))
    step = next(factor * magnitude for factor in (1, 2, 5, 10) if factor * magnitude >= rough_step)
    return [multiple * step for multiple in range(math.floor(low / step), math.ceil(high / step) + 1)]


def _time_labels(first: date, last: date, x: _Scale) -> list[tuple[float, str, str]]:
    """Return the position, text and anchor of each label on the time axis: years, or else the first and last day."""
    step = (last.year - first.year) // _MAX_YEAR_LABELS + 1
    years = range(first.year + 1, last.year + 1, step)
    if len(years) < 2:
        return [(LEFT, f"{first.day} {first:%b %Y}", "start"), (RIGHT, f"{last.day} {last:%b %Y}", "end")]
    return [(x(_years(date(year, 1, 1))), str(year), "middle") for year in years]


def _chart(subject: _Subject, history: list[Dated]) -> dict[str, Any]:
    """Return one chart for a template: its title, its axes and a line for each eye that has values."""
    numbers = [measurement.value for _, measurement in history]
    ticks = _ticks(numbers, _least_span(subject.kind, numbers))
    if subject.kind == "logmar":
        # Better acuity, which is a lower logMAR, is up.
        y = _Scale(ticks[0], ticks[-1], start=TOP, end=BOTTOM)
    else:
        y = _Scale(ticks[0], ticks[-1], start=BOTTOM, end=TOP)
    first_day, last_day = _period(history)
    x = _Scale(_years(first_day), _years(last_day), start=LEFT + _INSET, end=RIGHT - _INSET)
    lines = []
    for eye in ("R", "L", "B", ""):
        of_eye = [(day, measurement) for day, measurement in history if measurement.eye == eye]
        if of_eye:
            lines.append(_line(eye, of_eye, subject.unit, x, y))
    return {
        "title": formatting.label(subject.kind),
        "unit": formatting.unit(subject.unit).strip(),
        "method": subject.method,
        "levels": [(y(tick), f"{round(tick, 6):g}".replace("-", "−")) for tick in ticks],
        "times": _time_labels(first_day, last_day, x),
        "lines": lines,
        "has_unreliable": any(measurement.is_unreliable for _, measurement in history),
    }


def _line(eye: str, history: list[Dated], unit: str, x: _Scale, y: _Scale) -> dict[str, Any]:
    """Return one eye's part of a chart: all its points, and the path and the slope through the reliable ones."""
    # The eyes are drawn side by side, or one would hide the other when they agree.
    shift = {"R": -4, "L": 4}.get(eye, 0)
    x = replace(x, start=x.start + shift, end=x.end + shift)
    points = [
        {
            "x": x(_years(day)),
            "y": y(measurement.value),
            "of": measurement,
            "day": day,
            "text": formatting.quantity(measurement.kind, measurement.value, measurement.unit),
        }
        for day, measurement in history
    ]
    trusted = []
    # Values of an unknown eye may be of either, and so make no line.
    if eye:
        trusted = [(_years(day), measurement.value) for day, measurement in history if not measurement.is_unreliable]
    slope = slopes.fit([year for year, _ in trusted], [value for _, value in trusted])
    return {
        "eye": eye,
        "points": points,
        "path": " ".join(f"{x(year)},{y(value)}" for year, value in trusted),
        "slope": _slope_texts(slope, unit) if slope else None,
    }


def _slope_texts(slope: slopes.Slope, unit: str) -> list[str]:
    """Format a slope's change per year, and the two ends of its confidence interval."""
    places = 1 if unit == "um" else 2
    return [formatting.number(value, places, signed=True) for value in (slope.per_year, slope.low, slope.high)]
