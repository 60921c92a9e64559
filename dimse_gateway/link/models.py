import logging
from pathlib import Path
from typing import Any

from django.core.exceptions import ValidationError
from django.core.validators import RegexValidator
from django.db import models, transaction
from django.db.models import Q
from django.utils import timezone

from forum.imaging import kinds
from forum.nodes.models import NetworkSettings, Node, between, validate_ae_title, validate_folder

logger = logging.getLogger(__name__)

# A backslash would split a DICOM value in two.
_one_value = RegexValidator(r"\A[^\\\x00-\x1f]*\Z", "It cannot hold a backslash or a line break.")
_MODALITIES = {code: f"{code}: {name}" for code, name in sorted((kinds.MODALITIES | {"IOP": "Eye pressure"}).items())}
_LEVELS = {logging.getLevelNamesMapping()[name]: name for name in ("DEBUG", "INFO", "WARNING", "ERROR", "FATAL")}


def _line(label: str | None = None) -> Any:
    """Return a field for an optional line of text that fits one DICOM value."""
    return models.CharField(label, max_length=64, blank=True, validators=[_one_value])


def _provider(label: str) -> Any:
    """Return a field for a node that serves the station. Empty means this archive."""
    return models.ForeignKey(
        Node,
        models.PROTECT,
        null=True,
        blank=True,
        related_name="+",
        verbose_name=label,
        help_text="Empty is this archive.",
    )


class Laterality(models.TextChoices):
    """The attribute in which a station's objects state the eye, if any."""

    SERIES = "series", "Laterality of the series (right or left)"
    IMAGE = "image", "Image Laterality (right, left or both)"
    NONE = "none", "No laterality"


class Station(models.Model):
    """A watched folder whose pictures and PDFs are sent as DICOM, for an instrument that cannot do so itself."""

    name = models.CharField("station name", max_length=16, validators=[_one_value])
    ae_title = models.CharField("AE title", max_length=16, unique=True, validators=[validate_ae_title])
    # Through this node our own gateway admits the station, and orders can be scheduled for it.
    node = models.OneToOneField(Node, models.CASCADE, editable=False)
    folder = models.CharField("watched folder", max_length=500, unique=True, validators=[validate_folder])
    modality = models.CharField(max_length=16, choices=_MODALITIES)
    shows_previews = models.BooleanField("show previews without being asked", default=True)
    settle_seconds = models.PositiveIntegerField(
        "seconds that a file must stay unchanged", default=2, validators=between(0, 600)
    )
    pattern = models.CharField(
        "send by file name",
        max_length=100,
        blank=True,
        validators=[RegexValidator(r"\{(accession|patient_id)\}", "It needs {accession} or {patient_id}.")],
        help_text="Such as {accession}_{eye}*. A file that fits exactly one of today's orders needs no operator.",
    )

    storage = _provider("storage and query provider")
    worklist = _provider("worklist provider")
    max_responses = models.PositiveIntegerField("most results of a query", default=100, validators=between(10, 999))
    response_timeout = models.PositiveIntegerField(
        "seconds to wait for a response", default=20, validators=between(10, 60)
    )
    network_timeout = models.PositiveIntegerField("seconds to connect", default=5, validators=between(5, 20))
    idle_timeout = models.PositiveIntegerField(
        "seconds that an association may stall", default=30, validators=between(10, 60)
    )
    log_level = models.PositiveIntegerField("network log level", choices=_LEVELS, default=logging.INFO)

    institution_name = _line()
    department = _line()
    institution_address = models.TextField(max_length=1024, blank=True)
    manufacturer = _line()
    model_name = _line()
    laterality = models.CharField(max_length=6, choices=Laterality, default=Laterality.SERIES)
    series_description = _line()
    document_title = models.CharField("PDF document title", max_length=1024, blank=True)
    document_type = _line("PDF document type")
    image_comments = models.TextField(max_length=10_240, blank=True)

    # Why the folder could not be read at the last look.
    problem = models.TextField(blank=True, editable=False)

    class Meta:
        ordering = ["name"]

    def __str__(self) -> str:
        return self.name

    @transaction.atomic
    def save(self, *args: Any, **kwargs: Any) -> None:
        """Save the station, and create or update its node to match."""
        node = self.node if self.node_id else Node(may_retrieve=False, may_commit=False, duplicates="identical")
        node.ae_title = self.ae_title
        node.modality = self.modality
        node.description = self.name
        node.save()
        self.node = node
        super().save(*args, **kwargs)

    def clean(self) -> None:
        is_taken = Node.objects.filter(ae_title=self.ae_title).exclude(pk=self.node_id).exists()
        if is_taken or self.ae_title in NetworkSettings.load().local_titles:
            raise ValidationError({"ae_title": "A node, or the archive, already has this AE title."})
        if self.folder:
            self.folder = str(Path(self.folder))

    @classmethod
    def is_titled(cls, title: str) -> bool:
        """Return whether any station has this AE title."""
        return cls.objects.filter(ae_title=title).exists()

    @property
    def eyes(self) -> list[tuple[str, str]]:
        """The eyes that an operator can choose from, as codes and labels. Empty if the station states none."""
        single_eyes = [("R", "Right (OD)"), ("L", "Left (OS)")]
        if self.laterality == Laterality.SERIES:
            return single_eyes
        if self.laterality == Laterality.IMAGE:
            return [*single_eyes, ("B", "Both (OU)")]
        return []

    def log(self, level: int, text: str) -> None:
        """Log a line if it reaches the station's log level.

        The text must hold no patient data, and no file name, since those often name the patient.
        """
        if level >= self.log_level:
            logger.log(max(level, logging.INFO), "%s: %s", self.ae_title, text)


class Send(models.Model):
    """One sending of files for one patient, study and eye.

    It holds all that its objects are made from, so that they come out the same after a crash.
    """

    station = models.ForeignKey(Station, models.CASCADE, related_name="sends")
    # The patient's attributes, and a worklist entry's, by keyword.
    subject = models.JSONField()
    # The UIDs of its series and instances are derived from this.
    seed = models.TextField()
    study_uid = models.TextField(db_index=True)
    eye = models.CharField(max_length=1, blank=True)
    acquired_at = models.DateTimeField(null=True)
    last_series_number = models.PositiveIntegerField()
    sent_by = models.TextField()
    created_at = models.DateTimeField(default=timezone.now, db_index=True)

    def __str__(self) -> str:
        return f"Send {self.pk}"


class State(models.TextChoices):
    """Where a file stands, from its arrival in the watched folder until it is sent or discarded."""

    ARRIVING = "arriving"
    READY = "ready"
    SENDING = "sending"
    DISCARDING = "discarding"
    RETURNING = "returning"
    TRANSMITTED = "transmitted"
    FAILED = "failed"
    DISCARDED = "discarded"


class File(models.Model):
    """One version of a file in a station's folder.

    If the file changes it gets a new row, so that an operator cannot send a version that they have not seen.
    """

    station = models.ForeignKey(Station, models.CASCADE, related_name="files")
    name = models.TextField()
    # Where it is, and where it is being moved. Both are percent-encoded paths below the watched folder.
    place = models.TextField()
    target = models.TextField(blank=True)
    is_in_folder = models.BooleanField(default=True)
    size = models.BigIntegerField()
    modified_ns = models.BigIntegerField()
    seen_at = models.DateTimeField(default=timezone.now)
    state = models.CharField(max_length=12, choices=State, default=State.ARRIVING)
    error = models.TextField(blank=True)

    digest = models.TextField(blank=True)
    is_pdf = models.BooleanField(default=False)
    instances = models.PositiveIntegerField(default=0)
    preview = models.BinaryField(null=True)
    rotation = models.PositiveIntegerField(default=0)
    is_name_checked = models.BooleanField(default=False)
    # Why it was not sent by its name.
    wait_reason = models.TextField(blank=True, db_default="")

    send = models.ForeignKey(Send, models.CASCADE, null=True, related_name="files")
    series_number = models.PositiveIntegerField(default=0)
    first_number = models.PositiveIntegerField(default=0)

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["station", "place"], condition=Q(is_in_folder=True), name="one_file")
        ]
        indexes = [models.Index(fields=["state", "station"], name="file_state")]

    def __str__(self) -> str:
        return f"File {self.pk}"
