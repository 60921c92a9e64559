"""Fits a least-squares slope, with its 95% confidence interval."""

import math
import statistics
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

MIN_DAYS_MEASURED = 3
MIN_YEARS = 0.25
_CONFIDENCE = 0.95


class Slope(NamedTuple):
    """A fitted line: its change per year, the ends of that change's confidence interval, and its value in year 0."""

    per_year: float
    low: float
    high: float
    intercept: float


def _share_within(t: float, freedom: int) -> float:
    """Return the share of Student's distribution between -t and t (Abramowitz and Stegun 26.7.3 and 26.7.4)."""
    angle = math.atan(t / math.sqrt(freedom))
    is_odd = freedom % 2 == 1
    first_power = 1 if is_odd else 0
    term = math.cos(angle) if is_odd else 1.0
    total = 0.0
    for power in range(first_power, freedom - 1, 2):
        total += term
        term *= math.cos(angle) ** 2 * (power + 1) / (power + 2)
    if is_odd:
        return 2 / math.pi * (angle + math.sin(angle) * total)
    return math.sin(angle) * total


@cache
def critical_t(freedom: int) -> float:
    """Return Student's t for a two-sided 95% interval with these degrees of freedom, found by bisection."""
    # It is 12.71 for one degree of freedom, and falls towards 1.96.
    low, high = 1.9, 13.0
    while high - low > 1e-7:
        middle = (low + high) / 2
        if _share_within(middle, freedom) < _CONFIDENCE:
            low = middle
        else:
            high = middle
    return high


def fit(years: Sequence[float], values: Sequence[float]) -> Slope | None:
    """Fit a line to values over time. Return None if they are from too few days, or too short a period."""
    if len(set(years)) < MIN_DAYS_MEASURED or max(years) - min(years) < MIN_YEARS:
        return None
    slope, intercept = statistics.linear_regression(years, values)
    residual = sum((value - intercept - slope * year) ** 2 for year, value in zip(years, values, strict=True))
    freedom = len(years) - 2
    margin = critical_t(freedom) * math.sqrt(residual / freedom / (statistics.pvariance(years) * len(years)))
    return Slope(slope, slope - margin, slope + margin, intercept)
