from django.db import models
from django.utils import timezone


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
    """The last backup, verification or round of the scrub."""

    BACKUP, VERIFY, SCRUB = "backup", "verify", "scrub"

    kind = models.CharField(max_length=10, unique=True)
    finished_at = models.DateTimeField()
    summary = models.TextField()
    is_clean = models.BooleanField()

    def __str__(self) -> str:
        return self.kind

    @classmethod
    def note(cls, kind: str, summary: str, is_clean: bool) -> None:
        cls.objects.update_or_create(
            kind=kind, defaults={"finished_at": timezone.now(), "summary": summary, "is_clean": is_clean}
        )
