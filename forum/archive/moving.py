"""Reassigning instances to another study or patient, and undoing that or a merge. Only rows change."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from django.db.models import Model
from django.utils import timezone

from forum.access.audit import Actor
from forum.archive import corrections, entry, identity, merging
from forum.archive.errors import BadField, WrongState
from forum.archive.indexing import Fields, physician_key
from forum.archive.models import (
    Correction,
    ExpectedStudy,
    Instance,
    Patient,
    Series,
    SeriesRequest,
    StorageSettings,
    Study,
)
from forum.imaging import uids, values


@dataclass(frozen=True)
class Destination:
    """A stored series or study, the study of an order, or else a new study with the `details`."""

    patient: Patient
    series_uid: str = ""
    study_uid: str = ""
    details: Fields = field(default_factory=dict)


def snapshot(row: Model) -> Fields:
    """Without times, which JSON cannot hold."""
    fields = [one for one in row._meta.concrete_fields if one.get_internal_type() != "DateTimeField"]
    return {one.attname: getattr(row, one.attname) for one in fields}


def home_of(series: Series) -> Fields:
    requests = [snapshot(request) | {"id": None} for request in series.requests.all()]
    return {"series": snapshot(series), "study": snapshot(series.study), "requests": requests}


def rebuilt(home: Fields, patient: Patient) -> tuple[Series, bool]:
    """The series that `home_of` described, made anew if it is gone, and whether it has its old UIDs."""
    old_study, old_series = home["study"], home["series"]
    if not (study := patient.studies.filter(uid=old_study["uid"]).first()):
        is_taken = Study.objects.filter(uid=old_study["uid"]).exists()
        is_taken |= ExpectedStudy.objects.filter(uid=old_study["uid"]).exclude(patient=patient).exists()
        uid = _derived_uid(old_study["uid"], patient.pk) if is_taken else old_study["uid"]
        study = Study.objects.get_or_create(
            uid=uid, defaults=old_study | {"id": None, "uid": uid, "patient_id": patient.pk}
        )[0]
    if not (series := study.series.filter(uid=old_series["uid"]).first()):
        uid = (
            _derived_uid(old_series["uid"], study.pk)
            if Series.objects.filter(uid=old_series["uid"]).exists()
            else old_series["uid"]
        )
        series, is_new = Series.objects.get_or_create(
            uid=uid, defaults=old_series | {"id": None, "uid": uid, "study_id": study.pk}
        )
        SeriesRequest.objects.bulk_create(
            SeriesRequest(**one | {"series_id": series.pk}) for one in home["requests"] * is_new
        )
    return series, (study.uid, series.uid) == (old_study["uid"], old_series["uid"])


def _derived_uid(*parts: object) -> str:
    return uids.derive(StorageSettings.load().uid_root, *parts)


def drop_empty(series_keys: Iterable[int]) -> None:
    empty = Series.objects.filter(pk__in=list(series_keys), instances=None)
    studies = list(empty.values_list("study", flat=True))
    empty.delete()
    Study.objects.filter(pk__in=studies, series=None).delete()


def owned(patient: Patient, instance_keys: Sequence[int]) -> list[Instance]:
    """Call this under the lock. A page may be out of date, and must not move what is now someone else's."""
    found = Instance.objects.filter(pk__in=instance_keys, series__study__patient=patient)
    if len(instances := list(found.select_related("series__study").order_by("pk"))) != len(set(instance_keys)):
        raise WrongState("Some of these documents are no longer this patient's. Open the record again.")
    if not instances:
        raise WrongState("Choose at least one document.")
    return instances


def _study_for(to: Destination, first: Study, root: str) -> Study:
    if to.series_uid or to.study_uid:
        named = {"series__uid": to.series_uid} if to.series_uid else {"uid": to.study_uid}
        if stored := to.patient.studies.filter(**named).first():
            return stored
        if not (ordered := to.patient.expected_studies.filter(uid=to.study_uid).first()):
            raise BadField("destination", "That study is no longer this patient's.")
        given = {"uid": ordered.uid, "accession_number": ordered.accession_number}
    else:
        limits = {"accession_number": 16, "description": 64, "admitting_diagnoses": 64}
        given = {name: entry.text(name, to.details.get(name, ""), limit) for name, limit in limits.items()}
        physician = entry.person_name("referring_physician", to.details.get("referring_physician", ""))
        given |= {"referring_physician": physician, "referring_physician_key": physician_key(physician)}
        given["uid"] = uids.generate(root)
    age = values.age_on(to.patient.birth_date, first.date) or ""
    return Study.objects.create(
        patient=to.patient, date=first.date, time=first.time, study_id="1", patient_age=age, **given
    )


def reassign(source: Patient, instance_keys: Sequence[int], to: Destination, actor: Actor) -> Correction:
    with corrections.locked():
        instances, target = owned(source, instance_keys), corrections.current(to.patient)
        root = StorageSettings.load().uid_root
        study = _study_for(to, instances[0].series.study, root)
        homes: dict[int, Fields] = {}
        new_series: dict[int, Series] = {}
        moves = []
        for instance in instances:
            if (key := instance.series_id) not in homes:
                homes[key] = home_of(instance.series)
                fresh = {"id": None, "uid": uids.generate(root), "received_uid": None, "study_id": study.pk}
                chosen = study.series.filter(uid=to.series_uid).first()
                new_series[key] = chosen or Series.objects.create(**homes[key]["series"] | fresh)
            moves.append([instance.pk, str(key), new_series[key].uid, instance.is_refiled, instance.changed_hands])
            changed_hands = instance.changed_hands or target != source
            Instance.objects.filter(pk=instance.pk).update(
                series=new_series[key], is_refiled=True, changed_hands=changed_hands
            )
        drop_empty(homes)
        count = f"{len(instances):,} document{'s' * (len(instances) > 1)}"
        summary = f"Moved {count} of {source} to {'another study' if target == source else target}"
        listed = ", ".join(instance.uid for instance in instances)
        corrections.announce(actor, [source.pk, target.pk], f"{summary}, study {study.uid}: {listed}")
        return Correction.objects.create(
            kind=Correction.REASSIGNMENT,
            actor=actor.name,
            summary=summary,
            source_key=source.pk,
            target_key=target.pk,
            before={"homes": {str(key): home for key, home in homes.items()}, "moves": moves},
        )


def _move_back(correction: Correction) -> None:
    before: dict[str, Any] = correction.before
    source, left = identity.with_any_key(correction.source_key), set()
    assert source
    for key, home, series_uid, was_refiled, had_changed_hands in before["moves"]:
        if not (instance := Instance.objects.filter(pk=key, series__uid=series_uid).first()):
            raise WrongState("One of its documents has since been moved or deleted. Undo that first.")
        series, is_as_before = rebuilt(before["homes"][home], source)
        flags = {"is_refiled": was_refiled or not is_as_before, "changed_hands": had_changed_hands}
        Instance.objects.filter(pk=key).update(series=series, **flags)
        left.add(instance.series_id)
    drop_empty(left)


def undo(correction: Correction, actor: Actor) -> None:
    with corrections.locked():
        if not Correction.objects.filter(pk=correction.pk, undone_at=None).update(undone_at=timezone.now()):
            raise WrongState("This has already been undone.")
        if correction.kind == Correction.MERGE:
            for holder, meant, keys in merging.part(correction):
                reassign(holder, keys, Destination(meant), actor)
        else:
            _move_back(correction)
        found = filter(None, map(identity.with_any_key, (correction.source_key, correction.target_key)))
        corrections.announce(actor, [patient.pk for patient in found], f"Undone: {correction.summary}")
