from collections.abc import Iterator
from contextlib import contextmanager, suppress

from django.core.management import CommandError
from django.db import Error, models
from django.utils import timezone

from forum.archive.errors import Refused


class JournalEntry(models.Model):
    """Waits here until the store has it. The newest row stays, to say how far this database has come."""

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

    BACKUP, VERIFY, SCRUB, SAMPLE = "backup", "verify", "scrub", "sample"

    kind = models.CharField(max_length=10, unique=True)
    finished_at = models.DateTimeField()
    summary = models.TextField()
    is_clean = models.BooleanField()
    # Of the last run that was clean.
    succeeded_at = models.DateTimeField(null=True)

    def __str__(self) -> str:
        return self.kind

    @classmethod
    def note(cls, kind: str, summary: str, is_clean: bool) -> None:
        values = {"finished_at": timezone.now(), "summary": summary, "is_clean": is_clean}
        if is_clean:
            values["succeeded_at"] = values["finished_at"]
        cls.objects.update_or_create(kind=kind, defaults=values)

    @classmethod
    @contextmanager
    def recorded(cls, kind: str) -> Iterator[None]:
        """Note the block's failure, if it fails."""
        try:
            yield
        except BaseException as error:
            is_explained = isinstance(error, CommandError | Refused)
            with suppress(Error):
                cls.note(kind, str(error) if is_explained else f"The {kind} ended with {type(error).__name__}.", False)
            raise


class BackupTarget(models.Model):
    """A folder that has held a backup. If that is gone, its disk is probably not mounted."""

    path = models.TextField(unique=True)
    # Set while a run is under way, and so also after one that was killed.
    running_since = models.DateTimeField(null=True)

    def __str__(self) -> str:
        return self.path
