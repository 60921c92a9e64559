"""Gathers what a doctor wants to know first about a patient: values and their change, treatments, and notes."""

from dataclasses import dataclass, field
from datetime import date, datetime
from functools import cached_property
from typing import Any
from uuid import UUID

from django.utils import timezone

from forum.archive.models import Correction, Patient
from forum.clinical.models import DocumentNote, Mark, Report, Treatment, VisitNote
from forum.db.keys import PrimaryKey
from forum.measurements.display import changes
from forum.measurements.models import Measurement, TypedValue

_MAX_PROCEDURES = 3


@dataclass
class Course:
    """One eye's treatments in short."""

    eye: str
    drops: list[Treatment] = field(default_factory=list)
    # These two are newest first.
    injections: list[Treatment] = field(default_factory=list)
    procedures: list[Treatment] = field(default_factory=list)

    @property
    def since_injection(self) -> str:
        """How long ago the last injection was, such as "6 weeks ago"."""
        days = (timezone.localdate() - self.injections[0].date).days
        if days >= 14:
            return f"{days // 7} weeks ago"
        return {0: "today", 1: "yesterday"}.get(days, f"{days} days ago")


def _when(note: Any) -> tuple[date, datetime]:
    return getattr(note, "day", None) or timezone.localdate(note.created_at), note.created_at


class Overview:
    """A patient's measurements and entries, for a template. Each kind is read once, and only if it is asked for."""

    def __init__(self, patient: Patient) -> None:
        self.patient = patient

    @cached_property
    def measurements(self) -> list[Measurement]:
        return list(Measurement.of(self.patient))

    @cached_property
    def values(self) -> list[changes.Row]:
        return changes.latest(self.measurements)

    @cached_property
    def typed_values(self) -> list[TypedValue]:
        return list(TypedValue.of(self.patient).order_by("kind", "-eye", "at"))

    @cached_property
    def treatments(self) -> list[Treatment]:
        """The treatments, newest first."""
        return list(Treatment.of(self.patient).order_by("-date", "-eye", "-created_at"))

    @cached_property
    def courses(self) -> list[Course]:
        """The present drops, the injections and the last operations of each eye that has any."""
        courses = []
        for eye in ("R", "L"):
            course = Course(eye)
            for treatment in self.treatments:
                if treatment.eye not in (eye, "B"):
                    continue
                if treatment.is_ongoing:
                    course.drops.append(treatment)
                elif treatment.kind == Treatment.Kind.INJECTION:
                    course.injections.append(treatment)
                elif treatment.kind != Treatment.Kind.DROPS and len(course.procedures) < _MAX_PROCEDURES:
                    course.procedures.append(treatment)
            if course != Course(eye):
                courses.append(course)
        return courses

    @cached_property
    def notes(self) -> list[Any]:
        """The notes on visits and on documents together, newest first. One on a visit counts as of that day."""
        on_documents = DocumentNote.of(self.patient).select_related("instance__series")
        notes: list[Any] = [*VisitNote.of(self.patient), *on_documents]
        return sorted(notes, key=_when, reverse=True)

    @cached_property
    def key_images(self) -> list[Mark]:
        """The key images, of the newest documents first."""
        marks = Mark.of(self.patient).filter(kind=Mark.Kind.KEY_IMAGE).select_related("instance__series")
        return list(marks.order_by("-instance__acquired_at", "instance", "frame"))

    @cached_property
    def withdrawn_reports(self) -> list[Report]:
        return list(Report.of(self.patient).exclude(withdrawn_because=""))

    @cached_property
    def in_doubt(self) -> set[UUID]:
        """The primary keys of the entries that may be another person's, since a merge has been undone."""
        entries = [*self.notes, *self.treatments, *self.typed_values]
        return {entry.pk for entry in entries if getattr(entry, "is_in_doubt", False)}

    @cached_property
    def records_with_doubts(self) -> list[PrimaryKey]:
        """The records that this one was once merged into, and that still have entries which may be this patient's."""
        merges = Correction.objects.filter(kind=Correction.MERGE, source_key=self.patient.pk).exclude(undone_at=None)
        others = list(merges.values_list("target_key", flat=True))
        if not others:
            return []
        found: set[PrimaryKey] = set()
        for model in (VisitNote, Treatment, TypedValue):
            doubtful = model.objects.filter(patient__in=others, is_in_doubt=True, is_removed=False)
            found.update(doubtful.values_list("patient", flat=True))
        return sorted(found)
