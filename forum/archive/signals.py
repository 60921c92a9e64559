"""How the archive reaches the apps above it. Signals are sent inside the transaction; a receiver only writes rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

from django.dispatch import Signal

from forum.access.audit import Actor
from forum.archive.models import Instance, Series


@dataclass(frozen=True, slots=True)
class Place:
    patient_key: int
    study_key: int
    study_uid: str
    series_key: int
    series_uid: str
    # An order or a patient without files had a say, so a rebuild from the headers would file it otherwise.
    needs_journal: bool = False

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

    @classmethod
    def without_sender(cls, instance: Instance, actor: Actor, outcome: Outcome) -> "Arrival":
        """Describe a file that a repair or a rebuild has put in place."""
        kind = (instance.sop_class_uid, instance.syntax)
        return cls(instance.pk, Place.of(instance.series), actor, outcome, *kind, is_first=False, is_retrieved=True)


@dataclass(frozen=True, slots=True)
class Change:
    """What a correction did. The lists hold instances' keys."""

    actor: Actor
    # Now in another study.
    moved: Sequence[int] = ()
    # In the same study, which now has another patient or patient ID.
    renamed: Sequence[int] = ()
    with_new_eye: Sequence[int] = ()
    # Nothing was corrected: the patients' rows were made anew from the files and the journal.
    is_rebuild: bool = False


# With `arrival`.
stored = Signal()

# With `patient_keys`, those whose values, studies or documents a person has changed, and the `change`.
corrected = Signal()

# A command has just migrated the database, and has not begun its own work. No transaction is open.
upgraded = Signal()
