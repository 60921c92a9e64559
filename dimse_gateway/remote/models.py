from django.db import models
from django.utils import timezone

from forum.nodes.models import Node


class State(models.TextChoices):
    WAITING = "waiting"
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"


class Retrieval(models.Model):
    """Of a study, or of one series or instance in it."""

    node = models.ForeignKey(Node, models.CASCADE, related_name="+")
    study_uid = models.TextField(db_index=True)
    series_uid = models.TextField(blank=True)
    instance_uid = models.TextField(blank=True)
    # Names the patient as the other archive does.
    label = models.TextField()
    asked_by = models.TextField()
    # By a saved search, which leaves out what has been deleted here.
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
    """What it finds is retrieved."""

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
    """A part of a pull whose studies have all been listed."""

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
