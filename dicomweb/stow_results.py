"""The answer to a STOW request: what was stored, what was changed in it, and what failed (PS3.18 10.5.3, annex I)."""

import logging

from django.utils import timezone

from dicomweb import dicom_json, endpoints, multipart
from dicomweb.dicom_json import Members
from forum.archive import errors
from forum.archive.attributes import STORED, Level
from forum.archive.ingest import Receipt
from forum.archive.models import Patient
from forum.imaging import builder, charsets, tags
from forum.imaging.dataset import DataSet
from forum.imaging.errors import Undecodable, Unreadable

logger = logging.getLogger(__name__)

PROCESSING_FAILURE = 0x0110
CANNOT_UNDERSTAND = 0xC000
COERCED = 0xB000
_OUT_OF_RESOURCES = 0xA700
_DUPLICATE_INSTANCE = 0x0111
_CLASS_NOT_SUPPORTED = 0x0122
_DOES_NOT_MATCH_CLASS = 0xA900
# Error Comment has the VR LO, which holds no more.
_MAX_COMMENT_LENGTH = 64
# The Failure Reason for each error.
_REASONS: dict[type[Exception], int] = {
    errors.OutOfSpace: _OUT_OF_RESOURCES,
    errors.Duplicate: _DUPLICATE_INSTANCE,
    errors.UnsupportedClass: _CLASS_NOT_SUPPORTED,
    errors.NotAnInstance: _CLASS_NOT_SUPPORTED,
    errors.WrongStudy: _DOES_NOT_MATCH_CLASS,
    errors.SeriesInAnotherStudy: _DOES_NOT_MATCH_CLASS,
    errors.MissingUid: _DOES_NOT_MATCH_CLASS,
    Unreadable: CANNOT_UNDERSTAND,
    Undecodable: CANNOT_UNDERSTAND,
    multipart.Malformed: CANNOT_UNDERSTAND,
}


def _members(**values: object) -> Members:
    """Return DICOM JSON members for attributes that are given by keyword."""
    return dicom_json.members(builder.dataset(values), inherited=charsets.named(charsets.UTF8))


def _coerced(receipt: Receipt, patient: Patient | None) -> DataSet:
    """Return what an object stated for each UID and patient attribute that the archive has filed differently.

    A patient attribute that the object left empty does not count: filling a gap changes no patient.
    """
    changed = {}
    for keyword, name in (("StudyInstanceUID", "study_uid"), ("SeriesInstanceUID", "series_uid")):
        if receipt.stated[name] != getattr(receipt, name):
            changed[keyword] = receipt.stated[name]
    if patient:
        for attribute in STORED[Level.PATIENT]:
            stated = receipt.stated[attribute.field]
            if stated not in ("", getattr(patient, attribute.field)):
                changed[attribute.keyword] = stated
    return builder.dataset(changed)


class Results:
    """What became of each object in one STOW request."""

    def __init__(self, sender: str) -> None:
        self._sender = sender
        # Each receipt comes with what the sender had stated for the attributes that were replaced before storing.
        self.stored: list[tuple[Receipt, DataSet]] = []
        self.failed: list[Members] = []
        self.other_failures: list[Members] = []

    def fail(self, error: Exception, sop_class_uid: str = "", sop_instance_uid: str = "") -> None:
        """Log and record a failure: under the object's UIDs if it has any, and otherwise among the other failures."""
        logger.warning("%s: an object was refused. %s", self._sender, error)
        reason = _REASONS.get(type(error), PROCESSING_FAILURE)
        item = _members(FailureReason=reason, ErrorComment=str(error)[:_MAX_COMMENT_LENGTH])
        if sop_instance_uid:
            self.failed.append(
                item | _members(ReferencedSOPClassUID=sop_class_uid, ReferencedSOPInstanceUID=sop_instance_uid)
            )
        else:
            self.other_failures.append(item)

    def answer(self, base: str) -> tuple[int, str]:
        """Return the HTTP status, and the response's data set as JSON.

        The status is 409 if nothing was stored, 202 if there were failures or warnings, and otherwise 200.
        """
        patients = Patient.objects.in_bulk({receipt.patient_key for receipt, _ in self.stored})
        referenced = []
        has_warnings = False
        for receipt, replaced in self.stored:
            item = _members(
                ReferencedSOPClassUID=receipt.sop_class_uid,
                ReferencedSOPInstanceUID=receipt.sop_instance_uid,
                RetrieveURL=endpoints.url_of(base, receipt.study_uid, receipt.series_uid, receipt.sop_instance_uid),
            )
            original = replaced | _coerced(receipt, patients.get(receipt.patient_key))
            if original:
                item |= _warning(original)
                has_warnings = True
            referenced.append(item)
        studies = {receipt.study_uid for receipt, _ in self.stored}
        result = _members(RetrieveURL=endpoints.url_of(base, *studies) if len(studies) == 1 else "")
        for keyword, items in (
            ("ReferencedSOPSequence", referenced),
            ("FailedSOPSequence", self.failed),
            ("OtherFailuresSequence", self.other_failures),
        ):
            if items:
                result[tags.named(keyword)] = dicom_json.sequence_member(tags.named(keyword), items)
        if not self.stored:
            status = 409
        elif has_warnings or self.failed or self.other_failures:
            status = 202
        else:
            status = 200
        return status, dicom_json.joined(result)


def _warning(original: DataSet) -> Members:
    """Return the members that warn of coerced attributes, and list the values that the sender had stated."""
    modification = {
        "AttributeModificationDateTime": f"{timezone.localtime():%Y%m%d%H%M%S%z}",
        "ModifyingSystem": "Forum Archive",
        "ReasonForTheAttributeModification": "COERCE",
        "ModifiedAttributesSequence": [original],
    }
    return _members(WarningReason=COERCED, OriginalAttributesSequence=[modification])
