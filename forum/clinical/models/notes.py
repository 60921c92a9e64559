"""Notes on a visit or a document, and marks on an image."""

from typing import Self

from django.db import models

from forum.archive.errors import BadField
from forum.archive.models import Patient
from forum.clinical import validation
from forum.clinical.models.bases import DocumentEntry, PatientEntry

MAX_NOTE_LENGTH = 10_000
MAX_LABEL_LENGTH = 80
_MAX_FRAME = 100_000


class VisitNote(PatientEntry):
    """A note on a patient's visit. A visit is a day, whether or not anything was stored on it."""

    CONTENT = ("day", "text")

    day = models.DateField()
    text = models.TextField()

    def __str__(self) -> str:
        return f"Note on the visit of {self.day.day} {self.day:%b %Y}"

    def check_content(self, patient: Patient) -> None:
        self.day = validation.day_in_life("day", self.day, patient)
        self.text = validation.paragraphs("text", self.text, MAX_NOTE_LENGTH, required=True)


class DocumentNote(DocumentEntry):
    """A note on one document."""

    CONTENT = ("text",)

    text = models.TextField()

    def __str__(self) -> str:
        return "Note on a document"

    def check_content(self, patient: Patient) -> None:
        self.text = validation.paragraphs("text", self.text, MAX_NOTE_LENGTH, required=True)


class Mark(DocumentEntry):
    """A key image, or a ruler or an arrow that is drawn on one frame."""

    class Kind(models.TextChoices):
        KEY_IMAGE = "key_image", "Key image"
        RULER = "ruler"
        ARROW = "arrow"

    CONTENT = ("kind", "frame", "points", "label")

    kind = models.TextField(choices=Kind)
    # The first frame or page is 1.
    frame = models.PositiveIntegerField(default=1)
    # The two ends as [x, y], in fractions of the image from its top left. An arrow points at the second.
    points = models.JSONField(default=list)
    label = models.TextField(default="")
    # That of the instance when the mark was made. A resend may put other pixels under the same UID.
    content_hash = models.TextField()

    def __str__(self) -> str:
        return f"{self.get_kind_display()} on frame {self.frame}"

    @classmethod
    def of(cls, patient: Patient) -> "models.QuerySet[Self]":
        """Return the marks on the patient's documents, without those on pixels that have since been replaced."""
        return super().of(patient).filter(content_hash=models.F("instance__content_hash"))

    def check_content(self, patient: Patient) -> None:
        validation.one_of("kind", self.kind, self.Kind.values)
        if not 1 <= self.frame <= _MAX_FRAME:
            raise BadField("frame", "There is no such frame.")
        self.label = validation.line("label", self.label, MAX_LABEL_LENGTH)
        self.content_hash = self.content_hash or self.instance.content_hash
        if self.kind == self.Kind.KEY_IMAGE:
            self.points = []
        elif not _is_pair(self.points) or not all(map(_is_on_image, self.points)):
            raise BadField("points", "It needs two points that lie on the image.")


def _is_pair(value: object) -> bool:
    return isinstance(value, list) and len(value) == 2


def _is_on_image(point: list[object]) -> bool:
    return _is_pair(point) and all(isinstance(part, int | float) and 0 <= part <= 1 for part in point)
