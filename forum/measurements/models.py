from typing import Any

from django.db import models

from forum.archive.errors import BadField
from forum.archive.models import Instance, Patient
from forum.clinical import validation
from forum.clinical.models import PatientEntry
from forum.db.fields import Text
from forum.db.keys import PrimaryKey
from forum.imaging import values
from forum.measurements import typed
from forum.measurements.display import formatting

MAX_METHOD_LENGTH = 80


class TypedValue(PatientEntry):
    """A pressure, a corneal thickness or an acuity that a person or an EMR has entered."""

    CONTENT = ("kind", "eye", "value", "unit", "method", "at")

    kind = models.TextField()
    eye = models.CharField(max_length=1)
    value = models.FloatField()
    unit = models.TextField()
    method = models.TextField(default="")
    # When it was measured, in local time: YYYYMMDD, followed by HHMMSS if the time is known.
    at = Text()

    def __str__(self) -> str:
        return f"{self.kind.replace('_', ' ').capitalize()} {self.value:g} {self.unit}, eye {self.eye}"

    @property
    def label(self) -> str:
        return formatting.label(self.kind)

    @property
    def text(self) -> str:
        """The value with its unit, as pages show it."""
        if self.unit == "decimal":
            return formatting.acuity(self.value)
        return formatting.quantity(self.kind, self.value, self.unit)

    def check_content(self, patient: Patient) -> None:
        self.value, self.unit = typed.normalised(self.kind, self.value, self.unit)
        # Only acuity can be measured with both eyes at once.
        validation.one_of("eye", self.eye, ["R", "L", "B"] if self.kind == typed.ACUITY else ["R", "L"])
        self.method = validation.line("method", self.method, MAX_METHOD_LENGTH)
        day = values.as_date(self.at[:8])
        if not day:
            raise BadField("measured_at", "It is not a date.")
        validation.day_in_life("measured_at", day, patient)

    def save_derived_rows(self) -> None:
        """Replace the value's `Measurement` rows, through which tables, trends and the API show it."""
        self.measurements.all().delete()
        if not self.is_removed:
            readings = typed.readings(self.kind, self.eye, self.value, self.unit, self.method)
            Measurement.objects.bulk_create(
                Measurement(typed_value=self, **reading._asdict() | {"at": self.at}) for reading in readings
            )


class Measurement(models.Model):
    """One number, such as an eye's axial length. It was either read from an instance or typed in.

    Its patient is that of its source, so it follows every correction. The row stays while its instance is in the bin.
    """

    instance = models.ForeignKey(
        Instance, models.DO_NOTHING, null=True, db_constraint=False, related_name="measurements"
    )
    typed_value = models.ForeignKey(TypedValue, models.CASCADE, null=True, related_name="measurements")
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
        return cls.objects.filter(cls.of_patient(patient.pk)).order_by("at", "instance", "pk")

    @classmethod
    def of_patient(cls, patient_key: PrimaryKey) -> models.Q:
        """Return a filter for the measurements of one patient, from both kinds of source."""
        # With a union, each half uses its index. With OR, the database would read the whole table.
        read: Any = cls.objects.filter(instance__series__study__patient=patient_key).values("pk")
        return models.Q(pk__in=read.union(cls.objects.filter(typed_value__patient=patient_key).values("pk")))

    @property
    def patient(self) -> Patient:
        """The patient of the measurement's source."""
        if self.typed_value:
            return self.typed_value.patient
        assert self.instance
        return self.instance.series.study.patient


class Unread(models.Model):
    """An instance that is queued to have its measurements read."""

    instance = models.ForeignKey(Instance, models.DO_NOTHING, db_constraint=False, related_name="unread")

    def __str__(self) -> str:
        return f"Instance {self.instance_id}"
