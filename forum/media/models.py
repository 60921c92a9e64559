from django.core.exceptions import ValidationError
from django.db import models
from django.utils import timezone

from forum.jobs.models import Job
from forum.media import profiles
from forum.nodes.models import between, validate_folder


class Trigger(models.TextChoices):
    """When a burner writes discs."""

    ON_REQUEST = "request", "Only when somebody asks"
    DELAY = "delay", "Some time after a study has arrived: a disc for each patient"
    DAILY = "daily", "At a time of day: all new studies together"
    FULL = "full", "When new studies fill a disc"


class Burner(models.Model):
    """A folder from which a person or a robot takes disc images, and the rule for when they are written."""

    name = models.CharField(max_length=100)
    folder = models.CharField(
        max_length=500, validators=[validate_folder], help_text="Where the burner or robot picks them up."
    )
    profile = models.CharField(max_length=20, choices=profiles.CHOICES, default=profiles.AUTOMATIC)
    capacity_mb = models.PositiveIntegerField(
        "size of a disc, in MB",
        null=True,
        blank=True,
        validators=between(2, 200_000),
        help_text="Empty is the profile's.",
    )
    as_folders = models.BooleanField("write folders in place of ISO files", default=False)
    trigger = models.CharField("write discs", max_length=10, choices=Trigger, default=Trigger.ON_REQUEST)
    delay_minutes = models.PositiveIntegerField(
        "minutes after a study's last image", default=30, validators=between(0, 1_000_000)
    )
    time = models.TimeField("time of day", null=True, blank=True)
    # The primary key of the newest instance that its rule has seen.
    last_key = models.BigIntegerField(null=True, editable=False)
    # When its daily rule last ran, or else when its rule was turned on.
    last_at = models.DateTimeField(default=timezone.now, editable=False)

    def __str__(self) -> str:
        return self.name

    def clean(self) -> None:
        if self.trigger == Trigger.DAILY and self.time is None:
            raise ValidationError({"time": "Give the time."})

    def capacity_for(self, profile: profiles.Profile) -> int:
        """Return the size of a disc in bytes: the burner's own setting, or else the profile's."""
        return self.capacity_mb << 20 if self.capacity_mb else profile.capacity


class Waiting(models.Model):
    """An instance that a rule has yet to put on a disc."""

    burner = models.ForeignKey(Burner, models.CASCADE)
    instance_key = models.BigIntegerField()

    def __str__(self) -> str:
        return f"Instance {self.instance_key}"


class DiscOrder(models.Model):
    """A request to write some instances to a burner, with its job, its progress and its outcome."""

    burner = models.ForeignKey(Burner, models.CASCADE)
    job = models.OneToOneField(Job, models.CASCADE)
    asked_by = models.TextField()
    # Set if the instances are all one patient's. Any that are someone else's by the time of writing then stay out.
    patient_key = models.BigIntegerField(null=True)
    total = models.PositiveIntegerField()
    written = models.PositiveIntegerField(default=0)
    outcome = models.TextField(blank=True)

    def __str__(self) -> str:
        return f"Disc order {self.pk}"


class Ordered(models.Model):
    """An instance that belongs to a disc order."""

    order = models.ForeignKey(DiscOrder, models.CASCADE, related_name="instances")
    instance_key = models.BigIntegerField()

    def __str__(self) -> str:
        return f"Instance {self.instance_key}"
