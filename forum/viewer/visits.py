"""Lays out a patient's record as a grid, with a row for each visit and a column for each kind of exam."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import timedelta
from itertools import islice
from typing import Any, NamedTuple

from django.db.models import QuerySet
from django.utils import timezone

from forum.archive.models import Instance, Patient, Series
from forum.clinical import reviews
from forum.clinical.models import DocumentNote, Report, Treatment, VisitNote
from forum.db.keys import PrimaryKey
from forum.imaging import kinds
from forum.measurements.display import changes
from forum.measurements.models import Measurement
from forum.measurements.readers import registry
from forum.viewer.overview import Overview

# Each column's title, and its modalities. Any other modality comes under the last.
COLUMNS = {
    "OCT": ("OPT", "OPTENF", "OPTBSV", "OPM"),
    "Photographs": ("OP", "XC", "GM"),
    "Visual fields": ("OPV",),
    "Acuity and refraction": ("VA", "AR", "SRF", "LEN"),
    "Biometry": ("OAM", "KER", "IOL", "US"),
    "Reports": ("DOC", "SR"),
    "Other": (),
}
_COLUMN_OF = {modality: title for title, modalities in COLUMNS.items() for modality in modalities}
# A visit that nobody has reviewed stands out for this long. An old record would otherwise be covered in reminders.
_NEW_FOR = timedelta(days=14)


class _Row(NamedTuple):
    """The columns that decide where a document stands in the grid, by their names in a query."""

    acquired_at: str
    series__modality: str
    sop_class_uid: str
    laterality: str
    measurement_laterality: str
    series: PrimaryKey
    document_title: str
    number: str
    pk: PrimaryKey


class Column(NamedTuple):
    title: str
    # Whether it has documents of one eye, and so a half for each.
    has_eyes: bool


@dataclass
class Stack:
    """The documents of one series that show the same eye on the same day, in order of time."""

    day: str
    keys: list[PrimaryKey] = field(default_factory=list)
    # The rest is filled in only for the stacks of one page.
    first: Any = None
    key_values: list[tuple[Measurement, str]] = field(default_factory=list)
    has_key_image: bool = False
    has_note: bool = False

    @property
    def column(self) -> str:
        return _column_of(self.first.series.modality, self.first.sop_class_uid)

    @property
    def is_numbers(self) -> bool:
        """Whether the document is only its values, so that a thumbnail would add nothing."""
        sop_class_uid = self.first.sop_class_uid
        return sop_class_uid in registry.DEVICE_CLASSES and sop_class_uid != registry.FIELD_CLASS

    @property
    def needs_eye(self) -> bool:
        """Whether it is a picture that states no eye. A report or a set of values often has none to state."""
        is_picture = kinds.of(self.first.sop_class_uid, self.first.syntax) in (kinds.Kind.OTHER, kinds.Kind.VIDEO)
        return is_picture and not self.first.eye and not self.is_numbers


@dataclass
class Visit:
    """One day: its documents by eye, and what was written about it."""

    day: str
    # The day's first documents are on the page before.
    is_continued: bool
    right: list[Stack] = field(default_factory=list)
    left: list[Stack] = field(default_factory=list)
    others: list[Stack] = field(default_factory=list)
    # The descriptions of the day's studies, as an ordered set.
    descriptions: dict[str, None] = field(default_factory=dict)
    columns: list[Column] = field(default_factory=list)
    written: "Written | None" = None
    review: reviews.Status | None = None
    # For a day without documents, the days just before it that have none either. They all share its row.
    earlier_days: list["Visit"] = field(default_factory=list)

    @property
    def has_documents(self) -> bool:
        return bool(self.right or self.left or self.others)

    def cells(self) -> list[dict[str, Any]]:
        """Return the day's stacks for each column, by eye."""
        sides = {"right": self.right, "left": self.left, "others": self.others}
        cells: list[dict[str, Any]] = []
        for title, _ in self.columns:
            cell = {side: [stack for stack in stacks if stack.column == title] for side, stacks in sides.items()}
            cells.append({"title": title, **cell})
        return cells

    @property
    def is_new(self) -> bool:
        """Whether it has results that arrived lately and wait for a review."""
        since = timezone.now() - _NEW_FOR
        return bool(self.review and any(document.received_at > since for document in self.review.waiting))


@dataclass
class Written:
    """What was written about one day."""

    # The typed values by their label, each with its text.
    values: dict[str, list[tuple[Measurement, str]]] = field(default_factory=dict)
    treatments: list[Treatment] = field(default_factory=list)
    notes: list[VisitNote] = field(default_factory=list)
    withdrawn_reports: list[Report] = field(default_factory=list)


def _column_of(modality: str, sop_class_uid: str) -> str:
    if modality not in _COLUMN_OF and sop_class_uid == kinds.PDF_CLASS:
        return "Reports"
    return _COLUMN_OF.get(modality, "Other")


def _written_by_day(overview: Overview) -> dict[str, Written]:
    by_day: dict[str, Written] = defaultdict(Written)
    typed_in = [one for one in overview.measurements if one.typed_value_id and one.kind != "logmar"]
    for one in sorted(typed_in, key=lambda one: (one.kind, one.eye != "R", one.at)):
        by_day[one.at[:8]].values.setdefault(changes.label(one.kind), []).append((one, changes.short_text(one)))
    for treatment in overview.treatments:
        if treatment.date <= timezone.localdate():
            by_day[f"{treatment.date:%Y%m%d}"].treatments.append(treatment)
    for note in overview.notes:
        if isinstance(note, VisitNote):
            by_day[f"{note.day:%Y%m%d}"].notes.append(note)
    for report in overview.withdrawn_reports:
        by_day[f"{timezone.localdate(report.created_at):%Y%m%d}"].withdrawn_reports.append(report)
    return dict(by_day)


class Grid:
    """The visits of some of a patient's series. Its number of queries is the same however many documents there are.

    Without an `overview` it has only the documents' names, for a role that may not see results.
    """

    def __init__(
        self, patient: Patient, series: QuerySet[Series], overview: Overview | None, is_whole: bool, is_stacked: bool
    ) -> None:
        self.patient = patient
        self.overview = overview
        self.written = _written_by_day(overview) if overview and is_whole else {}
        self._is_stacked = is_stacked
        # Sorted here, because PostgreSQL would walk back through everybody's documents to find the newest.
        rows = list(Instance.objects.filter(series__in=series).values_list(*_Row._fields))
        self._rows_by_day = defaultdict(list)
        for row in rows:
            self._rows_by_day[row[0][:8]].append(row)
        has_eyes: dict[str, bool] = defaultdict(bool)
        for modality, sop_class_uid, laterality, measured in {row[1:5] for row in rows}:
            has_eyes[_column_of(modality, sop_class_uid)] |= (laterality or measured) in ("R", "L")
        self.columns = [Column(title, has_eyes[title]) for title in COLUMNS if title in has_eyes]

    def _stacks(self) -> Iterator[Stack]:
        """Yield the stacks, of the newest day first. A day with no document stands among them as an empty stack."""
        for day in sorted({*self._rows_by_day, *self.written}, reverse=True):
            stacks: dict[object, Stack] = {}
            for row in sorted(map(_Row._make, self._rows_by_day.get(day, [])), key=_in_time):
                eye = row.laterality or row.measurement_laterality
                likeness = (row.series, eye, row.document_title, row.sop_class_uid) if self._is_stacked else row.pk
                stacks.setdefault(likeness, Stack(day)).keys.append(row.pk)
            yield from stacks.values() or [Stack(day)]

    def page(self, start: int, size: int, continued_day: str | None) -> tuple[list[Visit], dict[str, Any] | None]:
        """Return the visits that about `size` stacks fill, and where the next page starts if there is one."""
        remaining = list(islice(self._stacks(), start, start + size + 1))
        shown = remaining[:size]
        next_page = None
        if len(remaining) > size:
            # A visit is cut in two only if it fills a page.
            cut_day = remaining[size].day
            shown = [stack for stack in shown if stack.day != cut_day] or shown
            next_page = {"start": start + len(shown), "day": shown[-1].day}
        visits = {}
        for day in dict.fromkeys(stack.day for stack in shown):
            visits[day] = Visit(day, day == continued_day, columns=self.columns)
            if day != continued_day:
                visits[day].written = self.written.get(day)
        for stack in self._filled([stack for stack in shown if stack.keys]):
            visit = visits[stack.day]
            {"R": visit.right, "L": visit.left}.get(stack.first.eye, visit.others).append(stack)
            if stack.first.series.study.description:
                visit.descriptions[stack.first.series.study.description] = None
        if self.overview and visits:
            self._add_reviews(visits)
        return _in_rows(visits.values()), next_page

    def _filled(self, stacks: list[Stack]) -> list[Stack]:
        """Give each stack its first document, its key values and its flags. One that has just moved is left out."""
        of_patient = Instance.objects.filter(series__study__patient=self.patient).select_related("series__study")
        firsts = of_patient.in_bulk([stack.keys[0] for stack in stacks])
        stacks = [stack for stack in stacks if stack.keys[0] in firsts]
        for stack in stacks:
            stack.first = firsts[stack.keys[0]]
        if self.overview:
            by_document = defaultdict(list)
            for measurement in self.overview.measurements:
                by_document[measurement.instance_id].append(measurement)
            with_key_image = {mark.instance_id for mark in self.overview.key_images}
            with_note = {note.instance_id for note in self.overview.notes if isinstance(note, DocumentNote)}
            for stack in stacks:
                # In a stack of several, the last measured is the one that counts.
                measured = [by_document[pk] for pk in stack.keys if pk in by_document]
                stack.key_values = changes.key_values(measured[-1]) if measured else []
                stack.has_key_image = not with_key_image.isdisjoint(stack.keys)
                stack.has_note = not with_note.isdisjoint(stack.keys)
        return stacks

    def _add_reviews(self, visits: dict[str, Visit]) -> None:
        days = [day for day, visit in visits.items() if not visit.is_continued]
        for day, status in reviews.statuses_on(self.patient, days).items():
            visits[day].review = status


def _in_rows(visits: Iterable[Visit]) -> list[Visit]:
    """Put each run of days without documents into one row, so that years of monthly injections take little room."""
    rows: list[Visit] = []
    for visit in visits:
        if rows and not visit.has_documents and not rows[-1].has_documents:
            rows[-1].earlier_days.append(visit)
        else:
            rows.append(visit)
    return rows


def _in_time(row: _Row) -> tuple[str, int, PrimaryKey]:
    """Return what a document is sorted by: its time, its Instance Number, and its arrival."""
    has_number = re.fullmatch(r"[0-9]{1,9}", row.number)
    return row.acquired_at, int(row.number) if has_number else 0, row.pk
