"""The entries of a record. Write them through `forum.clinical.entries`, which checks, audits and journals them."""

from forum.clinical.models.bases import DocumentEntry, Entry, PatientEntry
from forum.clinical.models.notes import DocumentNote, Mark, VisitNote
from forum.clinical.models.reviews import Report, Review
from forum.clinical.models.treatments import Treatment

__all__ = [
    "DocumentEntry",
    "DocumentNote",
    "Entry",
    "Mark",
    "PatientEntry",
    "Report",
    "Review",
    "Treatment",
    "VisitNote",
]
