"""Lays out each eye's treatments in lanes, below a trend chart and on its time axis."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

from django.utils import timezone

from forum.clinical.models import Treatment
from forum.measurements.display import axes

# A chart grows to show the treatments that lie within half its own length of it, and at least within this many days.
_LEAST_REACH = 180
# With more drugs or procedures than this, the injections, the lasers or the operations of an eye share one lane.
_MAX_LANES_OF_A_KIND = 3


@dataclass
class Course:
    """All the times that one eye has had one drug or procedure, oldest first."""

    eye: str
    kind: str
    name: str
    treatments: list[Treatment]

    @property
    def is_in_doubt(self) -> bool:
        return any(treatment.is_in_doubt for treatment in self.treatments)


def courses(treatments: Iterable[Treatment]) -> list[Course]:
    """Group treatments by eye, kind and name, the right eye first. One of both eyes is in a course of each."""
    oldest_first = sorted(treatments, key=lambda treatment: (treatment.date, treatment.created_at))
    found: dict[tuple[str, str, str], Course] = {}
    for eye in "RL":
        for kind in Treatment.Kind.values:
            for treatment in oldest_first:
                if treatment.kind == kind and treatment.eye in (eye, "B"):
                    empty = Course(eye, kind, treatment.name, [])
                    found.setdefault((eye, kind, treatment.name.casefold()), empty).treatments.append(treatment)
    return list(found.values())


def widened(first: date, last: date, treatments: Sequence[Treatment]) -> tuple[date, date]:
    """Return a chart's period, widened to hold the treatments that were given shortly before or after it."""
    reach = max(_LEAST_REACH, (last - first).days // 2)
    days = [treatment.date for treatment in treatments]
    near = [day for day in days if (first - day).days <= reach and (day - last).days <= reach]
    return min([first, *near]), max([last, *near])


def _last_day(treatment: Treatment) -> date:
    if treatment.kind != Treatment.Kind.DROPS:
        return treatment.date
    return treatment.end_date or max(treatment.date, timezone.localdate())


def within(first: date, last: date, treatments: Sequence[Treatment]) -> list[Treatment]:
    """Return the treatments of which at least a day lies in the period."""
    return [treatment for treatment in treatments if treatment.date <= last and _last_day(treatment) >= first]


def lanes(treatments: Sequence[Treatment], x: axes.Scale, area: axes.Area) -> list[dict[str, Any]]:
    """Return a lane for each course, with a mark for each of its treatments. Drops have a width."""
    by_eye_and_kind: dict[tuple[str, str], list[Course]] = defaultdict(list)
    for course in courses(treatments):
        by_eye_and_kind[course.eye, course.kind].append(course)
    drawn = []
    for (eye, kind), of_kind in by_eye_and_kind.items():
        if len(of_kind) > _MAX_LANES_OF_A_KIND and kind != Treatment.Kind.DROPS:
            together = [treatment for course in of_kind for treatment in course.treatments]
            of_kind = [Course(eye, kind, Treatment.Kind(kind).label, together)]
        for course in of_kind:
            drawn.append({"course": course, "marks": [_mark(treatment, x, area) for treatment in course.treatments]})
    return drawn


def _mark(treatment: Treatment, x: axes.Scale, area: axes.Area) -> dict[str, Any]:
    # Drops that began before the chart, or go on after it, run to its edge.
    start = max(x(axes.years(treatment.date)), area.left)
    end = area.right if treatment.is_ongoing and not treatment.end_date else x(axes.years(_last_day(treatment)))
    return {"of": treatment, "x": start, "width": round(min(end, area.right) - start, 2)}
