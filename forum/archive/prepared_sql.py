"""The archive's statements that run for every stored object, written as SQL because the ORM is too slow to build them.

`benchmarks/orm_versions.py` has each function but the lock as the ORM would say it, and the benchmark compares the two.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from django.db.models import Model

from forum.archive.models import FormerIdentity, Instance, Patient, Series, Study
from forum.db import prepared
from forum.db.keys import PrimaryKey

_patients_with_id = prepared.Select(Patient, "patient_id = %s")
_patients_with_pk = prepared.Select(Patient, "id = %s")
_former_identities_with_id = prepared.Select(FormerIdentity, "patient_id = %s")
_former_identities_of = prepared.Select(FormerIdentity, "holder_id = %s")
_studies_with_uid = prepared.Select(Study, "uid = %s OR received_uid = %s")
_series_with_uid = prepared.Select(Series, "uid = %s OR received_uid = %s")


class UidUse(NamedTuple):
    """What the archive knows of a SOP Instance UID."""

    is_stored: bool
    # An instance with this UID got another patient or eye, and was then deleted.
    was_corrected_and_deleted: bool
    # An instance with this UID is in the bin or has been purged, corrected or not.
    was_deleted: bool


def insert(model: type[Model], fields: Mapping[str, Any]) -> PrimaryKey:
    """Insert a row of the index, and return its primary key. The model's defaults do not apply."""
    return prepared.insert(model, fields)


def insert_instance(fields: Mapping[str, Any], series_key: PrimaryKey) -> PrimaryKey:
    """Insert the row of an instance that has just been received, and return its primary key."""
    return prepared.insert(Instance, {**fields, "series_id": series_key, "received_at": prepared.now()})


def take_advisory_lock(number: int) -> None:
    """Take one of PostgreSQL's advisory locks until the transaction ends."""
    prepared.rows("SELECT pg_advisory_xact_lock(%s)", number)


def patients_with_id(patient_id: str) -> list[Patient]:
    """Return the patients who have this Patient ID, from any issuer."""
    return _patients_with_id(patient_id)


def patients_with_pk(pk: PrimaryKey) -> list[Patient]:
    """Return a list with the patient who has this primary key, or an empty list."""
    return _patients_with_pk(pk)


def former_identities_with_id(patient_id: str) -> list[FormerIdentity]:
    """Return the former identities that had this Patient ID, from any issuer."""
    return _former_identities_with_id(patient_id)


def former_identities_of(patient_key: PrimaryKey) -> list[FormerIdentity]:
    return _former_identities_of(patient_key)


def studies_with_uid(uid: str) -> list[Study]:
    """Return the studies that have this UID, or that came with it and were given another."""
    return _studies_with_uid(uid, uid)


def series_with_uid(uid: str) -> list[Series]:
    """Return the series that have this UID, or that came with it and were given another."""
    return _series_with_uid(uid, uid)


def ordered_studies(study_uid: str, accession_number: str = "") -> list[tuple[PrimaryKey, str]]:
    """Return the patient's primary key and the UID of each ordered study that has this UID or accession number."""
    sql = "SELECT patient_id, uid FROM archive_expectedstudy WHERE uid = %s OR accession_number = %s"
    return prepared.rows(sql, study_uid, accession_number or None)


def use_of_instance_uid(uid: str) -> UidUse:
    """Return whether a SOP Instance UID is stored, and whether it was deleted, with or without a correction."""
    sql = """
        SELECT 'stored' FROM archive_instance WHERE uid = %s
        UNION ALL SELECT CASE WHEN changed_hands THEN 'corrected' ELSE 'deleted' END FROM archive_binned WHERE uid = %s
        UNION ALL SELECT CASE WHEN changed_hands THEN 'corrected' ELSE 'deleted' END FROM archive_purged WHERE uid = %s
    """
    uses = [use for (use,) in prepared.rows(sql, uid, uid, uid)]
    return UidUse("stored" in uses, "corrected" in uses, "corrected" in uses or "deleted" in uses)


def is_any_known(patient_id: str, study_uid: str, series_uid: str) -> bool:
    """Return whether a patient, an order, a study or a series has or had one of these identifiers."""
    sql = """
        SELECT 1 FROM archive_patient WHERE patient_id = %s
        UNION ALL SELECT 1 FROM archive_formeridentity WHERE patient_id = %s
        UNION ALL SELECT 1 FROM archive_study WHERE uid = %s OR received_uid = %s
        UNION ALL SELECT 1 FROM archive_expectedstudy WHERE uid = %s
        UNION ALL SELECT 1 FROM archive_series WHERE uid = %s OR received_uid = %s
        LIMIT 1
    """
    return bool(prepared.rows(sql, patient_id, patient_id, study_uid, study_uid, study_uid, series_uid, series_uid))


def snapshot_of_series(series_key: PrimaryKey) -> list[tuple[Any, ...]]:
    """Return every column of a series, its study and its patient, so that the caller can notice any later change."""
    sql = """
        SELECT * FROM archive_series series
        JOIN archive_study study ON study.id = series.study_id
        JOIN archive_patient patient ON patient.id = study.patient_id
        WHERE series.id = %s
    """
    return prepared.rows(sql, series_key)


def state_of_index() -> tuple[Any, ...] | None:
    """Return what `live_index` checks for every request, or None if no command has joined this database yet."""
    # The journal's table belongs to `forum.maintenance`, which the archive may not import.
    sql = """
        SELECT store_mark, home, lineage, needs_rebuild, is_restored, deleted_key,
            (SELECT max(id) FROM archive_instance),
            (SELECT max(number) FROM care_journalentry)
        FROM archive_installation
    """
    rows = prepared.rows(sql)
    return rows[0] if rows else None
