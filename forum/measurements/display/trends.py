"""Lays out a chart for each kind, method and unit, with a line for each eye. Positions are in the SVG's units."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import groupby
from typing import Any, NamedTuple

from forum.clinical.models import Treatment
from forum.imaging import values
from forum.measurements import typed
from forum.measurements.analysis import slopes
from forum.measurements.display import axes, formatting, tables, treatment_lanes
from forum.measurements.models import Measurement
from forum.measurements.readers import optics

# The edges of the plotting area in a chart of a fixed size.
LEFT, RIGHT, TOP, BOTTOM = 42, 350, 10, 128
FIXED_AREA = axes.Area(LEFT, RIGHT, TOP, BOTTOM, inset=10, eye_shift=4)
# The area of a chart that takes whatever room it is given, in percent of that.
PERCENT_AREA = axes.Area(0, 100, 4, 87, inset=2, eye_shift=0.25)
DAYS_IN_A_YEAR = axes.DAYS_IN_A_YEAR
# The least that a chart spans, so that noise does not look like change.
_SPANS = {
    typed.PRESSURE: 10.0,
    "mean_deviation": 6.0,
    "logmar": 0.4,
    "spherical_equivalent": 2.0,
    "axial_length": 1.0,
}
# For a thickness, that is this share of its largest value.
_THICKNESS_SPAN = 0.25
# A clinic changes its instrument for these from visit to visit, and still reads them as one history.
_OF_ANY_METHOD = (typed.PRESSURE, typed.THICKNESS)
_LARGEST = 1e9
_EYES = ("R", "L", "B", "")

Dated = tuple[date, Measurement]


class _Subject(NamedTuple):
    """What one chart is of."""

    kind: str
    method: str
    unit: str


@dataclass(frozen=True)
class _Value:
    """A measurement as a chart and its table show it."""

    of: Measurement
    day: date
    # In the chart's unit. Vision below the chart, such as counting fingers, has none.
    number: float | None
    text: str

    @property
    def remarks(self) -> list[str]:
        """What the table says beside it. That is its method, where a chart has several, and how it was taken."""
        remarks = []
        if self.of.kind in _OF_ANY_METHOD and self.of.method:
            remarks.append(self.of.method)
        # The pressure changes in the course of a day.
        if self.of.kind == typed.PRESSURE and len(self.of.at) >= len("YYYYMMDDHHMM"):
            remarks.append(f"{self.of.at[8:10]}:{self.of.at[10:12]}")
        if self.of.typed_value_id:
            remarks.append("typed in")
        return remarks

    @property
    def is_in_doubt(self) -> bool:
        return bool(self.of.typed_value and self.of.typed_value.is_in_doubt)

    @property
    def is_trusted(self) -> bool:
        return not self.of.is_unreliable and not self.is_in_doubt


class _Fit(NamedTuple):
    """One eye's trusted values as years and numbers, and the line that is fitted to them if there are enough."""

    trusted: list[tuple[float, float]]
    slope: slopes.Slope | None

    @property
    def ends(self) -> list[tuple[float, float]]:
        """The first and the last point of the fitted line, if there is one."""
        if not self.slope:
            return []
        years = (self.trusted[0][0], self.trusted[-1][0])
        return [(year, self.slope.intercept + self.slope.per_year * year) for year in years]


def charts(
    oldest_first: Iterable[Measurement], treatments: Sequence[Treatment] = (), area: axes.Area = FIXED_AREA
) -> list[dict[str, Any]]:
    """Return a chart for each of the charted kinds, by method and unit, that was measured on more than one day."""
    histories = _histories(list(oldest_first))
    order = [*_SPANS, *sorted({subject.kind for subject in histories})]
    drawn = []
    for subject in sorted(histories, key=lambda subject: order.index(subject.kind)):
        history = histories[subject]
        if history[0].day != history[-1].day and any(value.number is not None for value in history):
            drawn.append(_chart(subject, history, treatments, area))
    return drawn


def _histories(oldest_first: list[Measurement]) -> dict[_Subject, list[_Value]]:
    """Sort the dated measurements of the charted kinds by the chart that they belong in."""
    # An acuity is charted as logMAR. Its text also has the notations of the decimal value that it came from.
    acuity_texts = {
        (one.instance_id, one.typed_value_id, optics.log_mar(one.value)): formatting.acuity(one.value)
        for one in oldest_first
        if one.kind == typed.ACUITY and one.unit == "decimal" and 0 < one.value < _LARGEST
    }
    histories: dict[_Subject, list[_Value]] = defaultdict(list)
    for one in oldest_first:
        day = values.as_date(one.at[:8])
        if not day or abs(one.value) >= _LARGEST:
            continue
        # An instrument's report writes the unit of pressure in UCUM.
        stored_unit = "mmHg" if one.unit == "mm[Hg]" else one.unit
        text = formatting.quantity(one.kind, one.value, stored_unit)
        if one.kind == typed.ACUITY and one.unit in typed.OFF_CHART:
            histories[_Subject("logmar", one.method, "logMAR")].append(_Value(one, day, None, text))
        elif one.kind in _SPANS or one.kind == typed.THICKNESS or tables.is_headline_thickness(one.kind):
            if one.kind == "logmar":
                text = acuity_texts.get((one.instance_id, one.typed_value_id, one.value), text)
            number, unit = formatting.in_shown_unit(one.kind, one.value, stored_unit)
            method = "" if one.kind in _OF_ANY_METHOD else one.method
            histories[_Subject(one.kind, method, unit)].append(_Value(one, day, number, text))
    return histories


def _least_span(kind: str, numbers: list[float]) -> float:
    """Return the smallest range of values that the chart of these numbers may show. It is never zero."""
    if kind in _SPANS:
        return _SPANS[kind]
    span = max(map(abs, numbers)) * _THICKNESS_SPAN
    return span or 1


def _fit(eye: str, history: list[_Value]) -> _Fit:
    # Values of an unknown eye may be of either, and so make no line.
    if not eye:
        return _Fit([], None)
    trusted = [(axes.years(one.day), one.number) for one in history if one.is_trusted and one.number is not None]
    return _Fit(trusted, slopes.fit([year for year, _ in trusted], [number for _, number in trusted]))


def _chart(
    subject: _Subject, history: list[_Value], treatments: Sequence[Treatment], area: axes.Area
) -> dict[str, Any]:
    """Return one chart for a template: its axes, a line for each eye that has values, treatments, and a table."""
    by_eye = {eye: [value for value in history if value.of.eye == eye] for eye in _EYES}
    fits = {eye: _fit(eye, of_eye) for eye, of_eye in by_eye.items() if of_eye}
    numbers = [value.number for value in history if value.number is not None]
    numbers += [round(number, 6) for fit in fits.values() for _, number in fit.ends]
    ticks = axes.ticks(numbers, _least_span(subject.kind, numbers), may_be_negative=subject.kind != typed.PRESSURE)
    has_off_chart = any(value.number is None for value in history)
    if subject.kind == "logmar":
        # Better acuity, which is a lower logMAR, is up. Vision below the chart gets a step of its own at the bottom.
        lowest = ticks[-1] + (ticks[1] - ticks[0] if has_off_chart else 0)
        y = axes.Scale(ticks[0], lowest, start=area.top, end=area.bottom)
    else:
        y = axes.Scale(ticks[0], ticks[-1], start=area.bottom, end=area.top)
    first, last = treatment_lanes.widened(history[0].day, history[-1].day, treatments)
    x = axes.Scale(axes.years(first), axes.years(last), start=area.left + area.inset, end=area.right - area.inset)
    shown_treatments = treatment_lanes.within(first, last, treatments)
    return {
        "title": formatting.label(subject.kind),
        "unit": formatting.unit(subject.unit).strip(),
        "method": subject.method,
        "area": area,
        "levels": [(y(tick), f"{round(tick, 6):g}".replace("-", "−")) for tick in ticks],
        "times": axes.time_labels(first, last, x),
        "lines": [_line(eye, by_eye[eye], fit, subject.unit, _shifted(x, eye, area), y) for eye, fit in fits.items()],
        "has_unreliable": not all(value.is_trusted for value in history),
        "has_off_chart": has_off_chart,
        "lanes": treatment_lanes.lanes(shown_treatments, x, area),
        "treatments_outside": len(treatments) - len(shown_treatments),
        "days": _table(history, list(fits)),
        "method_count": len({value.of.method for value in history} - {""}),
    }


def _shifted(x: axes.Scale, eye: str, area: axes.Area) -> axes.Scale:
    shift = {"R": -area.eye_shift, "L": area.eye_shift}.get(eye, 0)
    return replace(x, start=x.start + shift, end=x.end + shift)


def _line(eye: str, history: list[_Value], fit: _Fit, unit: str, x: axes.Scale, y: axes.Scale) -> dict[str, Any]:
    """Return one eye's part of a chart: all its points, and the path and the fitted line through the trusted ones."""
    points = [
        {
            "x": x(axes.years(value.day)),
            "y": y.end if value.number is None else y(value.number),
            "of": value.of,
            "day": value.day,
            "text": value.text,
            "is_trusted": value.is_trusted,
            "is_off_chart": value.number is None,
        }
        for value in history
    ]
    return {
        "eye": eye,
        "points": points,
        "path": " ".join(f"{x(year)},{y(number)}" for year, number in fit.trusted),
        "fitted": " ".join(f"{x(year)},{y(number)}" for year, number in fit.ends),
        "slope": _slope_texts(fit.slope, unit) if fit.slope else None,
        "latest": history[-1],
    }


def _slope_texts(slope: slopes.Slope, unit: str) -> list[str]:
    """Format a slope's change per year, and the two ends of its confidence interval."""
    places = 1 if unit in ("um", "mmHg") else 2
    return [formatting.number(value, places, signed=True) for value in (slope.per_year, slope.low, slope.high)]


def _table(history: list[_Value], eyes: list[str]) -> list[tuple[date, list[list[_Value]]]]:
    """Return each day, newest first, with its values of each of these eyes."""
    rows = []
    for day, group in groupby(history, lambda value: value.day):
        of_day = list(group)
        rows.append((day, [[value for value in of_day if value.of.eye == eye] for eye in eyes]))
    return rows[::-1]
