"""Finds or creates the patient, study and series rows of an object. It all runs under the identity lock."""

from typing import Any

from django.db.models import Model

from forum.archive import identity, prepared_sql
from forum.archive.errors import SeriesInAnotherStudy
from forum.archive.indexing import Description, Fields
from forum.archive.models import Patient, Series, SeriesRequest, Study
from forum.archive.signals import Place
from forum.db.keys import PrimaryKey
from forum.imaging import uids


def supply_missing_uids(description: Description, batch: str, root: str) -> None:
    """Put a Study UID and a Series UID into the description, where its own are missing or unusable.

    Objects of one `batch` (an association, an import) that agree in all else get the same UIDs.
    """
    patient = description.patient
    study = description.study
    series = description.series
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
    """Return the UID of the study that already holds the object's series for the same patient, if there is one."""
    series_uid = description.series["uid"]
    if not series_uid:
        return None
    for series in prepared_sql.series_with_uid(series_uid):
        if identity.is_or_was(series.study.patient, description.patient, series.study.uid):
            return series.study.uid
    return None


def place(
    description: Description, root: str, owner: Patient | None = None, leaving: PrimaryKey | None = None
) -> Place:
    """Find or create the patient, the study and the series of an object, and return where that is.

    An `owner` is a patient who is already known to be the right one. The series `leaving` is about to be deleted.
    A refusal is raised before anything is written, so it leaves the transaction clean.
    """
    study_uid = description.study["uid"]
    same_uid_studies = prepared_sql.studies_with_uid(study_uid)
    ordered_for = [patient_key for patient_key, _ in prepared_sql.ordered_studies(study_uid)]
    holder_keys = {*ordered_for, *(study.patient_id for study in same_uid_studies)}
    holders = [identity.with_key(patient_key)[0] for patient_key in sorted(holder_keys)]
    patient = owner
    needs_journal = False
    if not patient:
        patient, needs_journal = _patient_of(description, holders, same_uid_studies)
    study = next((study for study in same_uid_studies if patient and study.patient_id == patient.pk), None)

    is_stored_for_another = any(other.uid == study_uid and other is not study for other in same_uid_studies)
    is_ordered_for_another = any(not patient or patient_key != patient.pk for patient_key in ordered_for)
    study_uid_is_taken = is_stored_for_another or is_ordered_for_another
    series, in_the_way = _series_of(description.series["uid"], study, leaving)
    # Where two people's studies came with one UID, their series may well share UIDs too.
    if in_the_way and not study_uid_is_taken and all(other.pk != in_the_way.study_id for other in same_uid_studies):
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
        if study_uid_is_taken and ordered_for:
            needs_journal = True
    if series:
        _update_series(series, description, overwrite=owner is not None)
        series_key, series_uid = series.pk, series.uid
    else:
        series_key, series_uid = _add_series(description, study_key, in_the_way is not None, root)
    return Place(patient.pk, study_key, study_uid, series_key, series_uid, needs_journal)


def _patient_of(description: Description, holders: list[Patient], studies: list[Study]) -> tuple[Patient | None, bool]:
    """Return the object's patient if it has one here, and whether it took an order to tell."""
    stated = description.patient
    study = description.study
    accession_number = study["accession_number"]
    if not accession_number and studies:
        # Not every object of a study repeats its accession number.
        accession_number = studies[0].accession_number
    if holders or accession_number:
        ordered = identity.by_order(stated, study["uid"], accession_number)
        if ordered:
            return ordered, ordered != identity.find(stated, [])
    return identity.find(stated, holders, study["uid"]), False


def _series_of(uid: str, study: Study | None, leaving: PrimaryKey | None) -> tuple[Series | None, Series | None]:
    """Return the study's series that came with this UID and, if it has none, the series elsewhere that has the UID."""
    candidates = [series for series in prepared_sql.series_with_uid(uid) if series.pk != leaving]
    for series in candidates:
        if study and series.study_id == study.pk:
            return series, None
    in_the_way = next((series for series in candidates if series.uid == uid), None)
    return None, in_the_way


def _place_stranger(description: Description, root: str) -> Place | None:
    """Create a new patient, study and series if nothing here has the object's patient ID or UIDs. Else return None.

    For such an object, one query takes the place of the six in `place`.
    """
    patient = description.patient
    study = description.study
    series = description.series
    if not patient["patient_id"] or prepared_sql.is_any_known(patient["patient_id"], study["uid"], series["uid"]):
        return None
    patient_key = identity.insert(patient, conflicted=False)
    study_key = prepared_sql.insert(Study, study | {"patient_id": patient_key})
    series_key, series_uid = _add_series(description, study_key, uid_is_taken=False, root=root)
    return Place(patient_key, study_key, study["uid"], series_key, series_uid)


def _add_series(
    description: Description, study_key: PrimaryKey, uid_is_taken: bool, root: str
) -> tuple[PrimaryKey, str]:
    """Insert the object's series with its requests, and return the primary key and the UID that it got."""
    series_key, series_uid = _insert(Series, description.series | {"study_id": study_key}, uid_is_taken, root)
    for request in description.requests:
        prepared_sql.insert(SeriesRequest, request | {"series_id": series_key})
    return series_key, series_uid


def _update_series(series: Series, description: Description, overwrite: bool) -> None:
    """Update a stored series from the object, and add the requests that it lacks."""
    _update(series, description.series, overwrite)
    for request in description.requests:
        if not SeriesRequest.objects.filter(series=series, **request).exists():
            SeriesRequest.objects.create(series=series, **request)


class Placer:
    """Places one object after another, and remembers where the last one went.

    Objects come series by series, so one look at the last one's rows usually takes the place of `place`.
    """

    def __init__(self, root: str) -> None:
        self._root = root
        self._stated: tuple[object, ...] | None = None
        self._place = Place(0, 0, "", 0, "")
        self._rows: list[tuple[Any, ...]] = []

    def place(self, description: Description) -> Place:
        """Return the object's place, which is the last one's if it states the same and those rows have not changed."""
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


def _insert(model: type[Model], fields: Fields, uid_is_taken: bool, root: str) -> tuple[PrimaryKey, str]:
    """Insert a study or a series, under a new UID if its own is taken. Return its primary key and its UID."""
    if uid_is_taken:
        fields = fields | {"uid": uids.generate(root), "received_uid": fields["uid"]}
    return prepared_sql.insert(model, fields), fields["uid"]


def _update(row: Study | Series, stated: Fields, overwrite: bool) -> None:
    """Fill the row's empty fields from the stated values. With `overwrite`, also replace those that differ."""
    changes = {}
    for field, value in stated.items():
        if not value or field == "uid":
            continue
        stored = getattr(row, field)
        if value != stored and (overwrite or not stored):
            changes[field] = value
    if changes:
        type(row).objects.filter(pk=row.pk).update(**changes)
