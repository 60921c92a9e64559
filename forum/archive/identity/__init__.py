"""Decides which patient an object, an order or a message belongs to.

In doubt, two records are two people: a merge is easy, and a mix-up is not. Throughout the package, `stated` holds the
patient's values as a header or a message gives them.
"""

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
    """Keep every other process from deciding on identities until this transaction ends.

    On SQLite this does nothing, because its IMMEDIATE transactions already exclude each other.
    """
    if connection.vendor == "postgresql":
        prepared_sql.take_advisory_lock(_ADVISORY_LOCK)


def with_key(key: PrimaryKey) -> list[Patient]:
    """Return a list with the patient who has this primary key, or an empty list if that row has gone."""
    return prepared_sql.patients_with_pk(key)


def _equal_or_empty(first: str, second: str) -> bool:
    return first == second or not first or not second


def values_of(known: Patient | FormerIdentity) -> Fields:
    """Return the ID, issuer, name, birth date and sex of a patient or a former identity."""
    return {field: getattr(known, field) for field in IDENTIFYING}


def compare(known: Patient | FormerIdentity, stated: Fields) -> traits.Comparison:
    """Compare the name, birth date and sex of a patient or a former identity with the stated ones."""
    return traits.compare(values_of(known), stated)


def has_id(known: Patient | FormerIdentity, stated: Fields) -> bool:
    """Return whether the patient IDs are equal, and the issuers are equal or one is empty."""
    return known.patient_id == stated["patient_id"] and _equal_or_empty(known.issuer, stated["issuer"])


def corresponds(patient: Patient | FormerIdentity, stated: Fields) -> bool:
    """Return whether an object is this patient's by its header alone.

    This is the strict rule, for an object without an order: no degraded value passes.
    """
    return (
        has_id(patient, stated)
        and patient.birth_date == stated["birth_date"]
        and _equal_or_empty(patient.sex, stated["sex"])
        and names.correspond(patient.name, stated["name"])
    )


def sharing_id(patient_id: str, issuer: str) -> list[Patient]:
    """Return the patients who have this ID. An empty issuer, here or in a record, fits any other."""
    if not patient_id:
        return []
    return [patient for patient in prepared_sql.patients_with_id(patient_id) if _equal_or_empty(patient.issuer, issuer)]


def look_up(patient_id: str, issuer: str = "", stated: Fields | None = None) -> Patient | None:
    """Return the one person with this ID, or None. Every door that takes a patient ID comes here.

    Where the ID fits several people, the `stated` name, birth date and sex may single one out. If they do not, raise
    `AmbiguousPatient`.
    """
    candidates = sharing_id(patient_id, issuer)
    comparisons: dict[Patient, traits.Comparison] = {}
    if stated and len(candidates) > 1:
        comparisons = {patient: compare(patient, stated) for patient in candidates}
    confirmed = [patient for patient, comparison in comparisons.items() if comparison.is_confirmed]
    plainly_corrected = [
        patient for patient, comparison in comparisons.items() if comparison.is_plain and comparison.has_evidence
    ]
    if confirmed:
        candidates = confirmed
    elif plainly_corrected:
        candidates = plainly_corrected
    if issuer:
        candidates = _preferring_those_with("issuer", candidates)
    if confirmed:
        candidates = [
            patient
            for patient in candidates
            if not any(comparisons[other].is_closer_than(comparisons[patient]) for other in candidates)
        ]
    if len(candidates) > 1:
        raise AmbiguousPatient("This patient ID fits more than one person.")
    return candidates[0] if candidates else None


def _preferring_those_with(field: str, patients: list[Patient]) -> list[Patient]:
    """Return the patients who have a value in this field, or all of them if none has."""
    with_value = [patient for patient in patients if getattr(patient, field)]
    return with_value or patients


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
    """Return the candidate who corresponds best to the stated values, or None if they single nobody out."""
    fitting = [patient for patient in candidates if corresponds(patient, stated)]
    if len(fitting) < 2:
        return fitting[0] if fitting else None
    for field in ("issuer", "sex"):
        if stated[field]:
            fitting = _preferring_those_with(field, fitting)
    # An object that fits two people got a record of its own, which the next such object fits exactly.
    wanted = (stated["issuer"], stated["sex"], names.search_keys(stated["name"]))
    exact = [patient for patient in fitting if (patient.issuer, patient.sex, names.search_keys(patient.name)) == wanted]
    if exact:
        return exact[0]
    return fitting[0] if len(fitting) == 1 else None


def contradiction(patient: Patient, given: Fields) -> str | None:
    """Return the first field in which the given values are different from the patient's."""
    return next(iter(compare(patient, given).differences), None)


def may_be_another(patient: Patient, given: Fields) -> bool:
    """Return whether the record could be someone else's if it took these values, such as a twin's or a father's."""
    before = values_of(patient)
    after = before | given
    if not traits.compare(before, after).is_plain:
        return True
    # Anna must not become Amy by way of an initial, nor her birth date another by being cleared first.
    for former in prepared_sql.former_identities_of(patient.pk):
        if former.study_uids is None and not compare(former, before).differences:
            comparison = compare(former, after)
            if comparison.given == traits.DIFFERENT and not comparison.is_given_a_slip:
                return True
            if comparison.birth_date == traits.DIFFERENT and not comparison.is_birth_date_a_slip:
                return True
    return False


def _identities(patient: Patient, study_uid: str) -> list[Patient | FormerIdentity]:
    """Return the patient, followed by the former identities that lead to that record for this study."""
    return [
        patient,
        *(former for former in prepared_sql.former_identities_of(patient.pk) if former.leads_for(study_uid)),
    ]


def is_or_was(patient: Patient, stated: Fields, study_uid: str = "") -> bool:
    """Return whether the values correspond to the patient, or to a former identity that holds for this study."""
    return corresponds(patient, stated) or any(corresponds(known, stated) for known in _identities(patient, study_uid))


def fits(patient: Patient, stated: Fields, study_uid: str = "", needs_evidence: bool = True) -> bool:
    """Return whether the values have the ID of the patient, or of a former identity, and no trait is different.

    Unlike in `is_or_was`, degraded and missing values pass. That is enough where an order names the patient. With
    `needs_evidence`, a name or the birth date must also agree.
    """
    for known in _identities(patient, study_uid):
        if has_id(known, stated):
            comparison = compare(known, stated)
            if not comparison.differences and (comparison.has_evidence or not needs_evidence):
                return True
    return False


def by_order(stated: Fields, study_uid: str, accession_number: str) -> Patient | None:
    """Return the patient of the order that an object names, if the object fits that patient.

    An order with the object's Study UID counts before those that only have its accession number.
    """
    all_orders = prepared_sql.ordered_studies(study_uid, accession_number)
    orders_with_uid = [(patient_key, uid) for patient_key, uid in all_orders if uid == study_uid]
    for orders in (orders_with_uid, all_orders):
        patient_keys = {patient_key for patient_key, _ in orders}
        owners = {patient_key: with_key(patient_key)[0] for patient_key in patient_keys}
        fitting_keys = {patient_key for patient_key, uid in orders if fits(owners[patient_key], stated, uid)}
        if len(fitting_keys) == 1:
            return owners[fitting_keys.pop()]
    return None


def is_patient_of(patient: Patient, description: Description) -> bool:
    """Return whether the object names this patient, by its header or through an order."""
    stated = description.patient
    study = description.study
    if is_or_was(patient, stated, study["uid"]):
        return True
    return patient == by_order(stated, study["uid"], study["accession_number"])


def survivor(stated: Fields, study_uid: str = "") -> Patient | None:
    """Return the one patient who was known by this ID, name and birth date before an edit or a merge.

    A former ID alone leads nowhere.
    """
    if not stated["patient_id"]:
        return None
    holder_keys = {
        former.holder_id
        for former in prepared_sql.former_identities_with_id(stated["patient_id"])
        if former.leads_for(study_uid) and corresponds(former, stated)
    }
    return with_key(holder_keys.pop())[0] if len(holder_keys) == 1 else None


def find(stated: Fields, holders: Sequence[Patient], study_uid: str = "") -> Patient | None:
    """Return the patient whom a header names, by a present or a former identity.

    `holders` are the patients who have its Study UID. They are tried first, and without an ID only they count.
    """
    patient = closest(holders, stated)
    if patient:
        return patient
    once_known_so = [holder for holder in holders if is_or_was(holder, stated, study_uid)]
    if len(once_known_so) == 1:
        return once_known_so[0]
    with_same_id = prepared_sql.patients_with_id(stated["patient_id"]) if stated["patient_id"] else []
    if any(corresponds(patient, stated) for patient in with_same_id):
        return closest(with_same_id, stated)
    return survivor(stated, study_uid)


def with_any_key(key: PrimaryKey) -> Patient | None:
    """Return the patient with this primary key or, after a merge, the one that the record was merged into."""
    patients = with_key(key)
    if patients:
        return patients[0]
    return Patient.objects.filter(former_identities__former_key=key).first()


def add(stated: Fields) -> Patient:
    """Create and return a patient, who is conflicted if the ID is empty or someone else has it."""
    conflicted = not stated["patient_id"] or bool(sharing_id(stated["patient_id"], stated["issuer"]))
    return with_key(insert(stated, conflicted))[0]


def insert(stated: Fields, conflicted: bool) -> PrimaryKey:
    """Insert a patient's row with the columns for searching by name, and return its primary key."""
    return prepared_sql.insert(Patient, stated | indexing.name_keys(stated["name"]) | {"conflicted": conflicted})


def complete(patient: Patient, stated: Fields) -> None:
    """Fill the patient's empty fields from the stated values. Those that the archive already has win.

    The patient becomes conflicted if the issuer is filled in, and someone else has this ID from that issuer.
    """
    changes = {field: value for field, value in stated.items() if value and not getattr(patient, field)}
    if "issuer" in changes and any(
        other.issuer == stated["issuer"] and not other.conflicted
        for other in prepared_sql.patients_with_id(patient.patient_id)
    ):
        changes["conflicted"] = True
    if changes:
        Patient.objects.filter(pk=patient.pk).update(**changes)
