"""A least-squares slope with its 95% confidence interval."""

import math
import statistics
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

MIN_DAYS_MEASURED = 3
MIN_YEARS = 0.25


class Slope(NamedTuple):
    per_year: float
    low: float
    high: float
    intercept: float


def _within(t: float, freedom: int) -> float:
    """The share of Student's distribution between -t and t (Abramowitz and Stegun 26.7.3 and 26.7.4)."""
    angle = math.atan(t / math.sqrt(freedom))
    total, term = 0.0, math.cos(angle) if freedom % 2 else 1.0
    for power in range(freedom % 2, freedom - 1, 2):
        total += term
        term *= math.cos(angle) ** 2 * (power + 1) / (power + 2)
    return 2 / math.pi * (angle + math.sin(angle) * total) if freedom % 2 else math.sin(angle) * total


@cache
def critical_t(freedom: int) -> float:
    low, high = 1.9, 13.0
    while high - low > 1e-7:
        middle = (low + high) / 2
        low, high = (middle, high) if _within(middle, freedom) < 0.95 else (low, middle)
    return high


def fit(years: Sequence[float], values: Sequence[float]) -> Slope | None:
    if len(set(years)) < MIN_DAYS_MEASURED or max(years) - min(years) < MIN_YEARS:
        return None
    slope, intercept = statistics.linear_regression(years, values)
    residual = sum((value - intercept - slope * year) ** 2 for year, value in zip(years, values, strict=True))
    freedom = len(years) - 2
    margin = critical_t(freedom) * math.sqrt(residual / freedom / (statistics.pvariance(years) * len(years)))
    return Slope(slope, slope - margin, slope + margin, intercept)
