"""Replays the journal: adds its entries up to one state, and puts the rows in that state.

`instance_replay.py` does the part for each instance, and says what a *filing* holds.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from django.db import DEFAULT_DB_ALIAS, connections

from forum.access.audit import Actor
from forum.access.models import Door
from forum.archive import identity, recycle_bin
from forum.archive.identity import corrections, former_identities
from forum.archive.indexing import Fields
from forum.archive.models import (
    Binned,
    ExpectedStudy,
    FormerIdentity,
    Instance,
    Patient,
    Purged,
    StorageSettings,
    Study,
)
from forum.clinical.models import PatientEntry
from forum.db.keys import PrimaryKey
from forum.maintenance import clinical_entries, database_copy, instance_replay
from forum.maintenance.journal import Entry
from forum.maintenance.models import JournalEntry

ACTOR = Actor("rebuild", Door.COMMAND)

# The SOP Instance UIDs that have been filed under each patient.
_UidsByOwner = defaultdict[PrimaryKey, set[str]]
# The Study UIDs that a patient had when an edit was made, by the identity before that edit.
_StudiesByEdit = dict[tuple[object, ...], str]


@dataclass
class State:
    """What a run of journal entries adds up to: the last that they say of each patient, instance and order."""

    last_number: int = 0
    uid_root: str = ""
    lineages: set[str] = field(default_factory=set)
    # For each of those lineages, its `Installation.ancestors`.
    ancestors: dict[str, dict[str, list[int]]] = field(default_factory=dict)
    # Each patient's values, or None for one that has been merged into another.
    patients: dict[PrimaryKey, Fields | None] = field(default_factory=dict)
    # Each patient's former identities.
    formers: dict[PrimaryKey, list[Fields]] = field(default_factory=dict)
    # The patients of whom the journal lists all that they own.
    whole: set[PrimaryKey] = field(default_factory=set)
    # The filings of the instances outside the bin, by SOP Instance UID.
    filed: dict[str, Fields] = field(default_factory=dict)
    # The filings of those in the bin. They are kept by patient, because the bin may hold one UID several times.
    binned: dict[PrimaryKey, list[Fields]] = field(default_factory=dict)
    # For each purged SOP Instance UID, whether its file names the wrong patient or eye.
    purged: dict[str, bool] = field(default_factory=dict)
    # The path of every file that was ever in the bin. One that outlived its purge must not come back.
    deleted_paths: set[str] = field(default_factory=set)
    # The patient of each order, by its Study UID.
    orders: dict[str, PrimaryKey] = field(default_factory=dict)
    # The patients' notes, treatments and other clinical entries, by primary key.
    written: dict[str, Fields] = field(default_factory=dict)

    @classmethod
    def of(cls, entries: Iterable[tuple[int, Entry]]) -> "State":
        """Add up numbered entries, oldest first. What a later one says replaces what an earlier one said."""
        state = cls()
        uids_by_owner: _UidsByOwner = defaultdict(set)
        studies_by_edit: _StudiesByEdit = {}
        for number, entry in entries:
            state.orders |= entry.get("orders", {})
            state.written |= {item["pk"]: item for item in entry.get("written", [])}
            state.last_number = number
            state.uid_root = entry["uid_root"]
            state.lineages.add(entry["lineage"])
            state.ancestors[entry["lineage"]] = entry.get("ancestors", {})
            state.whole.update(entry["whole"])
            state.purged |= entry.get("purged", {})
            state._forget_whole_patients(entry, uids_by_owner)
            state._add_patients(entry, studies_by_edit)
            state._add_filings(entry, uids_by_owner)
        return state

    def _forget_whole_patients(self, entry: Entry, uids_by_owner: _UidsByOwner) -> None:
        """Forget what earlier entries said of the patients that this entry lists in whole.

        An instance that was in the bin of such a patient, and is not listed any more, has been purged.
        """
        listed_uids = {filing["instance"]["uid"] for filing in entry["filed"]}
        for patient_key in entry["whole"]:
            self.patients[patient_key] = None
            for uid in uids_by_owner.pop(patient_key, ()):
                if self.filed.get(uid, {}).get("owner") == patient_key:
                    del self.filed[uid]
            for filing in self.binned.pop(patient_key, ()):
                values = filing["instance"]
                if values["uid"] not in listed_uids:
                    misleads = values["changed_hands"] or values.get("corrected_eye") is not None
                    self.purged[values["uid"]] = misleads or self.purged.get(values["uid"], False)

    def _add_patients(self, entry: Entry, studies_by_edit: _StudiesByEdit) -> None:
        """Take in an entry's patients and their former identities."""
        for patient in entry["patients"]:
            patient_key = patient["id"]
            formers = [former for former in entry["formers"] if former["holder_id"] == patient_key]
            self.patients[patient_key] = patient
            self.formers[patient_key] = formers
            if entry["format"] == 1:
                _limit_former_identities(formers, patient, entry, studies_by_edit)

    def _add_filings(self, entry: Entry, uids_by_owner: _UidsByOwner) -> None:
        """Take in where an entry's instances are filed, each with its home in place of the home's name."""
        for listed in entry["filed"]:
            filing = listed | {"home": entry["homes"][listed["home"]]}
            if filing["is_binned"]:
                self.binned.setdefault(filing["owner"], []).append(filing)
                self.deleted_paths.update(file["path"] for file in (filing["instance"], *filing["earlier"]))
            else:
                uid = filing["instance"]["uid"]
                self.filed[uid] = filing
                uids_by_owner[filing["owner"]].add(uid)

    def instances(self) -> list[Fields]:
        """Return the filings of all instances. The bin's come first, since others may have taken over their UIDs."""
        return [*_binned_filings(self), *self.filed.values()]


def _binned_filings(state: State) -> list[Fields]:
    return [filing for filings in state.binned.values() for filing in filings]


def _limit_former_identities(
    formers: list[Fields], patient: Fields, entry: Entry, studies_by_edit: _StudiesByEdit
) -> None:
    """Fill in `study_uids`, which format 1 lacks, for the former identities that may be another person's.

    Each is limited to the studies that the patient had at the edit. Those are the ones in the edit's own entry, which
    is the first entry that has the identity.
    """
    study_uids = set()
    for filing in entry["filed"]:
        if filing["owner"] == patient["id"]:
            study = entry["homes"][filing["home"]]["study"]
            study_uids.update([uid for uid in (study["uid"], study["received_uid"]) if uid])
    joined_uids = "\\".join(sorted(study_uids))
    for before, _, ending in former_identities.doubtful_edits(formers, patient):
        edit = tuple(before[name] for name in ("former_key", *identity.IDENTIFYING))
        for former in ending:
            former["study_uids"] = studies_by_edit.setdefault(edit, joined_uids)


def apply(state: State) -> None:
    """Change the patients, orders, instances and the bin to match the journal's state, in one transaction.

    Rows that are already there came from a backup, so their primary keys are the journal's.
    """
    with corrections.locked():
        if state.last_number:
            JournalEntry.objects.create(number=state.last_number)
            settings = StorageSettings.load()
            settings.uid_root = state.uid_root
            settings.save()
        _save_patients(state)
        for study_uid, patient_key in state.orders.items():
            if state.patients.get(patient_key):
                ExpectedStudy.objects.filter(uid=study_uid).update(patient=patient_key)
        listed_keys = {filing["instance"]["id"] for filing in state.instances()}
        database_copy.reserve_keys(connections[DEFAULT_DB_ALIAS], Instance, max(listed_keys, default=0))
        for patient_key in state.whole:
            # A backup may have what has been purged since, and under whomever it was filed then.
            present_keys = set(Instance.objects.filter(series__study__patient=patient_key).values_list("pk", flat=True))
            instance_replay.move_to_bin(present_keys - listed_keys, ACTOR)
        for filing in state.instances():
            instance_replay.place(filing, ACTOR)
        _purge_those_without_files(state)
        for uid, changed_hands in state.purged.items():
            Purged.objects.get_or_create(uid=uid, changed_hands=changed_hands)
        clinical_entries.replay_on_patients(state.written.values())
        _remove_merged_patients(state)


def _save_patients(state: State) -> None:
    """Create or overwrite the journal's patients and their former identities, and reserve their primary keys."""
    unmerged = {patient_key: values for patient_key, values in state.patients.items() if values}
    # All first give up their IDs by being marked as conflicted, because an ID may have passed from one to another.
    for patient_key in state.patients:
        Patient.objects.filter(pk=patient_key).update(conflicted=True)
        FormerIdentity.objects.filter(holder=patient_key).delete()
    for values in unmerged.values():
        is_taken = Patient.objects.filter(
            patient_id=values["patient_id"], issuer=values["issuer"], conflicted=False
        ).exists()
        Patient(**values | {"conflicted": values["conflicted"] or is_taken}).save()
    _create_former_identities([former for patient_key in unmerged for former in state.formers[patient_key]])
    former_keys = [former["former_key"] for formers in state.formers.values() for former in formers]
    database_copy.reserve_keys(connections[DEFAULT_DB_ALIAS], Patient, max([0, *state.patients, *former_keys]))


def _create_former_identities(formers: list[Fields]) -> None:
    """Create these former identities, each with its old primary key if that is free.

    The merges in a backup name them by that key, and could not be undone without it.
    """
    highest_pk = max((former["id"] for former in formers), default=0)
    database_copy.reserve_keys(connections[DEFAULT_DB_ALIAS], FormerIdentity, highest_pk)
    for former in formers:
        is_taken = FormerIdentity.objects.filter(pk=former["id"]).exists()
        FormerIdentity.objects.create(**former | {"id": None if is_taken else former["id"]})


def _purge_those_without_files(state: State) -> None:
    """Purge from the bin the instances that the journal has as purged, if their files have gone.

    An older index still has such instances. Only a backup brings their files back.
    """
    still_binned = {filing["instance"]["uid"] for filing in _binned_filings(state)}
    for uid in state.purged.keys() - still_binned:
        in_bin = Binned.objects.filter(uid=uid).values_list("pk", "path")
        binned_keys = [pk for pk, path in in_bin if not instance_replay.file_exists(path)]
        if binned_keys:
            recycle_bin.purge(binned_keys, ACTOR)


def _remove_merged_patients(state: State) -> None:
    """Delete each patient who has been merged into another, after handing over all that they own."""
    for patient_key, values in state.patients.items():
        if values:
            continue
        former = FormerIdentity.objects.filter(former_key=patient_key).exclude(holder=patient_key).first()
        if former:
            for model in (Study, ExpectedStudy, Binned):
                model.objects.filter(patient=patient_key).update(patient=former.holder_id)
            for entry_model in PatientEntry.subclasses():
                entry_model._default_manager.filter(patient=patient_key).update(patient=former.holder_id)
            Patient.objects.filter(pk=patient_key).delete()
