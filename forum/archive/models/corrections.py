"""What deletions and corrections leave behind, so that they can be undone and are not reversed by a resend."""

from django.db import models
from django.utils import timezone

from forum.archive.models.instances import StoredFile
from forum.archive.models.patients import Patient
from forum.db.fields import Text


class Binned(StoredFile):
    """A deleted instance in the recycle bin.

    Its rows are packed away here, so that no query can find it. Its file stays in the store.
    """

    # Stands in `deleted_by` for a report that was withdrawn. No account can have this name.
    WITHDRAWAL = "withdrawn: it has become false"

    patient = models.ForeignKey(Patient, models.PROTECT, related_name="binned")
    instance_key = models.BigIntegerField(unique=True)
    uid = Text(db_index=True)
    # Its file names the wrong patient or eye, so it is refused if it is sent again.
    changed_hands = models.BooleanField()
    label = Text()
    # The columns of the instance, its series, its study and its references, from which a restore makes the rows again.
    rows = models.JSONField()
    header = models.BinaryField()
    thumbnail = models.BinaryField(null=True)
    deleted_at = models.DateTimeField(default=timezone.now)
    deleted_by = Text()

    def __str__(self) -> str:
        return self.label

    @property
    def is_withdrawn(self) -> bool:
        """Whether it was taken out of the record because it shows the wrong patient or eye. No person restores it."""
        return self.deleted_by == self.WITHDRAWAL


class Purged(models.Model):
    """The UID of an instance that was deleted for good.

    It is remembered because another archive may still have the instance, and nothing must bring it back unasked.
    """

    uid = Text(db_index=True)
    changed_hands = models.BooleanField()

    def __str__(self) -> str:
        return self.uid


class Correction(models.Model):
    """A merge, a reassignment or a change of eye, with what it takes to undo it."""

    MERGE, REASSIGNMENT, EYE = "merge", "reassignment", "eye"

    kind = Text()
    at = models.DateTimeField(default=timezone.now)
    actor = Text()
    summary = Text()
    # The primary keys of two patients. They are not foreign keys, because a merge may since have removed the rows.
    source_key = models.BigIntegerField(db_index=True)
    target_key = models.BigIntegerField(db_index=True)
    before = models.JSONField()
    undone_at = models.DateTimeField(null=True)

    def __str__(self) -> str:
        return self.summary
