"""The signals by which the archive tells the apps above it what has happened, and their arguments.

`stored` and `corrected` are sent inside the transaction, so their receivers must only write rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

from django.dispatch import Signal

from forum.access.audit import Actor
from forum.archive.models import Correction, Instance, Series
from forum.db.keys import PrimaryKey


@dataclass(frozen=True, slots=True)
class Place:
    """The patient, study and series under which an instance is filed."""

    patient_key: PrimaryKey
    study_key: PrimaryKey
    study_uid: str
    series_key: PrimaryKey
    series_uid: str
    # An order or a patient without files had a say, so a rebuild from the headers would file it otherwise.
    needs_journal: bool = False

    @classmethod
    def of(cls, series: Series) -> "Place":
        return cls(series.study.patient_id, series.study_id, series.study.uid, series.pk, series.uid)


class Outcome(Enum):
    """What the archive did with an object that it accepted."""

    STORED = "stored"
    ALREADY_THERE = "already there"
    # It took the place of a file that was lost, damaged or offloaded.
    RESTORED = "restored"
    # It took the place of another object with the same SOP Instance UID.
    REPLACED = "replaced"


@dataclass(frozen=True, slots=True)
class Arrival:
    """The argument of the `stored` signal: an instance that has just been stored, restored or replaced."""

    instance_key: PrimaryKey
    place: Place
    actor: Actor
    outcome: Outcome
    sop_class_uid: str
    syntax: str
    # The first of its series in this association or import. Receivers that care about studies skip the others.
    is_first: bool
    # We asked another archive for it, so it is not a new result.
    is_retrieved: bool
    # An earlier instance with its UID was deleted.
    was_deleted: bool = False

    @classmethod
    def without_sender(cls, instance: Instance, actor: Actor, outcome: Outcome) -> "Arrival":
        """Describe a file that a repair or a rebuild has put in place."""
        kind = (instance.sop_class_uid, instance.syntax)
        return cls(instance.pk, Place.of(instance.series), actor, outcome, *kind, is_first=False, is_retrieved=True)


@dataclass(frozen=True, slots=True)
class Change:
    """The argument of the `corrected` signal: what a correction did. The lists hold the primary keys of instances."""

    actor: Actor
    # Now in another study.
    moved: Sequence[PrimaryKey] = ()
    # In the same study, which now has another patient or patient ID.
    renamed: Sequence[PrimaryKey] = ()
    with_new_eye: Sequence[PrimaryKey] = ()
    # Nothing was corrected: the patients' rows were made anew from the files and the journal.
    is_rebuild: bool = False
    # Set if the correction was to undo this merge.
    undone_merge: Correction | None = None


# An instance has been stored. The argument `arrival` describes it.
stored = Signal()

# A person has changed the values, studies or documents of some patients. The arguments are `patient_keys` and `change`.
corrected = Signal()

# A command has just migrated the database, and has not begun its own work. No transaction is open.
upgraded = Signal()
