"""Sets patients' records side by side, and marks the words in which they differ."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

from forum.archive.identity import corrections
from forum.archive.models import Patient
from forum.archive.shortcuts import display_value, field_label
from forum.imaging import names, spellings

_NAME_PARTS = ("Family name", "Given name", "Middle name", "Title", "Suffix")


@dataclass
class Row:
    """One detail of several records."""

    label: str
    # Each record's words, and for each word whether it is one that differs.
    cells: list[list[tuple[str, bool]]]
    differs: bool
    # The values differ only as Müller and MUELLER do.
    is_spelling: bool


def side_by_side(patients: Sequence[Patient], fields: Sequence[str] = corrections.FIELDS) -> list[Row]:
    """Return a row for each part of the name and each other field, leaving out those that are empty for all."""
    rows = []
    for field in fields:
        if field == "name":
            rows += _name_rows(patients)
        else:
            shown = [display_value(field, getattr(patient, field)) for patient in patients]
            rows.append(_row(field_label(field), shown, str.__eq__))
    return [row for row in rows if any(row.cells)]


def _name_rows(patients: Sequence[Patient]) -> list[Row]:
    """Return a row for each component of the names, and one for the names in other scripts."""
    components = []
    other_scripts = []
    for patient in patients:
        first_group, _, further_groups = patient.name.partition("=")
        components.append(names.components(first_group))
        other_scripts.append(names.display(further_groups))
    rows = [
        _row(label, [parts[number] for parts in components], spellings.are_alike)
        for number, label in enumerate(_NAME_PARTS)
    ]
    return [*rows, _row("In other scripts", other_scripts, spellings.are_alike)]


def _row(label: str, shown: list[str], are_alike: Callable[[str, str], bool]) -> Row:
    """Compare the values of one detail. A value that is missing differs from none."""
    stated = [value for value in shown if value]
    is_unequal = len(set(stated)) > 1
    differs = not all(are_alike(one, other) for one, other in combinations(stated, 2))
    cells = []
    for number, value in enumerate(shown):
        # The first record is the one in question, so the others are compared with it and not with each other.
        counterparts = shown[:1] if number and shown[0] else stated
        cells.append([(word, any(word not in other.split() for other in counterparts)) for word in value.split()])
    return Row(label, cells, differs, is_spelling=is_unequal and not differs)
