"""Finds or makes the patient, study and series rows of an object. Runs under the identity lock."""

from typing import Any

from django.db.models import Model

from forum.archive import identity, prepared_sql
from forum.archive.errors import SeriesInAnotherStudy
from forum.archive.indexing import Description, Fields
from forum.archive.models import Patient, Series, SeriesRequest, Study
from forum.archive.signals import Place
from forum.imaging import uids


def supply_missing_uids(description: Description, batch: str, root: str) -> None:
    """Objects of one `batch` (an association, an import) that agree in all else get the same UIDs."""
    patient, study, series = description.patient, description.study, description.series
    for level, fields in (("study", study), ("series", series)):
        if fields["uid"] and not uids.is_usable(fields["uid"]):
            fields["uid"] = uids.derive(root, level, fields["uid"])
    if not study["uid"]:
        person = (patient["patient_id"], patient["name"], patient["birth_date"])
        if not (patient["patient_id"] or patient["name"].strip("^= ")):
            # Nothing says that two such objects show one person, unless they share a series.
            person = (series["uid"] or description.instance["uid"], "", "")
        # A name alone may be a placeholder that many share in a day.
        time = "" if patient["patient_id"] else study["time"]
        visit = (study["date"], time, study["study_id"], study["accession_number"])
        study["uid"] = _study_of_series(description) or uids.derive(root, batch, person, visit)
    if not series["uid"]:
        kind = (series["modality"], series["number"], series["description"], series["laterality"])
        series["uid"] = uids.derive(root, batch, study["uid"], kind)


def _study_of_series(description: Description) -> str | None:
    uid = description.series["uid"]
    for series in prepared_sql.series_with_uid(uid) if uid else ():
        if identity.is_or_was(series.study.patient, description.patient, series.study.uid):
            return series.study.uid
    return None


def place(description: Description, root: str, owner: Patient | None = None, leaving: int | None = None) -> Place:
    """An `owner` is a patient who is already known to be the right one. The series `leaving` is about to be deleted.

    Raises before it writes anything, so a refusal leaves the transaction clean.
    """
    study_uid, series_uid = description.study["uid"], description.series["uid"]
    same_uid = prepared_sql.studies_with_uid(study_uid)
    ordered_for = [patient_key for patient_key, _ in prepared_sql.ordered_studies(study_uid)]
    holders = [identity.with_key(key)[0] for key in sorted({*ordered_for, *(study.patient_id for study in same_uid)})]
    patient, needs_journal = (owner, False) if owner else _patient_of(description, holders, same_uid)
    study = next((study for study in same_uid if patient and study.patient_id == patient.pk), None)

    same_series_uid = [series for series in prepared_sql.series_with_uid(series_uid) if series.pk != leaving]
    series = next((series for series in same_series_uid if study and series.study_id == study.pk), None)
    study_uid_is_taken = any(other.uid == study_uid and other is not study for other in same_uid)
    study_uid_is_taken |= any(not patient or key != patient.pk for key in ordered_for)
    in_the_way = next((other for other in same_series_uid if other.uid == series_uid and not series), None)
    # Where two people's studies came with one UID, their series may well share UIDs too.
    if in_the_way and not study_uid_is_taken and all(other.pk != in_the_way.study_id for other in same_uid):
        raise SeriesInAnotherStudy("Its series already belongs to another study.")

    if leaving:
        Series.objects.filter(pk=leaving).update(uid=uids.generate())
    if not patient:
        patient = identity.add(description.patient)
        needs_journal = patient.conflicted and bool(patient.patient_id)
    elif identity.corresponds(patient, description.patient):
        identity.complete(patient, description.patient)
    if study:
        _update(study, description.study, overwrite=owner is not None)
        study_key, study_uid = study.pk, study.uid
    else:
        study_key, study_uid = _insert(Study, description.study | {"patient_id": patient.pk}, study_uid_is_taken, root)
        needs_journal |= study_uid_is_taken and bool(ordered_for)
    if series:
        _update(series, description.series, overwrite=owner is not None)
        for request in description.requests:
            if not SeriesRequest.objects.filter(series=series, **request).exists():
                SeriesRequest.objects.create(series=series, **request)
        series_key, series_uid = series.pk, series.uid
    else:
        series_key, series_uid = _add_series(description, study_key, in_the_way is not None, root)
    return Place(patient.pk, study_key, study_uid, series_key, series_uid, needs_journal)


def _patient_of(description: Description, holders: list[Patient], studies: list[Study]) -> tuple[Patient | None, bool]:
    """Return the object's patient if it has one here, and whether it took an order to tell."""
    stated, study = description.patient, description.study
    # Not every object of a study repeats its accession number.
    accession = study["accession_number"] or next((one.accession_number for one in studies), "")
    if holders or accession:
        ordered = identity.by_order(stated, study["uid"], accession)
        if ordered:
            return ordered, ordered != identity.find(stated, [])
    return identity.find(stated, holders, study["uid"]), False


def _place_stranger(description: Description, root: str) -> Place | None:
    """If nothing here has its patient ID or its UIDs, one query takes the place of the six in `place`."""
    patient, study, series = description.patient, description.study, description.series
    if not patient["patient_id"] or prepared_sql.is_any_known(patient["patient_id"], study["uid"], series["uid"]):
        return None
    patient_key = identity.insert(patient, conflicted=False)
    study_key = prepared_sql.insert(Study, study | {"patient_id": patient_key})
    return Place(patient_key, study_key, study["uid"], *_add_series(description, study_key, False, root))


def _add_series(description: Description, study_key: int, uid_is_taken: bool, root: str) -> tuple[int, str]:
    key, uid = _insert(Series, description.series | {"study_id": study_key}, uid_is_taken, root)
    for request in description.requests:
        prepared_sql.insert(SeriesRequest, request | {"series_id": key})
    return key, uid


class Placer:
    """Objects come series by series, so one look at the last one's rows usually takes the place of `place`."""

    def __init__(self, root: str) -> None:
        self._root = root
        self._stated: tuple[object, ...] | None = None
        self._place = Place(0, 0, "", 0, "")
        self._rows: list[tuple[Any, ...]] = []

    def place(self, description: Description) -> Place:
        stated = (description.patient, description.study, description.series, description.requests)
        is_repeat = stated == self._stated
        if is_repeat and self._rows and prepared_sql.snapshot_of_series(self._place.series_key) == self._rows:
            return self._place
        # If placing fails, the next object must not pass for a repeat.
        self._stated = None
        if is_repeat:
            self._place = place(description, self._root)
            self._rows = prepared_sql.snapshot_of_series(self._place.series_key)
        else:
            self._place = _place_stranger(description, self._root) or place(description, self._root)
            self._rows = []
        self._stated = stated
        return self._place


def _insert(model: type[Model], fields: Fields, uid_is_taken: bool, root: str) -> tuple[int, str]:
    if uid_is_taken:
        fields = fields | {"uid": uids.generate(root), "received_uid": fields["uid"]}
    return prepared_sql.insert(model, fields), fields["uid"]


def _update(row: Study | Series, stated: Fields, overwrite: bool) -> None:
    changes = {
        field: value
        for field, value in stated.items()
        if value and field != "uid" and value != getattr(row, field) and (overwrite or not getattr(row, field))
    }
    if changes:
        type(row).objects.filter(pk=row.pk).update(**changes)
