from django.db import models
from django.utils import timezone


class State(models.TextChoices):
    WAITING = "waiting"
    RUNNING = "running"
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"


class Pause(models.Model):
    """The mark of a paused archive. Its one row exists from a restore until a person says that this is the live one."""

    since = models.DateTimeField()

    def __str__(self) -> str:
        return "Paused"


class Job(models.Model):
    """A piece of background work. The handler for its `kind` runs it, and it is tried again if that fails."""

    kind = models.CharField(max_length=40)
    # Tells jobs of one kind apart, where one waiting job for each subject is enough.
    subject = models.CharField(max_length=100, blank=True)
    summary = models.CharField(max_length=200)
    payload = models.JSONField()
    state = models.CharField(max_length=10, choices=State, default=State.WAITING)
    attempts = models.PositiveIntegerField(default=0)
    # For a running job, this is the end of its lease. Null once the job has ended, or while it waits to be woken.
    next_attempt_at = models.DateTimeField("next attempt", null=True, default=timezone.now)
    last_error = models.TextField(blank=True)
    created_at = models.DateTimeField("created", default=timezone.now)
    give_up_at = models.DateTimeField("tried until")
    finished_at = models.DateTimeField("finished", null=True)
    # A recurring job never ends. It waits until the time that its handler names, or until it is woken.
    is_standing = models.BooleanField("recurring", default=False)
    # New work has come for a recurring job since its last attempt began.
    is_woken = models.BooleanField(default=False)

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["kind", "subject"], condition=models.Q(is_standing=True), name="one_standing"
            )
        ]
        indexes = [
            models.Index(fields=["next_attempt_at"], name="job_due"),
            models.Index(fields=["state", "finished_at"], name="job_state"),
            models.Index(fields=["subject", "kind"], name="job_subject"),
        ]

    def __str__(self) -> str:
        return self.summary
