"""Brings the index up to date with the journal and the files, starting from nothing or from an older index."""

import secrets
from collections import Counter
from collections.abc import Iterator

from django.db import transaction
from django.utils import timezone

from forum.access import audit
from forum.access.models import Action
from forum.archive import signals
from forum.archive.errors import FileWithheld, Refused, StoreAway
from forum.archive.identity import corrections
from forum.archive.ingest import Intake
from forum.archive.models import Departure, Installation, Instance, Patient
from forum.archive.signals import Change
from forum.archive.storage import files, live_index, store_marks, stores
from forum.archive.storage.files import Incoming
from forum.archive.storage.keys import StorageKey
from forum.archive.storage.stores import OBJECTS
from forum.clinical import reports
from forum.db.keys import PrimaryKey
from forum.imaging.dataset import Source
from forum.imaging.errors import Unreadable
from forum.maintenance import database_copy, journal, journal_replay, verification
from forum.nodes.models import DuplicatePolicy
from forum.server.progress import with_progress


class _InPlace(Incoming):
    """A file that is already in the store, and stays there whatever ingest makes of it."""

    is_already_stored = True

    def __init__(self, storage_key: StorageKey, source: Source) -> None:
        self._storage_key = storage_key
        self._source = source
        self.size = source.size
        self._checksum = files.checksum_of(source)

    @property
    def checksum(self) -> str:
        return self._checksum

    def finish(self) -> Source:
        return self._source

    def make_durable(self) -> str:
        return self._storage_key.removeprefix(OBJECTS)


def rebuild(despite_gaps: bool, new_home: str = "") -> Iterator[str]:
    """Replay the journal, index the files that no row names, and make this index the live one.

    The work is done as the caller iterates, and yields lines for the administrator. It can be run again after an
    interruption. Raises `Refused` if the journal has gaps, unless `despite_gaps`.
    """
    last_known = journal.last_number()
    survey = journal.Survey.of(after=last_known)
    if not despite_gaps:
        _refuse_gaps(survey)
    state = journal_replay.State.of(survey.entries())
    _check_lineage(state)
    counts: Counter[str] = Counter()
    patient_keys = set(state.patients)
    with journal.paused(), reports.paused(), live_index.recovering():
        journal_replay.apply(state)
        intake = Intake(journal_replay.ACTOR, DuplicatePolicy.REPLACE, invent_instance_uids=True)
        storage_keys = _files_to_index(state, last_known)
        for storage_key in with_progress(storage_keys, "Indexing", len(storage_keys)):
            try:
                patient_keys.add(_index_file(storage_key, intake))
                counts["indexed"] += 1
            except StoreAway:
                raise
            except FileWithheld as error:
                counts["left out"] += 1
                yield f"{storage_key} was left out. {error} Then run `forum catchup`."
            except (Refused, Unreadable) as error:
                counts["left out"] += 1
                yield f"{storage_key} was left out. {error}"
    with journal.paused(), live_index.recovering():
        _update_orders_and_results(patient_keys, state)
    go_live(new_home)
    yield _summary(state, counts)


def _refuse_gaps(survey: journal.Survey) -> None:
    """Raise `Refused` if any entry that the replay needs is damaged or missing."""
    if survey.is_whole and _reaches_position(survey):
        return
    command = "forum catchup" if Installation.load().is_restored else "forum rebuild"
    raise Refused(
        "Entries of the journal are damaged or missing, or in cold storage, so some images might return to their "
        f"former patients. Copy `journal/` from a backup and run `{command}`, "
        f"or else run `{command} --despite-gaps`."
    )


def _files_to_index(state: journal_replay.State, last_known: int) -> list[StorageKey]:
    """Return the files in the store that no row names, except those that were ever in the bin."""
    # A file that has outlived its purge must not come back, however long ago that was.
    deleted_paths = state.deleted_paths | journal.binned_paths(stores.current(), last_known)
    return [
        storage_key for storage_key in verification.unnamed() if storage_key.removeprefix(OBJECTS) not in deleted_paths
    ]


def _summary(state: journal_replay.State, counts: Counter[str]) -> str:
    """Return the last line of a rebuild, which says how many instances were placed, indexed and left out."""
    without_file = Instance.objects.filter(path="").count()
    summary = (
        f"The journal placed {len(state.instances()):,} instances. {counts['indexed']:,} more files were indexed, and "
        f"{counts['left out']:,} left out."
    )
    if without_file:
        summary += f" {without_file:,} have no file here: they are on a VNA, or lost."
    return summary


def _reaches_position(survey: journal.Survey) -> bool:
    """Return whether the journal goes as far as the store's position says that it should.

    An entry names only the one before it, so nothing else would show that the newest are missing.
    """
    marks = store_marks.read()
    newest = max((number for number, _ in survey.keys), default=journal.last_number())
    return not marks.mark or not marks.position or newest >= marks.position.journal_number


def _remember_highest_keys() -> list[PrimaryKey]:
    """Save and return the highest primary keys of a patient and an instance, from before this index began to recover.

    They are kept in `Installation.ancestors`, under our own lineage. A later call returns what the first one saved.
    """
    ours = Installation.load()
    if ours.lineage not in ours.ancestors:
        ours.ancestors[ours.lineage] = [database_copy.highest_key(Patient), database_copy.highest_key(Instance)]
        Installation.objects.update(ancestors=ours.ancestors)
    return list(ours.ancestors[ours.lineage])


def _check_lineage(state: journal_replay.State) -> None:
    """Raise `Refused` if this index is restored, and the journal's primary keys may mean other rows than ours.

    The journal names rows by primary key. A later lineage's keys are ours only if it took over all of our rows.
    """
    ours = Installation.load()
    own_keys = _remember_highest_keys()
    if not ours.is_restored:
        return
    for lineage in state.lineages - {ours.lineage}:
        taken_over = state.ancestors[lineage].get(ours.lineage)
        if not taken_over or any(own > taken for own, taken in zip(own_keys, taken_over, strict=True)):
            raise Refused(
                "The index has been rebuilt since this backup. Start with an empty database, and restore a later "
                "backup with --keep-files, or run `forum rebuild`."
            )


def go_live(new_home: str = "") -> None:
    """Make this index the live one: start a new lineage, and have the store name it, so that no other copy is used."""
    store = stores.current()
    live = store_marks.read_live_index(store)
    if new_home:
        home = new_home
    elif not live:
        home = Installation.load().home
    elif live.home == live_index.MOVED_AWAY:
        home = secrets.token_hex(8)
    else:
        home = live.home
    _remember_highest_keys()
    with transaction.atomic():
        changes = {"lineage": secrets.token_hex(8), "home": home, "recovered_at": timezone.now()}
        Installation.objects.update(needs_rebuild=False, **changes)
        Installation.objects.filter(store_mark="").update(store_mark=store_marks.read_mark(store))
        Departure.objects.all().delete()
        live_index.claim(store)


def _update_orders_and_results(patient_keys: set[PrimaryKey], state: journal_replay.State) -> None:
    """Send the `corrected` signal for each of these patients.

    Its receivers bring the orders, the reports, and what the EMR has been told into line with the documents.
    """
    change = Change(journal_replay.ACTOR, is_rebuild=True)
    for patient_key in with_progress(sorted(patient_keys), "Checking orders and results", len(patient_keys)):
        with corrections.locked():
            if state.patients.get(patient_key):
                # `forum verify --repair` finds in the audit trail whom the journal must name.
                audit.record(journal_replay.ACTOR, Action.CHANGED, [patient_key], "Made anew from the journal")
            signals.corrected.send(Patient, patient_keys=[patient_key], change=change)


def _index_file(storage_key: StorageKey, intake: Intake) -> PrimaryKey:
    """Ingest a file where it lies, with the time of arrival that its name gives. Return its patient's primary key."""
    with stores.current().opened(storage_key) as source:
        receipt = intake.store(_InPlace(storage_key, source))
    arrived_at = files.begun_at(storage_key)
    if arrived_at:
        stored = Instance.objects.filter(uid=receipt.sop_instance_uid, path=storage_key.removeprefix(OBJECTS))
        stored.update(received_at=arrived_at)
    return receipt.patient_key
