from django.db import models

from forum.archive.models import Instance, Patient
from forum.db.fields import Text


class Measurement(models.Model):
    """One number that was read from an instance, such as an eye's axial length.

    Its patient is its instance's, so it follows every correction. The row stays while the instance is in the bin.
    """

    instance = models.ForeignKey(Instance, models.DO_NOTHING, db_constraint=False, related_name="measurements")
    kind = models.TextField()
    eye = models.CharField(max_length=1, blank=True)
    value = models.FloatField()
    unit = models.TextField(blank=True)
    method = models.TextField()
    at = Text()
    is_unreliable = models.BooleanField(default=False)

    def __str__(self) -> str:
        return self.kind

    @classmethod
    def of(cls, patient: Patient) -> "models.QuerySet[Measurement]":
        """Return a patient's measurements, oldest first."""
        return cls.objects.filter(instance__series__study__patient=patient).order_by("at", "instance", "pk")


class Unread(models.Model):
    """An instance that is queued to have its measurements read."""

    instance = models.ForeignKey(Instance, models.DO_NOTHING, db_constraint=False, related_name="unread")

    def __str__(self) -> str:
        return f"Instance {self.instance_id}"
