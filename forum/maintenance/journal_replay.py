"""Puts the rows in the state that the journal's entries add up to."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from django.db import DEFAULT_DB_ALIAS, connections

from forum.access.audit import Actor
from forum.access.models import Door
from forum.archive import identity, indexing, outgoing, recycle_bin, signals
from forum.archive.errors import FileWithheld, StoreAway, Unavailable
from forum.archive.identity import corrections, former_identities, reassignment
from forum.archive.indexing import Fields
from forum.archive.models import (
    Binned,
    ExpectedStudy,
    FormerFile,
    FormerIdentity,
    Header,
    HeldKind,
    Instance,
    Patient,
    Purged,
    Reference,
    Series,
    SeriesRequest,
    StorageSettings,
    StoredFile,
    Study,
    Thumbnail,
)
from forum.archive.signals import Arrival, Change, Outcome
from forum.archive.storage import files, stores
from forum.archive.storage.stores import OBJECTS
from forum.imaging import builder, part10
from forum.imaging.errors import Unreadable
from forum.maintenance import database_copy
from forum.maintenance.journal import Entry
from forum.maintenance.models import JournalEntry

ACTOR = Actor("rebuild", Door.COMMAND)


@dataclass
class State:
    last_number: int = 0
    uid_root: str = ""
    lineages: set[str] = field(default_factory=set)
    # For each of those lineages, its `Installation.ancestors`.
    ancestors: dict[str, dict[str, list[int]]] = field(default_factory=dict)
    # By key. None for one that has been merged into another.
    patients: dict[int, Fields | None] = field(default_factory=dict)
    formers: dict[int, list[Fields]] = field(default_factory=dict)
    # The patients of whom the journal lists all that they own.
    whole: set[int] = field(default_factory=set)
    # By SOP Instance UID. The bin may hold one UID several times, so it is kept by owner.
    filed: dict[str, Fields] = field(default_factory=dict)
    binned: dict[int, list[Fields]] = field(default_factory=dict)
    purged: dict[str, bool] = field(default_factory=dict)
    # Of every file that was ever in the bin. One that outlived its purge must not come back.
    deleted_paths: set[str] = field(default_factory=set)
    # The patient of each order, by its Study UID.
    orders: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, entries: Iterable[tuple[int, Entry]]) -> "State":
        state, owned = cls(), defaultdict[int, set[str]](set)
        studies_then: dict[tuple[object, ...], str] = {}
        for number, entry in entries:
            state.orders |= entry.get("orders", {})
            state.last_number, state.uid_root = number, entry["uid_root"]
            state.lineages.add(entry["lineage"])
            state.ancestors[entry["lineage"]] = entry.get("ancestors", {})
            state.whole.update(entry["whole"])
            state.purged |= entry.get("purged", {})
            listed = {one["instance"]["uid"] for one in entry["filed"]}
            for key in entry["whole"]:
                state.patients[key] = None
                for uid in owned.pop(key, ()):
                    if state.filed.get(uid, {}).get("owner") == key:
                        del state.filed[uid]
                for values in (one["instance"] for one in state.binned.pop(key, ())):
                    if values["uid"] not in listed:
                        misleads = values["changed_hands"] or values.get("corrected_eye") is not None
                        state.purged[values["uid"]] = misleads or state.purged.get(values["uid"], False)
            for patient in entry["patients"]:
                state.patients[patient["id"]] = patient
                state.formers[patient["id"]] = [one for one in entry["formers"] if one["holder_id"] == patient["id"]]
                if entry["format"] == 1:
                    _limit(state.formers[patient["id"]], patient, entry, studies_then)
            for one in (one | {"home": entry["homes"][one["home"]]} for one in entry["filed"]):
                if one["is_binned"]:
                    state.binned.setdefault(one["owner"], []).append(one)
                    state.deleted_paths.update(file["path"] for file in (one["instance"], *one["earlier"]))
                else:
                    state.filed[one["instance"]["uid"]] = one
                    owned[one["owner"]].add(one["instance"]["uid"])
        return state

    def instances(self) -> list[Fields]:
        """The bin's first, since the others may have taken over their UIDs."""
        return [*(one for of_owner in self.binned.values() for one in of_owner), *self.filed.values()]


def _limit(formers: list[Fields], patient: Fields, entry: Entry, studies_then: dict[tuple[object, ...], str]) -> None:
    """Give format 1's former identities their limits. An edit's own entry is the first that has the identity."""
    studies = [entry["homes"][one["home"]]["study"] for one in entry["filed"] if one["owner"] == patient["id"]]
    uids = sorted({uid for study in studies for uid in (study["uid"], study["received_uid"]) if uid})
    for before, _, ending in former_identities.doubtful_edits(formers, patient):
        edit = tuple(before[name] for name in ("former_key", *identity.IDENTIFYING))
        for former in ending:
            former["study_uids"] = studies_then.setdefault(edit, "\\".join(uids))


def apply(state: State) -> None:
    """In one transaction. Rows that are already there came from a backup, so their keys are the journal's."""
    with corrections.locked():
        if state.last_number:
            JournalEntry.objects.create(number=state.last_number)
            (settings := StorageSettings.load()).uid_root = state.uid_root
            settings.save()
        _patients(state)
        for uid, key in state.orders.items():
            if state.patients.get(key):
                ExpectedStudy.objects.filter(uid=uid).update(patient=key)
        listed = {one["instance"]["id"] for one in state.instances()}
        database_copy.reserve_keys(connections[DEFAULT_DB_ALIAS], Instance, max(listed, default=0))
        for key in state.whole:
            # A backup may have what has been purged since, and under whomever it was filed then.
            _to_bin(set(Instance.objects.filter(series__study__patient=key).values_list("pk", flat=True)) - listed)
        for one in state.instances():
            _place(one)
        _purge_those_without_files(state)
        for uid, changed_hands in state.purged.items():
            Purged.objects.get_or_create(uid=uid, changed_hands=changed_hands)
        _merged_away(state)


def _to_bin(keys: Iterable[int]) -> None:
    for key in keys:
        recycle_bin.delete(Patient.objects.get(studies__series__instances=key), [key], ACTOR)


def _purge_those_without_files(state: State) -> None:
    """An older index still has instances that were purged since. Only a backup brings their files back."""
    still_binned = {one["instance"]["uid"] for of_owner in state.binned.values() for one in of_owner}
    for uid in state.purged.keys() - still_binned:
        found = Binned.objects.filter(uid=uid).values_list("pk", "path")
        if keys := [key for key, path in found if not _exists(path)]:
            recycle_bin.purge(keys, ACTOR)


def _exists(path: str) -> bool:
    return bool(path) and stores.holds(stores.current(), OBJECTS + path)


def _from_bin(keys: Iterable[int]) -> None:
    if found := list(Binned.objects.filter(instance_key__in=keys).values_list("pk", flat=True)):
        recycle_bin.restore(found, ACTOR)


def _patients(state: State) -> None:
    living = {key: values for key, values in state.patients.items() if values}
    # In two steps, because an ID may have passed from one to another.
    for key in state.patients:
        Patient.objects.filter(pk=key).update(conflicted=True)
        FormerIdentity.objects.filter(holder=key).delete()
    for values in living.values():
        is_taken = Patient.objects.filter(
            patient_id=values["patient_id"], issuer=values["issuer"], conflicted=False
        ).exists()
        Patient(**values | {"conflicted": values["conflicted"] or is_taken}).save()
    _formers([one for key in living for one in state.formers[key]])
    gone = (one["former_key"] for formers in state.formers.values() for one in formers)
    database_copy.reserve_keys(connections[DEFAULT_DB_ALIAS], Patient, max([0, *state.patients, *gone]))


def _formers(formers: list[Fields]) -> None:
    """Each keeps its key if that is free, because a backup's merges name them by it, to be undone."""
    last = max((one["id"] for one in formers), default=0)
    database_copy.reserve_keys(connections[DEFAULT_DB_ALIAS], FormerIdentity, last)
    for one in formers:
        is_taken = FormerIdentity.objects.filter(pk=one["id"]).exists()
        FormerIdentity.objects.create(**one | {"id": None if is_taken else one["id"]})


def _place(one: Fields) -> None:
    values = one["instance"]
    # An object that was deleted and sent again is two instances with one UID.
    in_the_way = list(Instance.objects.filter(uid=values["uid"]).exclude(pk=values["id"]).values_list("pk", flat=True))
    _to_bin(in_the_way)
    _from_bin([values["id"]])
    series, known = _series(one), Instance.objects.filter(uid=values["uid"]).first()
    earlier = list(one["earlier"])
    if known and _is_same_object(known, one):
        flags = {name: values.get(name) for name in ("is_refiled", "changed_hands", *Instance.EYE_FIELDS)}
        Instance.objects.filter(pk=known.pk).update(series=series, **flags)
        instance = known
        if known.path != values["path"]:
            earlier += _follow_file(known, values)
    else:
        instance = Instance(**values | {"id": known and known.pk, "series_id": series.pk})
        earlier += [reassignment.snapshot(known)] if known else []
        _index(instance, Outcome.REPLACED if known else Outcome.RESTORED)
    for file in earlier:
        if file["path"] != instance.path and _exists(file["path"]):
            of_file = {column.name: file[column.name] for column in StoredFile._meta.fields if column.name in file}
            FormerFile.objects.get_or_create(instance=instance, path=file["path"], defaults=of_file)
    if known:
        reassignment.drop_empty([known.series_id])
        if known.corrected_eye != values.get("corrected_eye"):
            change = Change(ACTOR, with_new_eye=[known.pk], is_rebuild=True)
            signals.corrected.send(Patient, patient_keys=[], change=change)
    if one["is_binned"]:
        _to_bin([instance.pk])
        _from_bin(in_the_way)


def _is_same_object(known: Instance, one: Fields) -> bool:
    """A file that was fetched back may be encoded anew. If it has left again, the index's header still fits it."""
    values = one["instance"]
    if known.checksum == values["checksum"]:
        return True
    was_replaced = known.path and known.path in (file["path"] for file in one["earlier"])
    compared = ["content_hash", "filing_hash", "syntax"]
    if values.get("corrected_eye") is None and known.corrected_eye is None:
        compared += Instance.EYE_FIELDS
    is_alike = all(getattr(known, name) == values.get(name) for name in compared)
    return is_alike and not values["path"] and not was_replaced


def _follow_file(known: Instance, values: Fields) -> list[Fields]:
    """Follow a file that has been offloaded or restored since this index. Return the file that it replaces."""
    row, former = Instance.objects.filter(pk=known.pk), reassignment.snapshot(known)
    if known.bulk_hashes is None:
        row.update(bulk_hashes=values.get("bulk_hashes"))
    if _exists(values["path"]):
        known.path = values["path"]
        row.update(path=known.path)
        _announce(row.get(), Outcome.RESTORED)
        return [former]
    if not values["path"] and not _exists(known.path):
        row.update(path="")
    return []


def _series(one: Fields) -> Series:
    home = one["home"]
    if one["is_binned"]:
        # Its study may be someone else's by now.
        return reassignment.rebuilt(home, Patient.objects.get(pk=one["owner"]))[0]
    study_values = _without_key(home["study"]) | {"patient_id": one["owner"]}
    study = Study.objects.update_or_create(uid=study_values["uid"], defaults=study_values)[0]
    ExpectedStudy.objects.filter(uid=study.uid).update(patient=one["owner"])
    series, is_new = Series.objects.update_or_create(
        uid=home["series"]["uid"], defaults=_without_key(home["series"]) | {"study_id": study.pk}
    )
    SeriesRequest.objects.bulk_create(
        SeriesRequest(**request | {"series_id": series.pk}) for request in home["requests"] * is_new
    )
    return series


def _index(instance: Instance, outcome: Outcome) -> None:
    """One whose file is away or damaged keeps its place, for when a copy comes."""
    description = None
    try:
        with files.open_intact(instance) as source, part10.read(source, files.scratch_folder()) as file:
            description = indexing.describe(file.dataset)
        instance.received_at = files.begun_at(instance.path) or instance.received_at
    except StoreAway:
        raise
    except FileWithheld:
        pass  # It is there, and can be read once it is out of cold storage.
    except (Unavailable, Unreadable):
        instance.path = ""
    instance.save()
    for model in (Header, Reference, Thumbnail):
        model.objects.filter(instance=instance).delete()
    if description:
        indexing.insert_details(instance.pk, description)
    else:
        stub = builder.dataset({**outgoing.filing_of_series(instance.series), "SpecificCharacterSet": "ISO_IR 192"})
        Header.objects.create(instance=instance, data=indexing.packed_header(stub), bulk="")
    HeldKind.note(instance.sop_class_uid, instance.syntax)
    if description:
        _announce(instance, outcome)


def _announce(instance: Instance, outcome: Outcome) -> None:
    signals.stored.send(Instance, arrival=Arrival.without_sender(instance, ACTOR, outcome))


def _without_key(values: Fields) -> Fields:
    return {name: value for name, value in values.items() if name != "id"}


def _merged_away(state: State) -> None:
    for key, values in state.patients.items():
        if not values and (former := FormerIdentity.objects.filter(former_key=key).exclude(holder=key).first()):
            for model in (Study, ExpectedStudy, Binned):
                model.objects.filter(patient=key).update(patient=former.holder_id)
            Patient.objects.filter(pk=key).delete()
