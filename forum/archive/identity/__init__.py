"""Who an object belongs to. In doubt, two records are two people: a merge is easy, and a mix-up is not."""

from collections.abc import Sequence

from django.db import connection

from forum.archive import indexing, prepared_sql
from forum.archive.errors import AmbiguousPatient
from forum.archive.identity import traits
from forum.archive.indexing import Description, Fields
from forum.archive.models import FormerIdentity, Patient
from forum.db.keys import PrimaryKey
from forum.imaging import names

IDENTIFYING = ("patient_id", "issuer", "name", "birth_date", "sex")

_ADVISORY_LOCK = 0x464F52554D


def lock() -> None:
    """Until this transaction ends, no other process decides on identities.

    SQLite's IMMEDIATE transactions already exclude each other.
    """
    if connection.vendor == "postgresql":
        prepared_sql.take_advisory_lock(_ADVISORY_LOCK)


def with_key(key: PrimaryKey) -> list[Patient]:
    """Return a list with the patient who has this primary key, or an empty list if that row has gone."""
    return prepared_sql.patients_with_pk(key)


def _lax(one: str, other: str) -> bool:
    return one == other or not one or not other


def values_of(known: Patient | FormerIdentity) -> Fields:
    return {field: getattr(known, field) for field in IDENTIFYING}


def compare(known: Patient | FormerIdentity, stated: Fields) -> traits.Comparison:
    return traits.compare(values_of(known), stated)


def has_id(known: Patient | FormerIdentity, stated: Fields) -> bool:
    return known.patient_id == stated["patient_id"] and _lax(known.issuer, stated["issuer"])


def corresponds(patient: Patient | FormerIdentity, stated: Fields) -> bool:
    """Whether an object is this patient's by its header alone. Without an order, no degraded value passes."""
    return (
        has_id(patient, stated)
        and patient.birth_date == stated["birth_date"]
        and _lax(patient.sex, stated["sex"])
        and names.correspond(patient.name, stated["name"])
    )


def sharing_id(patient_id: str, issuer: str) -> list[Patient]:
    if not patient_id:
        return []
    return [patient for patient in prepared_sql.patients_with_id(patient_id) if _lax(patient.issuer, issuer)]


def look_up(patient_id: str, issuer: str = "", stated: Fields | None = None) -> Patient | None:
    """Return the one person with this ID. Every door that takes a patient ID comes here.

    Where the ID fits several people, the `stated` name, birth date and sex may single one out.
    """
    fitting = sharing_id(patient_id, issuer)
    comparisons = {patient: compare(patient, stated) for patient in fitting} if stated and len(fitting) > 1 else {}
    confirmed = [patient for patient, found in comparisons.items() if found.is_confirmed]
    corrected = [patient for patient, found in comparisons.items() if found.is_plain and found.has_evidence]
    fitting = confirmed or corrected or fitting
    if issuer:
        fitting = [patient for patient in fitting if patient.issuer] or fitting
    if confirmed:
        fitting = [
            patient
            for patient in fitting
            if not any(comparisons[other].is_closer_than(comparisons[patient]) for other in fitting)
        ]
    if len(fitting) > 1:
        raise AmbiguousPatient("This patient ID fits more than one person.")
    return fitting[0] if fitting else None


def named_by(stated: Fields) -> Patient | None:
    """Return the patient whom an EMR means, by a present or a former identity. The traits may yet contradict it."""
    stated = dict.fromkeys(IDENTIFYING, "") | stated
    successor = survivor(stated)
    try:
        holder = look_up(stated["patient_id"], stated["issuer"], stated)
    except AmbiguousPatient:
        if successor and all(
            compare(other, stated).differences for other in sharing_id(stated["patient_id"], stated["issuer"])
        ):
            return successor
        raise
    if successor and (not holder or compare(holder, stated).differences):
        return successor
    return holder


def closest(candidates: Sequence[Patient], stated: Fields) -> Patient | None:
    """Of the corresponding patients, the one that the stated values single out, if they do."""
    fitting = [patient for patient in candidates if corresponds(patient, stated)]
    if len(fitting) < 2:
        return fitting[0] if fitting else None
    for field in ("issuer", "sex"):
        if stated[field]:
            fitting = [patient for patient in fitting if getattr(patient, field)] or fitting
    # An object that fits two people got a record of its own, which the next such object fits exactly.
    lax = (stated["issuer"], stated["sex"], names.search_keys(stated["name"]))
    exact = [patient for patient in fitting if (patient.issuer, patient.sex, names.search_keys(patient.name)) == lax]
    if exact:
        return exact[0]
    return fitting[0] if len(fitting) == 1 else None


def contradiction(patient: Patient, given: Fields) -> str | None:
    """Return the first field in which the given values are different from the patient's."""
    return next(iter(compare(patient, given).differences), None)


def may_be_another(patient: Patient, given: Fields) -> bool:
    """Whether the record could be someone else's if it took these values, such as a twin's or a father's."""
    before = values_of(patient)
    after = before | given
    if not traits.compare(before, after).is_plain:
        return True
    # Anna must not become Amy by way of an initial, nor her birth date another by being cleared first.
    for former in prepared_sql.former_identities_of(patient.pk):
        if former.study_uids is None and not compare(former, before).differences:
            found = compare(former, after)
            if found.given == traits.DIFFERENT and not found.is_given_a_slip:
                return True
            if found.birth_date == traits.DIFFERENT and not found.is_birth_date_a_slip:
                return True
    return False


def _identities(patient: Patient, study_uid: str) -> list[Patient | FormerIdentity]:
    return [
        patient,
        *(former for former in prepared_sql.former_identities_of(patient.pk) if former.leads_for(study_uid)),
    ]


def is_or_was(patient: Patient, stated: Fields, study_uid: str = "") -> bool:
    """Whether the values correspond to the patient, or to a former identity that leads there for this study."""
    return corresponds(patient, stated) or any(corresponds(known, stated) for known in _identities(patient, study_uid))


def fits(patient: Patient, stated: Fields, study_uid: str = "", needs_evidence: bool = True) -> bool:
    """Like `is_or_was`, but degraded and missing values pass. That is enough where an order names the patient."""
    for known in _identities(patient, study_uid):
        if has_id(known, stated):
            found = compare(known, stated)
            if not found.differences and (found.has_evidence or not needs_evidence):
                return True
    return False


def by_order(stated: Fields, study_uid: str, accession_number: str) -> Patient | None:
    """Return the patient of the order that an object names, if the object fits that patient. The UID goes first."""
    orders = prepared_sql.ordered_studies(study_uid, accession_number)
    for named in ([order for order in orders if order[1] == study_uid], orders):
        owners = {key: with_key(key)[0] for key in {key for key, _ in named}}
        keys = {key for key, uid in named if fits(owners[key], stated, uid)}
        if len(keys) == 1:
            return owners[keys.pop()]
    return None


def is_patient_of(patient: Patient, description: Description) -> bool:
    """Whether the object names this patient, by its header or through an order."""
    stated, study = description.patient, description.study
    return is_or_was(patient, stated, study["uid"]) or patient == by_order(
        stated, study["uid"], study["accession_number"]
    )


def survivor(stated: Fields, study_uid: str = "") -> Patient | None:
    """The patient who was once known by this ID, name and birth date. A retired ID alone leads nowhere."""
    formers = prepared_sql.former_identities_with_id(stated["patient_id"]) if stated["patient_id"] else []
    keys = {former.holder_id for former in formers if former.leads_for(study_uid) and corresponds(former, stated)}
    return with_key(keys.pop())[0] if len(keys) == 1 else None


def find(stated: Fields, holders: Sequence[Patient], study_uid: str = "") -> Patient | None:
    """Return the patient whom a header names. `holders` have its Study UID: without an ID, only they count."""
    if patient := closest(holders, stated):
        return patient
    if len(once := [holder for holder in holders if is_or_was(holder, stated, study_uid)]) == 1:
        return once[0]
    namesakes = prepared_sql.patients_with_id(stated["patient_id"]) if stated["patient_id"] else []
    if any(corresponds(patient, stated) for patient in namesakes):
        return closest(namesakes, stated)
    return survivor(stated, study_uid)


def with_any_key(key: int) -> Patient | None:
    """The patient with this row, or the one that it was merged into."""
    merged = Patient.objects.filter(former_identities__former_key=key)
    return next(iter(with_key(key)), None) or merged.first()


def add(stated: Fields) -> Patient:
    conflicted = not stated["patient_id"] or bool(sharing_id(stated["patient_id"], stated["issuer"]))
    return with_key(insert(stated, conflicted))[0]


def insert(stated: Fields, conflicted: bool) -> int:
    return prepared_sql.insert(Patient, stated | indexing.name_keys(stated["name"]) | {"conflicted": conflicted})


def complete(patient: Patient, stated: Fields) -> None:
    """The archive's values win, and its empty ones are filled."""
    changes = {field: value for field, value in stated.items() if value and not getattr(patient, field)}
    if "issuer" in changes and any(
        other.issuer == stated["issuer"] and not other.conflicted
        for other in prepared_sql.patients_with_id(patient.patient_id)
    ):
        changes["conflicted"] = True
    if changes:
        Patient.objects.filter(pk=patient.pk).update(**changes)
