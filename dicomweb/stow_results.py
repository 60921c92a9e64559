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

PROCESSING_FAILURE, CANNOT_UNDERSTAND, COERCED = 0x0110, 0xC000, 0xB000
_REASONS: dict[type[Exception], int] = {
    errors.OutOfSpace: 0xA700,
    errors.Duplicate: 0x0111,
    errors.UnsupportedClass: 0x0122,
    errors.NotAnInstance: 0x0122,
    errors.WrongStudy: 0xA900,
    errors.SeriesInAnotherStudy: 0xA900,
    errors.MissingUid: 0xA900,
    Unreadable: CANNOT_UNDERSTAND,
    Undecodable: CANNOT_UNDERSTAND,
    multipart.Malformed: CANNOT_UNDERSTAND,
}


def _members(**values: object) -> Members:
    return dicom_json.members(builder.dataset(values), inherited=charsets.named(charsets.UTF8))


def _coerced(receipt: Receipt, patient: Patient | None) -> DataSet:
    """Return what the object stated for each value that it will not be sent with. Filling a gap changes no patient."""
    changed = {}
    for keyword, name in (("StudyInstanceUID", "study_uid"), ("SeriesInstanceUID", "series_uid")):
        if receipt.stated[name] != getattr(receipt, name):
            changed[keyword] = receipt.stated[name]
    for attribute in STORED[Level.PATIENT] if patient else ():
        if receipt.stated[attribute.field] not in ("", getattr(patient, attribute.field)):
            changed[attribute.keyword] = receipt.stated[attribute.field]
    return builder.dataset(changed)


class Results:
    def __init__(self, sender: str) -> None:
        self._sender = sender
        # With what the sender had stated for the attributes that were replaced before it was stored.
        self.stored: list[tuple[Receipt, DataSet]] = []
        self.failed: list[Members] = []
        self.other_failures: list[Members] = []

    def fail(self, error: Exception, sop_class_uid: str = "", sop_instance_uid: str = "") -> None:
        logger.warning("%s: an object was refused. %s", self._sender, error)
        item = _members(FailureReason=_REASONS.get(type(error), PROCESSING_FAILURE), ErrorComment=str(error)[:64])
        if sop_instance_uid:
            self.failed.append(
                item | _members(ReferencedSOPClassUID=sop_class_uid, ReferencedSOPInstanceUID=sop_instance_uid)
            )
        else:
            self.other_failures.append(item)

    def answer(self, base: str) -> tuple[int, str]:
        """Return the HTTP status, and the data set as JSON."""
        patients = Patient.objects.in_bulk({receipt.patient_key for receipt, _ in self.stored})
        referenced, has_warnings = [], False
        for receipt, replaced in self.stored:
            item = _members(
                ReferencedSOPClassUID=receipt.sop_class_uid,
                ReferencedSOPInstanceUID=receipt.sop_instance_uid,
                RetrieveURL=endpoints.url_of(base, receipt.study_uid, receipt.series_uid, receipt.sop_instance_uid),
            )
            if original := replaced | _coerced(receipt, patients.get(receipt.patient_key)):
                item |= _warning(original)
                has_warnings = True
            referenced.append(item)
        studies = {receipt.study_uid for receipt, _ in self.stored}
        result = _members(RetrieveURL=endpoints.url_of(base, *studies) if len(studies) == 1 else "")
        for keyword, found in (
            ("ReferencedSOPSequence", referenced),
            ("FailedSOPSequence", self.failed),
            ("OtherFailuresSequence", self.other_failures),
        ):
            if found:
                result[tags.named(keyword)] = dicom_json.sequence_member(tags.named(keyword), found)
        is_clean = not (has_warnings or self.failed or self.other_failures)
        return 409 if not self.stored else 200 if is_clean else 202, dicom_json.joined(result)


def _warning(original: DataSet) -> Members:
    modification = {
        "AttributeModificationDateTime": f"{timezone.localtime():%Y%m%d%H%M%S%z}",
        "ModifyingSystem": "Forum Archive",
        "ReasonForTheAttributeModification": "COERCE",
        "ModifiedAttributesSequence": [original],
    }
    return _members(WarningReason=COERCED, OriginalAttributesSequence=[modification])
