"""Reviews and reports, in which a doctor answers for certain documents of a patient."""

from django.db import models

from forum.clinical.models.bases import PatientEntry
from forum.db.fields import Text


class Review(PatientEntry):
    """A doctor's word that these documents have been looked at.

    It is the patient's and not the documents', so a document that is reassigned is new to its next patient.
    """

    # The day of the documents as YYYYMMDD, or empty for undated ones.
    day = Text()
    # Each document's eye and content hash, by its SOP Instance UID.
    documents = models.JSONField()

    def __str__(self) -> str:
        return "Review of 1 document" if len(self.documents) == 1 else f"Review of {len(self.documents):,} documents"


class Report(PatientEntry):
    """What a report that we made rests on. The report itself is a PDF among the patient's documents."""

    # The SOP Instance UID of the PDF.
    document_uid = Text(unique=True)
    # The ID, issuer, name, birth date and sex that are printed on it.
    printed_identity = models.JSONField()
    # The eye of each document whose image or values it shows, by SOP Instance UID.
    source_eyes = models.JSONField()
    # The typed values that it shows. Each is [its model's label, its primary key, its eye].
    source_entries = models.JSONField(default=list)
    # Why it has been taken out of the record, or empty.
    withdrawn_because = models.TextField(default="")

    def __str__(self) -> str:
        return f"Report {self.document_uid}"
