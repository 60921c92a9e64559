"""Puts the rows in the state that the journal's entries add up to."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from django.db import DEFAULT_DB_ALIAS, connections

from forum.access.audit import Actor
from forum.access.models import Door
from forum.archive import bin, corrections, indexing, moving, outgoing
from forum.archive.indexing import Fields
from forum.archive.models import (
    Binned,
    ExpectedStudy,
    FormerIdentity,
    Header,
    Instance,
    Patient,
    Purged,
    Series,
    SeriesRequest,
    StorageSettings,
    Study,
)
from forum.care import databases
from forum.care.journal import Entry
from forum.imaging import composing

ACTOR = Actor("rebuild", Door.COMMAND)


@dataclass
class State:
    last_number: int = 0
    uid_root: str = ""
    lineages: set[str] = field(default_factory=set)
    # By key. None for one that has been merged into another.
    patients: dict[int, Fields | None] = field(default_factory=dict)
    formers: dict[int, list[Fields]] = field(default_factory=dict)
    # By SOP Instance UID.
    filed: dict[str, Fields] = field(default_factory=dict)
    purged: dict[str, bool] = field(default_factory=dict)

    @classmethod
    def of(cls, entries: Iterable[tuple[int, Entry]]) -> "State":
        state, owned = cls(), defaultdict[int, set[str]](set)
        for number, entry in entries:
            state.last_number, state.uid_root = number, entry["uid_root"]
            state.lineages.add(entry["lineage"])
            for key in entry["whole"]:
                state.patients[key] = None
                for uid in owned.pop(key, ()):
                    if state.filed.get(uid, {}).get("owner") == key:
                        state.purged[uid] = state.filed.pop(uid)["instance"]["changed_hands"]
            for patient in entry["patients"]:
                state.patients[patient["id"]] = patient
                state.formers[patient["id"]] = [one for one in entry["formers"] if one["holder_id"] == patient["id"]]
            for one in entry["filed"]:
                state.filed[uid := one["instance"]["uid"]] = one | {"home": entry["homes"][one["home"]]}
                state.purged.pop(uid, None)
                owned[one["owner"]].add(uid)
        return state


def apply(state: State) -> None:
    """An instance that has no row gets one without its file, which the walk through the files then finds."""
    with corrections.locked():
        if state.uid_root:
            (settings := StorageSettings.load()).uid_root = state.uid_root
            settings.save()
        _patients(state)
        left = set()
        for uid, one in state.filed.items():
            if (binned := Binned.objects.filter(uid=uid).last()) and not Instance.objects.filter(uid=uid).exists():
                bin.restore([binned.pk], ACTOR)
            left |= _file(one)
        for uid, changed_hands in state.purged.items():
            # A backup may still have it, and under whomever it was filed then.
            for instance in outgoing.with_owners(Instance.objects.filter(uid=uid)):
                bin.delete(instance.series.study.patient, [instance.pk], ACTOR)
            Purged.objects.get_or_create(uid=uid, changed_hands=changed_hands)
        moving.drop_empty(left)
        _merged_away(state)


def _patients(state: State) -> None:
    living = {key: values for key, values in state.patients.items() if values}
    # In two steps, because an ID may have passed from one to another.
    for key in state.patients:
        Patient.objects.filter(pk=key).update(conflicted=True)
    for key, values in living.items():
        is_taken = Patient.objects.filter(
            patient_id=values["patient_id"], issuer=values["issuer"], conflicted=False
        ).exists()
        Patient(**values | {"conflicted": values["conflicted"] or is_taken}).save()
        FormerIdentity.objects.filter(holder=key).delete()
        FormerIdentity.objects.bulk_create(FormerIdentity(**one | {"id": None}) for one in state.formers[key])
    gone = (one["former_key"] for formers in state.formers.values() for one in formers)
    databases.reserve_keys(connections[DEFAULT_DB_ALIAS], Patient, max([0, *state.patients, *gone]))


def _file(one: Fields) -> set[int]:
    """Gives the series that it has left, if any."""
    home, values = one["home"], one["instance"]
    study_values = home["study"] | {"patient_id": one["owner"]}
    if one.get("is_binned"):
        # Its study may be someone else's by now.
        series = moving.rebuilt(home, Patient.objects.get(pk=one["owner"]))[0]
    else:
        study = Study.objects.update_or_create(uid=study_values["uid"], defaults=_without_key(study_values))[0]
        ExpectedStudy.objects.filter(uid=study.uid).update(patient=one["owner"])
        series, is_new = Series.objects.update_or_create(
            uid=home["series"]["uid"], defaults=_without_key(home["series"]) | {"study_id": study.pk}
        )
        SeriesRequest.objects.bulk_create(
            SeriesRequest(**request | {"series_id": series.pk}) for request in home["requests"] * is_new
        )
    place = {"series_id": series.pk, "is_refiled": values["is_refiled"], "changed_hands": values["changed_hands"]}
    if known := Instance.objects.filter(uid=values["uid"]).first():
        Instance.objects.filter(pk=known.pk).update(**place)
        return {known.series_id}
    instance = Instance.objects.create(**_without_key(values) | place | {"path": ""})
    stub = composing.dataset({**outgoing.filing_of_series(series), "SpecificCharacterSet": "ISO_IR 192"})
    Header.objects.create(instance=instance, data=indexing.packed_header(stub), bulk="")
    return set()


def _without_key(values: Fields) -> Fields:
    return {name: value for name, value in values.items() if name != "id"}


def _merged_away(state: State) -> None:
    for key, values in state.patients.items():
        if not values and (former := FormerIdentity.objects.filter(former_key=key).exclude(holder=key).first()):
            for model in (Study, ExpectedStudy, Binned):
                model.objects.filter(patient=key).update(patient=former.holder_id)
            Patient.objects.filter(pk=key).delete()


def finish(state: State) -> None:
    """Once the files have been found."""
    for uid, one in state.filed.items():
        if one.get("is_binned") and (instance := outgoing.with_owners(Instance.objects.filter(uid=uid)).first()):
            bin.delete(instance.series.study.patient, [instance.pk], ACTOR)
