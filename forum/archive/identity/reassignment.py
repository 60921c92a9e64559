"""Reassigning instances to another study or patient, and undoing corrections. Only rows change."""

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
        given = {name: validation.text(name, to.details.get(name, ""), limit) for name, limit in limits.items()}
        physician = validation.person_name("referring_physician", to.details.get("referring_physician", ""))
        given |= {"referring_physician": physician, "referring_physician_key": physician_key(physician)}
        given["uid"] = uids.generate(root)
    age = values.age_on(to.patient.birth_date, first.date) or ""
    return Study.objects.create(
        patient=to.patient, date=first.date, time=first.time, study_id="1", patient_age=age, **given
    )


def _move(instances: list[Instance], to: Destination, changes_hands: bool) -> tuple[Study, Fields]:
    """Return the study that they are in now, and what it takes to move them back."""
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
        Instance.objects.filter(pk=instance.pk).update(
            series=new_series[key], is_refiled=True, changed_hands=instance.changed_hands or changes_hands
        )
    drop_empty(homes)
    return study, {"homes": {str(key): home for key, home in homes.items()}, "moves": moves}


def reassign(source: Patient, instance_keys: Sequence[int], to: Destination, actor: Actor) -> Correction:
    with corrections.locked():
        instances, target = owned(source, instance_keys), corrections.current(to.patient)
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
    before: dict[str, Any] = correction.before
    source, left = identity.with_any_key(correction.source_key), set()
    assert source
    # The first data format did not keep whose the record was.
    if "source" in before and not all(
        identity.is_or_was(source, before["source"], home["study"]["uid"])
        or identity.fits(source, before["source"], home["study"]["uid"])
        for home in before["homes"].values()
    ):
        raise WrongState("The record that they came from is another person's now. Reassign them instead.")
    for key, home, series_uid, was_refiled, had_changed_hands in before["moves"]:
        if not (instance := Instance.objects.filter(pk=key, series__uid=series_uid).first()):
            raise WrongState("One of its documents has since been moved or deleted. Undo that first.")
        series, is_as_before = rebuilt(before["homes"][home], source)
        flags = {"is_refiled": was_refiled or not is_as_before, "changed_hands": had_changed_hands}
        Instance.objects.filter(pk=key).update(series=series, **flags)
        left.add(instance.series_id)
    drop_empty(left)


def _stated_study(instance: Instance) -> Fields:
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
        if len(found := list(named.values_list("uid", flat=True)[:2])) == 1:
            return str(found[0])
    return ""


def _part(correction: Correction, actor: Actor) -> Change:
    """Undo a merge. What lies in a study of the other person goes to the study that it was made for."""
    moved = []
    for holder, meant, keys in merging.part(correction):
        groups = defaultdict(list)
        for instance in owned(holder, keys):
            groups[_study_named_by(instance, meant), instance.series.study_id].append(instance)
        for (study_uid, _), instances in groups.items():
            study, _before = _move(instances, Destination(meant, study_uid=study_uid), changes_hands=False)
            if not study_uid:
                # As if it had come now, so that it still closes its order if the two are merged again.
                stated = _stated_study(instances[0])
                study.received_uid, study.accession_number = stated["uid"] or None, stated["accession_number"]
                study.save()
        moved += keys
    source = Patient.objects.get(pk=correction.source_key)
    return Change(actor, moved=moved, renamed=corrections.instance_keys(source))


def undo(correction: Correction, actor: Actor) -> None:
    with corrections.locked():
        if not Correction.objects.filter(pk=correction.pk, undone_at=None).update(undone_at=timezone.now()):
            raise WrongState("This has already been undone.")
        keys = [correction.source_key, correction.target_key]
        if correction.kind == Correction.MERGE:
            change = _part(correction, actor)
        elif correction.kind == Correction.EYE:
            change = Change(actor, with_new_eye=eyes.put_back(correction))
            keys = list(
                Patient.objects.filter(studies__series__instances__in=change.with_new_eye).values_list("pk", flat=True)
            )
        else:
            _move_back(correction)
            change = Change(actor, moved=[move[0] for move in correction.before["moves"]])
        found = filter(None, map(identity.with_any_key, dict.fromkeys(keys)))
        corrections.announce(actor, [patient.pk for patient in found], f"Undone: {correction.summary}", change)
