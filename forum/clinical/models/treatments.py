"""The treatments of an eye."""

from datetime import timedelta

from django.db import models
from django.utils import timezone

from forum.archive.errors import BadField
from forum.archive.models import Patient
from forum.clinical import validation
from forum.clinical.models.bases import PatientEntry

MAX_NAME_LENGTH = 120
MAX_COMMENT_LENGTH = 500
# Drops are prescribed ahead, for example to begin after surgery. Everything else is recorded once it has been done.
_DROPS_AHEAD = timedelta(days=366)


class Treatment(PatientEntry):
    """An injection, a laser treatment or an operation on one day, or drops from a start to an end."""

    class Kind(models.TextChoices):
        INJECTION = "injection"
        LASER = "laser"
        SURGERY = "surgery"
        DROPS = "drops"

    CONTENT = ("kind", "eye", "name", "date", "end_date", "comment")

    kind = models.TextField(choices=Kind)
    # R, L, or B for both.
    eye = models.CharField(max_length=1)
    # The drug or the procedure.
    name = models.TextField()
    date = models.DateField()
    # The last day of drops. Null while they go on, and for the other kinds.
    end_date = models.DateField(null=True)
    comment = models.TextField(default="")

    def __str__(self) -> str:
        return f"{self.get_kind_display()}: {self.name}"

    @property
    def is_ongoing(self) -> bool:
        """Whether these are drops that have not ended yet."""
        return self.kind == self.Kind.DROPS and (self.end_date is None or self.end_date >= timezone.localdate())

    def check_content(self, patient: Patient) -> None:
        validation.one_of("kind", self.kind, self.Kind.values)
        validation.one_of("eye", self.eye, ["R", "L", "B"])
        self.name = validation.line("name", self.name, MAX_NAME_LENGTH, required=True)
        self.comment = validation.line("comment", self.comment, MAX_COMMENT_LENGTH)
        is_drops = self.kind == self.Kind.DROPS
        validation.day_in_life("date", self.date, patient, timezone.localdate() + _DROPS_AHEAD if is_drops else None)
        if self.end_date and not is_drops:
            raise BadField("end_date", "Only drops have an end.")
        if self.end_date and self.end_date < self.date:
            raise BadField("end_date", "It is before the start.")
