from django.db import models
from django.utils import timezone

from forum.nodes.models import Node


class State(models.TextChoices):
    """How far a retrieval has come."""

    WAITING = "waiting"
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"


class Retrieval(models.Model):
    """A request to fetch a study, or one series or instance of it, from another archive."""

    node = models.ForeignKey(Node, models.CASCADE, related_name="+")
    study_uid = models.TextField(db_index=True)
    series_uid = models.TextField(blank=True)
    instance_uid = models.TextField(blank=True)
    # Names the patient as the other archive does.
    label = models.TextField()
    asked_by = models.TextField()
    # A saved search asked for it. Such a retrieval leaves out what has been deleted here.
    is_automatic = models.BooleanField(default=False)
    created_at = models.DateTimeField(default=timezone.now)
    state = models.CharField(max_length=10, choices=State, default=State.WAITING)
    expected = models.PositiveIntegerField(default=0)
    arrived = models.PositiveIntegerField(default=0)
    attempts = models.PositiveIntegerField(default=0)
    last_error = models.TextField(blank=True)

    class Meta:
        indexes = [models.Index(fields=["node", "state"], name="retrieval_open")]

    def __str__(self) -> str:
        return f"Retrieval {self.pk}"


class SavedSearch(models.Model):
    """A query that runs at intervals against another archive. The studies that it finds are retrieved."""

    node = models.ForeignKey(Node, models.CASCADE, related_name="+")
    name = models.CharField(max_length=100)
    keys = models.JSONField()
    last_days = models.PositiveIntegerField(null=True)
    every_minutes = models.PositiveIntegerField()
    next_at = models.DateTimeField(default=timezone.now)
    last_outcome = models.TextField(blank=True)

    def __str__(self) -> str:
        return self.name


class PulledRange(models.Model):
    """The saved answer to one query of `forum pull`, from which an interrupted pull resumes."""

    node = models.ForeignKey(Node, models.CASCADE, related_name="+")
    # The date range that the whole pull asked for, and this part's query.
    pull = models.TextField()
    query = models.TextField()
    studies = models.JSONField()
    is_cut = models.BooleanField()

    class Meta:
        constraints = [models.UniqueConstraint(fields=["node", "pull", "query"], name="one_pulled_range")]

    def __str__(self) -> str:
        return self.query
