"""Studies and their series."""

from django.db import models

from forum.archive.models.patients import Patient
from forum.db.fields import Text, index_where_set
from forum.imaging import values


class Study(models.Model):
    """One exam or visit of one patient."""

    patient = models.ForeignKey(Patient, models.PROTECT, related_name="studies")
    uid = Text("Study Instance UID", unique=True)
    # Set if the study came with a UID that was another patient's, so that the rest of it finds this row.
    received_uid = Text("UID it came with", null=True)
    study_id = Text("study ID")
    accession_number = Text()
    date = Text()
    time = Text()
    description = Text()
    referring_physician = Text()
    # The name in the form that searches match, from `indexing.physician_key`.
    referring_physician_key = Text()
    admitting_diagnoses = Text()
    patient_age = Text()

    class Meta:
        verbose_name_plural = "studies"
        indexes = [
            models.Index(fields=["date", "time", "id"], name="study_date"),
            models.Index(fields=["accession_number"], name="study_accession"),
            index_where_set("received_uid", "study_received_uid"),
        ]

    def __str__(self) -> str:
        return f"{self.description or 'Study'}, {values.display_date(self.date) or 'undated'}"


class Series(models.Model):
    """A group of instances within a study, made by one instrument."""

    study = models.ForeignKey(Study, models.PROTECT, related_name="series")
    uid = Text("Series Instance UID", unique=True)
    received_uid = Text("UID it came with", null=True)
    modality = Text()
    number = Text()
    date = Text()
    time = Text()
    description = Text()
    laterality = Text()
    performing_physician = Text()
    performing_physician_key = Text()
    model_name = Text()
    step_start_date = Text()
    step_start_time = Text()

    class Meta:
        verbose_name_plural = "series"
        indexes = [index_where_set("received_uid", "series_received_uid")]

    def __str__(self) -> str:
        return f"{self.modality} series {self.number}".strip()


class SeriesRequest(models.Model):
    """An item of Request Attributes Sequence."""

    series = models.ForeignKey(Series, models.CASCADE, related_name="requests")
    requested_procedure_id = Text()
    scheduled_step_id = Text()

    class Meta:
        indexes = [
            models.Index(fields=["requested_procedure_id"], name="request_procedure"),
            models.Index(fields=["scheduled_step_id"], name="request_step"),
        ]

    def __str__(self) -> str:
        return self.requested_procedure_id
