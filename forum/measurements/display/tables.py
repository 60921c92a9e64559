"""Builds tables with the values of the right and the left eye side by side."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import groupby
from uuid import UUID

from forum.db.keys import PrimaryKey
from forum.measurements.display import formatting
from forum.measurements.models import Measurement
from forum.measurements.readers.items import Reading

# What a summary has room for, in its order. The viewer shows the rest.
_SUMMARISED = (
    "Visual acuity",
    "Pressure",
    "Corneal thickness",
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
    """One eye's values in a row. In a table of latest values, it also says where they are from, and when."""

    texts: list[str] = field(default_factory=list)
    is_unreliable: bool = False
    instance_key: PrimaryKey | None = None
    typed_value_key: UUID | None = None
    at: str = ""


@dataclass
class Row:
    """One kind of value by one method, with its cells by eye."""

    label: str
    method: str
    cells: dict[str, Cell] = field(default_factory=dict)

    @property
    def others(self) -> list[tuple[str, Cell]]:
        """The cells that belong under neither eye: that for both eyes, and that for an unknown eye."""
        return [(eye, self.cells[eye]) for eye in ("B", "") if eye in self.cells]


def as_reading(one: Measurement) -> Reading:
    return Reading(one.kind, one.eye, one.value, one.unit, one.method, one.is_unreliable)


def _measured_together(readings: Iterable[Reading]) -> list[list[Reading]]:
    """Split readings into sets of one eye and one method. A kind that comes again starts another set."""
    by_eye_and_method: dict[tuple[str, str], list[list[Reading]]] = defaultdict(lambda: [[]])
    for reading in readings:
        sets = by_eye_and_method[reading.eye, reading.method]
        if any(other.kind == reading.kind for other in sets[-1]):
            sets.append([])
        sets[-1].append(reading)
    return [together for sets in by_eye_and_method.values() for together in sets]


def of_instance(readings: Iterable[Reading]) -> list[Row]:
    """Return the table for one instance's readings, with a row for each label and method."""
    rows: dict[tuple[str, str], Row] = {}
    for together in _measured_together(readings):
        first = together[0]
        for line in formatting.lines(together):
            row = rows.setdefault((line.label, first.method), Row(line.label, first.method))
            cell = row.cells.setdefault(first.eye, Cell(is_unreliable=first.is_unreliable))
            cell.texts.append(line.text)
    return list(rows.values())


def is_headline_thickness(kind: str) -> bool:
    """Return whether a kind is one of the central or overall thicknesses, which summaries and trends show."""
    return "thickness" in kind and any(word in kind for word in HEADLINE_THICKNESSES)


def latest(oldest_first: Iterable[Measurement]) -> list[Row]:
    """Return the summary table, with each eye's newest value of the main kinds by each method."""
    rows: dict[tuple[str, str], Row] = {}
    thickness_labels = set()
    exams = groupby(oldest_first, lambda one: (one.instance_id, one.typed_value_id, one.at))
    for (instance_key, typed_value_key, measured_at), measurements in exams:
        readings = [as_reading(measurement) for measurement in measurements]
        for reading in readings:
            if is_headline_thickness(reading.kind):
                thickness_labels.add(formatting.label(reading.kind))
        for row in of_instance(readings):
            for cell in row.cells.values():
                cell.instance_key = instance_key
                cell.typed_value_key = typed_value_key
                cell.at = measured_at
            # A newer exam replaces only the eyes that it measured.
            rows.setdefault((row.label, row.method), row).cells.update(row.cells)
    order = [*_SUMMARISED, *sorted(thickness_labels)]
    summarised = [row for row in rows.values() if row.label in order]
    return sorted(summarised, key=lambda row: order.index(row.label))
