"""Turns the query keys of a C-MOVE or C-GET into a filter on instances, with checks against the wrong patient."""

from django.db.models import Exists, F, OuterRef, Q, TextField, Value
from django.db.models.functions import Concat

from dimse_gateway import statuses
from dimse_gateway.statuses import Failure
from forum.archive import identity
from forum.archive.errors import InvalidValue
from forum.archive.indexing import Fields
from forum.archive.models import FormerIdentity, Patient, Study
from forum.archive.querying import conditions, matching
from forum.imaging import charsets, tags
from forum.imaging.dataset import DataSet

# These may single out one of two people who share an ID.
_TRAITS = {
    "name": tags.named("PatientName"),
    "birth_date": tags.named("PatientBirthDate"),
    "sex": tags.named("PatientSex"),
}
# The first of these query keys that has a value decides what is retrieved, whatever level is stated.
_UNIQUE_KEYS = {
    tags.SOP_INSTANCE_UID: "uid",
    tags.SERIES_INSTANCE_UID: "series__uid",
    tags.STUDY_INSTANCE_UID: "series__study__uid",
}


def condition_for(keys: DataSet, by_patient: bool) -> Q:
    """Return the condition on instances that the query keys state. Raise `Failure` if they have no usable unique key.

    With `by_patient`, a Patient ID without any UID selects all of that patient's instances.
    """
    charset = charsets.of(keys)
    patient_id = matching.key_text(keys, tags.PATIENT_ID, charset)
    issuer = matching.key_text(keys, tags.ISSUER_OF_PATIENT_ID, charset)
    for tag, field in _UNIQUE_KEYS.items():
        listed_uids = matching.key_text(keys, tag, charset)
        if not listed_uids:
            continue
        try:
            condition = conditions.uid(field, listed_uids)
        except InvalidValue as error:
            raise Failure(statuses.IDENTIFIER_DOES_NOT_MATCH, f"{tags.describe(tag)}: {error}.") from None
        # An instrument may ask for its patient's study by a UID that is somebody else's here.
        condition &= _same_patient_as_study(matching.key_text(keys, tags.STUDY_INSTANCE_UID, charset), field)
        return condition & _has_or_had_id(patient_id, issuer)
    if not by_patient or not patient_id:
        raise Failure(statuses.IDENTIFIER_DOES_NOT_MATCH, "The request has no unique key with a value.")
    stated = {field: matching.key_text(keys, tag, charset) for field, tag in _TRAITS.items()}
    stated |= {"patient_id": patient_id, "issuer": issuer}
    # A retired ID leads to its record only with the name and birth date that went with it.
    patient = identity.named_by(stated)
    if not patient or _is_someone_else(patient, stated):
        return Q(pk__in=[])
    return Q(series__study__patient=patient)


def _is_someone_else(patient: Patient, stated: Fields) -> bool:
    """Return whether both the name and the birth date in a request are another person's."""
    is_different = {"name", "birth_date"} <= set(identity.compare(patient, stated).differences)
    return is_different and not identity.is_or_was(patient, stated)


def _has_or_had_id(patient_id: str, issuer: str) -> Q:
    """Match the instances of a patient who has this ID, or had it. An instrument keeps the ID of its exam."""

    def has_id(prefix: str) -> Q:
        condition = conditions.text(f"{prefix}patient_id", patient_id) if patient_id else Q()
        if issuer:
            condition &= Q(**{f"{prefix}issuer__in": [issuer, ""]})
        return condition

    if not patient_id and not issuer:
        return Q()
    # A former identity that may be another person's leads only to the studies that it lists.
    covers_study = Q(study_uids=None)
    for field in ("series__study__uid", "series__study__received_uid"):
        covers_study |= Q(listed__contains=_between_backslashes(OuterRef(field))) & ~Q(study_uids="")
    former_identities = FormerIdentity.objects.alias(listed=_between_backslashes(F("study_uids")))
    had_id = former_identities.filter(has_id(""), covers_study, holder=OuterRef("series__study__patient"))
    return has_id("series__study__patient__") | Q(Exists(had_id))


def _between_backslashes(text: F) -> Concat:
    """Put a backslash at each end of a column's text, so that only a whole UID is found in a list of them."""
    return Concat(Value("\\"), text, Value("\\"), output_field=TextField())


def _same_patient_as_study(study_uid: str, deciding_field: str) -> Q:
    """Match the instances of the patient who has this study, or all if we have no such study or its UID decides.

    A Study UID beside a series' or an instance's UID selects nothing, but it must not be another patient's.
    """
    studies = Study.objects.filter(Q(uid=study_uid) | Q(received_uid=study_uid))
    if deciding_field == _UNIQUE_KEYS[tags.STUDY_INSTANCE_UID] or not study_uid or not studies.exists():
        return Q()
    return Q(series__study__patient__in=studies.values("patient"))
