"""Values side by side for the right and the left eye."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import groupby

from forum.measurements.display import formatting
from forum.measurements.models import Measurement
from forum.measurements.readers.items import Reading

# What a summary has room for, in its order. The viewer shows the rest.
_SUMMARISED = (
    "Visual acuity",
    "Refraction",
    "Sphere",
    "Near add",
    "K flat",
    "K steep",
    "Axial length",
    "Anterior chamber depth",
    "MD",
    "PSD",
    "VFI",
)
HEADLINE_THICKNESSES = ("center_subfield", "center_point", "central", "average", "rnfl_thickness")


@dataclass
class Cell:
    texts: list[str] = field(default_factory=list)
    is_unreliable: bool = False
    instance_key: int = 0
    at: str = ""


@dataclass
class Row:
    label: str
    method: str
    cells: dict[str, Cell] = field(default_factory=dict)

    @property
    def others(self) -> list[tuple[str, Cell]]:
        return [(eye, self.cells[eye]) for eye in ("B", "") if eye in self.cells]


def as_reading(one: Measurement) -> Reading:
    return Reading(one.kind, one.eye, one.value, one.unit, one.method, one.is_unreliable)


def _sets(readings: Iterable[Reading]) -> Iterable[list[Reading]]:
    """Values that were measured together. A kind that comes again starts another set."""
    found: dict[tuple[str, str], list[list[Reading]]] = defaultdict(lambda: [[]])
    for one in readings:
        sets = found[one.eye, one.method]
        if any(other.kind == one.kind for other in sets[-1]):
            sets.append([])
        sets[-1].append(one)
    return [listed for sets in found.values() for listed in sets]


def of_instance(readings: Iterable[Reading]) -> list[Row]:
    rows: dict[tuple[str, str], Row] = {}
    for listed in _sets(readings):
        first = listed[0]
        for line in formatting.lines(listed):
            row = rows.setdefault((line.label, first.method), Row(line.label, first.method))
            row.cells.setdefault(first.eye, Cell(is_unreliable=first.is_unreliable)).texts.append(line.text)
    return list(rows.values())


def is_headline_thickness(kind: str) -> bool:
    return "thickness" in kind and any(word in kind for word in HEADLINE_THICKNESSES)


def latest(oldest_first: Iterable[Measurement]) -> list[Row]:
    rows: dict[tuple[str, str], Row] = {}
    thicknesses = set()
    for (key, at), group in groupby(oldest_first, lambda one: (one.instance_id, one.at)):
        listed = list(group)
        thicknesses |= {formatting.label(one.kind) for one in listed if is_headline_thickness(one.kind)}
        for row in of_instance(map(as_reading, listed)):
            for cell in row.cells.values():
                cell.instance_key, cell.at = key, at
            rows.setdefault((row.label, row.method), row).cells.update(row.cells)
    order = [*_SUMMARISED, *sorted(thicknesses)]
    return sorted((row for row in rows.values() if row.label in order), key=lambda row: order.index(row.label))
