"""The models of the index, which is the database's record of all that is stored.

These rows, and not the files, say which patient an instance belongs to.

Values are text in DICOM's own form, and empty when unknown. Mind that `patient.patient_id` and `study.study_id` are
DICOM attributes, while `study.patient_id` and `series.study_id` are Django's foreign keys.
"""

from forum.archive.models.corrections import Binned, Correction, Purged
from forum.archive.models.installation import Installation, StorageSettings
from forum.archive.models.instances import (
    Departure,
    FormerFile,
    Header,
    HeldKind,
    Instance,
    Recall,
    Reference,
    RowKey,
    StoredFile,
    Thumbnail,
)
from forum.archive.models.patients import ExpectedStudy, FormerIdentity, Patient
from forum.archive.models.studies import Series, SeriesRequest, Study

__all__ = [
    "Binned",
    "Correction",
    "Departure",
    "ExpectedStudy",
    "FormerFile",
    "FormerIdentity",
    "Header",
    "HeldKind",
    "Installation",
    "Instance",
    "Patient",
    "Purged",
    "Recall",
    "Reference",
    "RowKey",
    "Series",
    "SeriesRequest",
    "StorageSettings",
    "StoredFile",
    "Study",
    "Thumbnail",
]
