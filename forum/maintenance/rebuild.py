"""Brings the index up to the journal and the files: from nothing, or from an older index."""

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
from forum.archive.storage.stores import OBJECTS
from forum.imaging.dataset import Source
from forum.imaging.errors import Unreadable
from forum.maintenance import database_copy, journal, journal_replay, verification
from forum.nodes.models import DuplicatePolicy
from forum.server.progress import with_progress


class _InPlace(Incoming):
    """A file that is already in the store, and stays there whatever ingest makes of it."""

    is_already_stored = True

    def __init__(self, key: str, source: Source) -> None:
        self._key, self._source, self.size = key, source, source.size
        self._checksum = files.checksum_of(source)

    @property
    def checksum(self) -> str:
        return self._checksum

    def finish(self) -> Source:
        return self._source

    def make_durable(self) -> str:
        return self._key.removeprefix(OBJECTS)


def rebuild(despite_gaps: bool, new_home: str = "") -> Iterator[str]:
    """Yield lines for the administrator. It can be run again after an interruption."""
    last_known = journal.last_number()
    survey = journal.Survey.of(after=last_known)
    if not despite_gaps and not (survey.is_whole and _reaches_position(survey)):
        command = "forum catchup" if Installation.load().is_restored else "forum rebuild"
        raise Refused(
            "Entries of the journal are damaged or missing, or in cold storage, so some images might return to their "
            f"former patients. Copy `journal/` from a backup and run `{command}`, "
            f"or else run `{command} --despite-gaps`."
        )
    state = journal_replay.State.of(survey.entries())
    _check_lineage(state)
    counts: Counter[str] = Counter()
    patient_keys = set(state.patients)
    with journal.paused(), live_index.recovering():
        journal_replay.apply(state)
        intake = Intake(journal_replay.ACTOR, DuplicatePolicy.REPLACE, invent_instance_uids=True)
        # A file that has outlived its purge must not come back, however long ago that was.
        deleted = state.deleted_paths | journal.binned_paths(stores.current(), last_known)
        keys = [key for key in verification.unnamed() if key.removeprefix(OBJECTS) not in deleted]
        for key in with_progress(keys, "Indexing", len(keys)):
            try:
                patient_keys.add(_index(key, intake))
                counts["indexed"] += 1
            except StoreAway:
                raise
            except FileWithheld as error:
                counts["left out"] += 1
                yield f"{key} was left out. {error} Then run `forum catchup`."
            except (Refused, Unreadable) as error:
                counts["left out"] += 1
                yield f"{key} was left out. {error}"
        _catch_up(patient_keys, state)
    go_live(new_home)
    away = Instance.objects.filter(path="").count()
    yield (
        f"The journal placed {len(state.instances()):,} instances. {counts['indexed']:,} more files were indexed, and "
        f"{counts['left out']:,} left out." + f" {away:,} have no file here: they are on a VNA, or lost." * bool(away)
    )


def _reaches_position(survey: journal.Survey) -> bool:
    """Entries name only the ones before them, so it takes the store's position to miss the newest."""
    marks = store_marks.read()
    newest = max((number for number, _ in survey.keys), default=journal.last_number())
    return not marks.mark or not marks.position or newest >= marks.position.journal_number


def _own_keys() -> list[int]:
    """Return the highest patient and instance keys of this index, as they were before it began to recover."""
    ours = Installation.load()
    if ours.lineage not in ours.ancestors:
        ours.ancestors[ours.lineage] = [database_copy.highest_key(Patient), database_copy.highest_key(Instance)]
        Installation.objects.update(ancestors=ours.ancestors)
    return list(ours.ancestors[ours.lineage])


def _check_lineage(state: journal_replay.State) -> None:
    """The journal names rows by key. A later lineage's keys are ours only if it took over all of our rows."""
    ours, own_keys = Installation.load(), _own_keys()
    for lineage in state.lineages - {ours.lineage} if ours.is_restored else ():
        taken_over = state.ancestors[lineage].get(ours.lineage)
        if not taken_over or any(own > taken for own, taken in zip(own_keys, taken_over, strict=True)):
            raise Refused(
                "The index has been rebuilt since this backup. Start with an empty database, and restore a later "
                "backup with --keep-files, or run `forum rebuild`."
            )


def go_live(new_home: str = "") -> None:
    """Start a new lineage, and have the store name it, so that no other copy of the index can be used."""
    store = stores.current()
    live = store_marks.read_live_index(store)
    if new_home or (live and live.home == live_index.MOVED_AWAY):
        home = new_home or secrets.token_hex(8)
    else:
        home = live.home if live else Installation.load().home
    _own_keys()
    with transaction.atomic():
        changes = {"lineage": secrets.token_hex(8), "home": home, "recovered_at": timezone.now()}
        Installation.objects.update(needs_rebuild=False, **changes)
        Installation.objects.filter(store_mark="").update(store_mark=store_marks.read_mark(store))
        Departure.objects.all().delete()
        live_index.claim(store)


def _catch_up(patient_keys: set[int], state: journal_replay.State) -> None:
    """Let the orders, and the record of what the EMR has been told, follow the documents."""
    change = Change(journal_replay.ACTOR, is_rebuild=True)
    for key in with_progress(sorted(patient_keys), "Checking orders and results", len(patient_keys)):
        with corrections.locked():
            if state.patients.get(key):
                # `forum verify --repair` finds in the audit trail whom the journal must name.
                audit.record(journal_replay.ACTOR, Action.CHANGED, [key], "Made anew from the journal")
            signals.corrected.send(Patient, patient_keys=[key], change=change)


def _index(key: str, intake: Intake) -> int:
    """Return the key of the file's patient."""
    with stores.current().opened(key) as source:
        receipt = intake.store(_InPlace(key, source))
    if arrived := files.begun_at(key):
        stored = Instance.objects.filter(uid=receipt.sop_instance_uid, path=key.removeprefix(OBJECTS))
        stored.update(received_at=arrived)
    return receipt.patient_key
