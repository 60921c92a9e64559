"""How the archive reaches the apps above it. Signals are sent inside the transaction; a receiver only writes rows."""

from dataclasses import dataclass
from enum import Enum

from django.dispatch import Signal

from forum.access.audit import Actor
from forum.archive.models import Series


@dataclass(frozen=True, slots=True)
class Place:
    patient_key: int
    study_key: int
    study_uid: str
    series_key: int
    series_uid: str

    @classmethod
    def of(cls, series: Series) -> "Place":
        return cls(series.study.patient_id, series.study_id, series.study.uid, series.pk, series.uid)


class Outcome(Enum):
    STORED = "stored"
    ALREADY_THERE = "already there"
    RESTORED = "restored"
    REPLACED = "replaced"


@dataclass(frozen=True, slots=True)
class Arrival:
    instance_key: int
    place: Place
    actor: Actor
    outcome: Outcome
    sop_class_uid: str
    syntax: str
    # The first of its series in this association or import. Receivers that care about studies skip the others.
    is_first: bool
    # We asked another archive for it, so it is no news.
    is_retrieved: bool


# With `arrival`.
stored = Signal()

# With `patient_keys`: those whose values, studies or documents a person has changed.
corrected = Signal()
