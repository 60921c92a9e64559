"""Reassigns instances to another study or patient, and undoes corrections of every kind. Only rows change."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from django.db.models import Model, Q
from django.utils import timezone

from forum.access.audit import Actor
from forum.archive import identity, indexing
from forum.archive.errors import BadField, WrongState
from forum.archive.identity import corrections, eyes, merging, validation
from forum.archive.identity.corrections import counted, owned
from forum.archive.indexing import Fields, physician_key
from forum.archive.models import (
    Binned,
    Correction,
    ExpectedStudy,
    Instance,
    Patient,
    Series,
    SeriesRequest,
    StorageSettings,
    Study,
)
from forum.archive.signals import Change
from forum.db.keys import PrimaryKey
from forum.imaging import uids, values


@dataclass(frozen=True)
class Destination:
    """Where instances are moved to: a stored series or study, an order's study, or else a new study with `details`."""

    patient: Patient
    series_uid: str = ""
    study_uid: str = ""
    details: Fields = field(default_factory=dict)


def snapshot(row: Model) -> Fields:
    """Return a row's column values, without its timestamps, which JSON cannot hold."""
    columns = [column for column in row._meta.concrete_fields if column.get_internal_type() != "DateTimeField"]
    return {column.attname: getattr(row, column.attname) for column in columns}


def home_of(series: Series) -> Fields:
    """Return a snapshot of a series, its study and its requests, from which `rebuilt` can create them again."""
    requests = [snapshot(request) | {"id": None} for request in series.requests.all()]
    return {"series": snapshot(series), "study": snapshot(series.study), "requests": requests}


def rebuilt(home: Fields, patient: Patient) -> tuple[Series, bool]:
    """Return the series that `home_of` described, and whether it and its study have their old UIDs.

    A study or series that the patient no longer has is created again.
    """
    study = _rebuilt_study(home["study"], patient)
    series = _rebuilt_series(home["series"], home["requests"], study)
    has_old_uids = study.uid == home["study"]["uid"] and series.uid == home["series"]["uid"]
    return series, has_old_uids


def _rebuilt_study(old_study: Fields, patient: Patient) -> Study:
    """Find or create the patient's study of this snapshot. It gets another UID if someone else has the old one."""
    uid = old_study["uid"]
    study = patient.studies.filter(uid=uid).first()
    if study:
        return study
    is_stored_for_another = Study.objects.filter(uid=uid).exists()
    is_ordered_for_another = ExpectedStudy.objects.filter(uid=uid).exclude(patient=patient).exists()
    if is_stored_for_another or is_ordered_for_another:
        uid = _derived_uid(uid, patient.pk)
    defaults = old_study | {"id": None, "uid": uid, "patient_id": patient.pk}
    study, _ = Study.objects.get_or_create(uid=uid, defaults=defaults)
    return study


def _rebuilt_series(old_series: Fields, requests: list[Fields], study: Study) -> Series:
    """Find or create the study's series of this snapshot. It gets another UID if another study has the old one."""
    uid = old_series["uid"]
    series = study.series.filter(uid=uid).first()
    if series:
        return series
    if Series.objects.filter(uid=uid).exists():
        uid = _derived_uid(uid, study.pk)
    defaults = old_series | {"id": None, "uid": uid, "study_id": study.pk}
    series, is_new = Series.objects.get_or_create(uid=uid, defaults=defaults)
    if is_new:
        SeriesRequest.objects.bulk_create(SeriesRequest(**request | {"series_id": series.pk}) for request in requests)
    return series


def _derived_uid(*parts: object) -> str:
    """Return a UID under the archive's root that is always the same for the same parts."""
    return uids.derive(StorageSettings.load().uid_root, *parts)


def drop_empty(series_keys: Iterable[PrimaryKey]) -> None:
    """Delete those of the series that have no instances, and the studies that this leaves without a series."""
    empty = Series.objects.filter(pk__in=list(series_keys), instances=None)
    study_keys = list(empty.values_list("study", flat=True))
    empty.delete()
    Study.objects.filter(pk__in=study_keys, series=None).delete()


def _study_for(to: Destination, old_study: Study, root: str) -> Study:
    """Find or create the study that a destination names. A new one takes the date and time of `old_study`."""
    if to.series_uid or to.study_uid:
        named = {"series__uid": to.series_uid} if to.series_uid else {"uid": to.study_uid}
        stored = to.patient.studies.filter(**named).first()
        if stored:
            return stored
        ordered = to.patient.expected_studies.filter(uid=to.study_uid).first()
        if not ordered:
            raise BadField("destination", "That study is no longer this patient's.")
        given = {"uid": ordered.uid, "accession_number": ordered.accession_number}
    else:
        given = _checked_study_details(to.details)
        given["uid"] = uids.generate(root)
    age = values.age_on(to.patient.birth_date, old_study.date) or ""
    return Study.objects.create(
        patient=to.patient, date=old_study.date, time=old_study.time, study_id="1", patient_age=age, **given
    )


def _checked_study_details(details: Fields) -> Fields:
    """Check what a person has entered for a new study, and return it as column values."""
    max_lengths = {"accession_number": 16, "description": 64, "admitting_diagnoses": 64}
    checked = {name: validation.text(name, details.get(name, ""), limit) for name, limit in max_lengths.items()}
    physician = validation.person_name("referring_physician", details.get("referring_physician", ""))
    return checked | {"referring_physician": physician, "referring_physician_key": physician_key(physician)}


def _move(instances: list[Instance], to: Destination, changes_hands: bool) -> tuple[Study, Fields]:
    """Move instances to a destination. Return the study that they end up in, and what it takes to move them back.

    Unless the destination names a series, each of their series is copied there under a new UID.
    """
    root = StorageSettings.load().uid_root
    study = _study_for(to, instances[0].series.study, root)
    # Both go by the primary key of the series that is left.
    homes: dict[PrimaryKey, Fields] = {}
    new_series: dict[PrimaryKey, Series] = {}
    moves = []
    for instance in instances:
        old_series_key = instance.series_id
        if old_series_key not in homes:
            homes[old_series_key] = home_of(instance.series)
            fresh = {"id": None, "uid": uids.generate(root), "received_uid": None, "study_id": study.pk}
            chosen = study.series.filter(uid=to.series_uid).first()
            new_series[old_series_key] = chosen or Series.objects.create(**homes[old_series_key]["series"] | fresh)
        series = new_series[old_series_key]
        moves.append([instance.pk, str(old_series_key), series.uid, instance.is_refiled, instance.changed_hands])
        Instance.objects.filter(pk=instance.pk).update(
            series=series, is_refiled=True, changed_hands=instance.changed_hands or changes_hands
        )
    drop_empty(homes)
    return study, {"homes": {str(series_key): home for series_key, home in homes.items()}, "moves": moves}


def reassign(source: Patient, instance_keys: Sequence[PrimaryKey], to: Destination, actor: Actor) -> Correction:
    """Move some of a patient's instances to another study or patient, and return the correction that records it."""
    with corrections.locked():
        instances = owned(source, instance_keys)
        target = corrections.current(to.patient)
        study, before = _move(instances, to, changes_hands=target != source)
        summary = f"Moved {counted(instances)} of {source} to {'another study' if target == source else target}"
        detail = f"{summary}, study {study.uid}: {', '.join(instance.uid for instance in instances)}"
        corrections.announce(actor, [source.pk, target.pk], detail, Change(actor, moved=instance_keys))
        return Correction.objects.create(
            kind=Correction.REASSIGNMENT,
            actor=actor.name,
            summary=summary,
            source_key=source.pk,
            target_key=target.pk,
            before=before | {"source": identity.values_of(corrections.current(source))},
        )


def _move_back(correction: Correction) -> None:
    """Undo a reassignment. Raise `WrongState` if the instances, or the record that they left, have changed since."""
    before: dict[str, Any] = correction.before
    source = identity.with_any_key(correction.source_key)
    assert source
    # The first data format did not keep whose the record was.
    if "source" in before and not all(
        identity.is_or_was(source, before["source"], home["study"]["uid"])
        or identity.fits(source, before["source"], home["study"]["uid"])
        for home in before["homes"].values()
    ):
        raise WrongState("The record that they came from is another person's now. Reassign them instead.")
    left_series_keys = set()
    for instance_key, old_series_key, new_series_uid, was_refiled, had_changed_hands in before["moves"]:
        instance = Instance.objects.filter(pk=instance_key, series__uid=new_series_uid).first()
        if not instance:
            binned = Binned.objects.filter(instance_key=instance_key).first()
            if Instance.objects.filter(pk=instance_key).exists() or (binned and not binned.is_withdrawn):
                raise WrongState("One of its documents has since been moved or deleted. Undo that first.")
            if binned:
                # A withdrawn report comes back by itself. It only needs to know where to.
                binned.rows |= before["homes"][old_series_key]
                binned.rows["instance"]["is_refiled"] = was_refiled
                binned.save()
            # Otherwise it has been purged, which nobody can undo.
            continue
        series, has_old_uids = rebuilt(before["homes"][old_series_key], source)
        Instance.objects.filter(pk=instance_key).update(
            series=series, is_refiled=was_refiled or not has_old_uids, changed_hands=had_changed_hands
        )
        left_series_keys.add(instance.series_id)
    drop_empty(left_series_keys)


def _stated_study(instance: Instance) -> Fields:
    """Return the study's values as the instance's own header gives them."""
    return indexing.describe(indexing.read_header(instance.header.data)).study


def _study_named_by(instance: Instance, patient: Patient) -> str:
    """Return the UID of the patient's order or study that the instance's header names, if there is one."""
    study = _stated_study(instance)
    by_uid = Q(uid=study["uid"])
    for named in (
        patient.studies.filter(by_uid | Q(received_uid=study["uid"])),
        patient.expected_studies.filter(by_uid),
        patient.expected_studies.filter(accession_number=study["accession_number"]),
    ):
        study_uids = list(named.values_list("uid", flat=True)[:2])
        if len(study_uids) == 1:
            return str(study_uids[0])
    return ""


def _undo_merge(correction: Correction, actor: Actor) -> Change:
    """Undo a merge. What lies in a study of the other person goes to the study that it was made for."""
    moved = []
    for holder, meant, instance_keys in merging.part(correction):
        groups = defaultdict(list)
        for instance in owned(holder, instance_keys):
            groups[_study_named_by(instance, meant), instance.series.study_id].append(instance)
        for (study_uid, _), instances in groups.items():
            study, _before = _move(instances, Destination(meant, study_uid=study_uid), changes_hands=False)
            if not study_uid:
                # As if it had come now, so that it still closes its order if the two are merged again.
                stated = _stated_study(instances[0])
                study.received_uid = stated["uid"] or None
                study.accession_number = stated["accession_number"]
                study.save()
        moved += instance_keys
    source = Patient.objects.get(pk=correction.source_key)
    return Change(actor, moved=moved, renamed=corrections.instance_keys(source), undone_merge=correction)


def undo(correction: Correction, actor: Actor) -> None:
    """Undo a merge, a change of eye or a reassignment. Raise `WrongState` if a later change is in the way."""
    with corrections.locked():
        if not Correction.objects.filter(pk=correction.pk, undone_at=None).update(undone_at=timezone.now()):
            raise WrongState("This has already been undone.")
        patient_keys = [correction.source_key, correction.target_key]
        if correction.kind == Correction.MERGE:
            change = _undo_merge(correction, actor)
        elif correction.kind == Correction.EYE:
            change = Change(actor, with_new_eye=eyes.put_back(correction))
            owners = Patient.objects.filter(studies__series__instances__in=change.with_new_eye)
            patient_keys = list(owners.values_list("pk", flat=True))
        else:
            _move_back(correction)
            change = Change(actor, moved=[instance_key for instance_key, *_ in correction.before["moves"]])
        patients = [identity.with_any_key(patient_key) for patient_key in dict.fromkeys(patient_keys)]
        present_keys = [patient.pk for patient in patients if patient]
        corrections.announce(actor, present_keys, f"Undone: {correction.summary}", change)
