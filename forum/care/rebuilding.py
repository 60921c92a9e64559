"""Brings the index up to the journal and the files: from nothing, or from a backup's."""

import secrets
from collections import Counter
from collections.abc import Iterator

from forum.access import audit
from forum.access.models import Action
from forum.archive import corrections, files, signals, stores
from forum.archive.errors import Refused, StoreAway
from forum.archive.files import Incoming
from forum.archive.ingest import Intake
from forum.archive.models import Installation, Instance, Patient
from forum.archive.signals import Change
from forum.archive.stores import OBJECTS
from forum.care import checking, journal, replaying
from forum.command import with_progress
from forum.imaging.dataset import Source
from forum.imaging.errors import Unreadable
from forum.nodes.models import DuplicatePolicy


class _InPlace(Incoming):
    """A file that is already in the store, and stays there whatever ingest makes of it."""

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


def rebuild(despite_gaps: bool) -> Iterator[str]:
    """Gives lines for the administrator. It can be run again after an interruption."""
    survey = journal.Survey.of(after=journal.last_number())
    if not survey.is_whole and not despite_gaps:
        raise Refused(
            "Entries of the journal are damaged or missing, so some images might return to their former patients. "
            "Copy `journal/` from a backup and run `forum rebuild`, or else run `forum rebuild --despite-gaps`."
        )
    state = replaying.State.of(survey.entries())
    if Installation.load().is_restored and state.lineages - {Installation.load().lineage}:
        raise Refused(
            "The index has been rebuilt since this backup. Start with an empty database and a later backup, or none."
        )
    counts: Counter[str] = Counter()
    patient_keys = set(state.patients)
    with journal.paused():
        replaying.apply(state)
        intake = Intake(replaying.ACTOR, DuplicatePolicy.REPLACE, invent_instance_uids=True)
        keys = [key for key in checking.unnamed() if key.removeprefix(OBJECTS) not in state.deleted_paths]
        for key in with_progress(keys, "Indexing", len(keys)):
            try:
                patient_keys.add(_index(key, intake))
                counts["indexed"] += 1
            except StoreAway:
                raise
            except (Refused, Unreadable) as error:
                counts["left out"] += 1
                yield f"{key} was left out. {error}"
        _catch_up(patient_keys, state)
    Installation.objects.update(needs_rebuild=False, lineage=secrets.token_hex(8))
    away = Instance.objects.filter(path="").count()
    yield (
        f"The journal placed {len(state.instances()):,} instances. {counts['indexed']:,} more files were indexed, and "
        f"{counts['left out']:,} left out." + f" {away:,} have no file here: they are on a VNA, or lost." * bool(away)
    )


def _catch_up(patient_keys: set[int], state: replaying.State) -> None:
    """Let the orders, and the record of what the EMR has been told, follow the documents."""
    change = Change(replaying.ACTOR, is_rebuild=True)
    for key in with_progress(sorted(patient_keys), "Checking orders and results", len(patient_keys)):
        with corrections.locked():
            if state.patients.get(key):
                # `forum verify --repair` finds in the audit trail whom the journal must name.
                audit.record(replaying.ACTOR, Action.CHANGED, [key], "Made anew from the journal")
            signals.corrected.send(Patient, patient_keys=[key], change=change)


def _index(key: str, intake: Intake) -> int:
    """Return the key of the file's patient."""
    with stores.current().opened(key) as source:
        receipt = intake.store(_InPlace(key, source))
    if arrived := files.begun_at(key):
        stored = Instance.objects.filter(uid=receipt.sop_instance_uid, path=key.removeprefix(OBJECTS))
        stored.update(received_at=arrived)
    return receipt.patient_key
