"""The axes of a trend chart: their scales, and where their labels stand."""

import math
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

DAYS_IN_A_YEAR = 365.25
_MAX_TIME_LABELS = 7
_MONTHS_BETWEEN_LABELS = (1, 2, 3, 6, 12, 24, 60, 120, 600, 6000, 24_000)


class Area(NamedTuple):
    """The edges of a chart's plotting area, in the units in which it is drawn."""

    left: float
    right: float
    top: float
    bottom: float
    # The room between an edge and the first or the last day.
    inset: float
    # How far each eye is drawn to its side, or one would hide the other when they agree.
    eye_shift: float


@dataclass(frozen=True)
class Scale:
    """A function that maps values from `low` to `high` onto positions from `start` to `end`."""

    low: float
    high: float
    start: float
    end: float

    def __call__(self, value: float) -> float:
        return round(self.start + (value - self.low) / (self.high - self.low) * (self.end - self.start), 2)


def years(day: date) -> float:
    """Return a day as a number of years, so that a slope comes out per year."""
    return day.toordinal() / DAYS_IN_A_YEAR


def ticks(numbers: list[float], least_span: float, may_be_negative: bool) -> list[float]:
    """Return about five round values for the vertical axis, which cover the numbers and at least `least_span`."""
    margin = max(0, least_span - (max(numbers) - min(numbers))) / 2
    low = min(numbers) - margin
    high = max(numbers) + margin
    if not may_be_negative and low < 0 <= min(numbers):
        low, high = 0, high - low
    rough_step = (high - low) / 5
    magnitude = 10 ** math.floor(math.log10(rough_step))
    step = next(factor * magnitude for factor in (1, 2, 5, 10) if factor * magnitude >= rough_step)
    return [multiple * step for multiple in range(math.floor(low / step), math.ceil(high / step) + 1)]


def time_labels(first: date, last: date, x: Scale) -> list[tuple[float, str, str]]:
    """Return the position, text and anchor of each label on the time axis: years, months, or the first and last day."""
    # Months are counted from the year 0. The first label is on the first of a month that follows the first day.
    first_month, last_month = (12 * day.year + day.month - 1 for day in (first, last))
    step = next(step for step in _MONTHS_BETWEEN_LABELS if (last_month - first_month) / step <= _MAX_TIME_LABELS)
    months = range((first_month // step + 1) * step, last_month + 1, step)
    if len(months) < 2:
        return [(x.start, f"{first.day} {first:%b %Y}", "start"), (x.end, f"{last.day} {last:%b %Y}", "end")]
    days = [date(month // 12, month % 12 + 1, 1) for month in months]
    return [(x(years(day)), f"{day:%b %Y}" if step < 12 else str(day.year), "middle") for day in days]
