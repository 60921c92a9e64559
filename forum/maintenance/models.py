from collections.abc import Iterator
from contextlib import contextmanager, suppress

from django.core.management import CommandError
from django.db import Error, models
from django.utils import timezone

from forum.archive.errors import Refused


class JournalEntry(models.Model):
    """An entry of the journal, which waits here until it has been written to the store.

    The newest row then stays, without its content, to say how far this database has come.
    """

    number = models.BigIntegerField(unique=True)
    content = models.JSONField(null=True)

    def __str__(self) -> str:
        return str(self.number)


class Damage(models.Model):
    """A file that did not read back as it was written."""

    path = models.TextField(unique=True)
    problem = models.TextField()
    found_at = models.DateTimeField(default=timezone.now)

    def __str__(self) -> str:
        return self.path


class Run(models.Model):
    """The last backup, verification, round of the scrub, or sample of offloaded instances."""

    BACKUP = "backup"
    VERIFY = "verify"
    SCRUB = "scrub"
    SAMPLE = "sample"

    kind = models.CharField(max_length=10, unique=True)
    finished_at = models.DateTimeField()
    summary = models.TextField()
    is_clean = models.BooleanField()
    # When the last clean run finished.
    succeeded_at = models.DateTimeField(null=True)

    def __str__(self) -> str:
        return self.kind

    @classmethod
    def note(cls, kind: str, summary: str, is_clean: bool) -> None:
        """Record that a run of this kind has just finished, in place of the one before it."""
        values = {"finished_at": timezone.now(), "summary": summary, "is_clean": is_clean}
        if is_clean:
            values["succeeded_at"] = values["finished_at"]
        cls.objects.update_or_create(kind=kind, defaults=values)

    @classmethod
    @contextmanager
    def recorded(cls, kind: str) -> Iterator[None]:
        """Record a failed run of this kind if the block raises, and let the error pass on. Success is not recorded."""
        try:
            yield
        except BaseException as error:
            is_explained = isinstance(error, CommandError | Refused)
            summary = str(error) if is_explained else f"The {kind} ended with {type(error).__name__}."
            with suppress(Error):
                cls.note(kind, summary, is_clean=False)
            raise


class BackupTarget(models.Model):
    """A folder that has held a backup. If that is gone, its disk is probably not mounted."""

    path = models.TextField(unique=True)
    # Set while a run is under way, and so also after one that was killed.
    running_since = models.DateTimeField(null=True)

    def __str__(self) -> str:
        return self.path
