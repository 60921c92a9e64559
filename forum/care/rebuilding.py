"""Brings the index up to the journal and the files: from nothing, or from a backup's."""

import secrets
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime

from forum.archive import files, stores
from forum.archive.errors import Refused, StoreAway
from forum.archive.files import Incoming
from forum.archive.ingest import Intake
from forum.archive.models import Installation, Instance
from forum.archive.stores import OBJECTS
from forum.care import checking, journal, replaying
from forum.care.models import JournalEntry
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


def rebuild() -> Iterator[str]:
    """Gives lines for the administrator. It can be run again after an interruption."""
    state = replaying.State.of(journal.entries(after=journal.last_number()))
    if Installation.load().is_restored and state.lineages - {Installation.load().lineage}:
        raise Refused(
            "The index has been rebuilt since this backup. Start with an empty database and a later backup, or none."
        )
    counts: Counter[str] = Counter()
    with journal.paused():
        replaying.apply(state)
        intake, keys = (
            Intake(replaying.ACTOR, DuplicatePolicy.REPLACE, invent_instance_uids=True),
            list(checking.unnamed()),
        )
        for key in with_progress(keys, "Indexing", len(keys)):
            try:
                _index(key, intake)
                counts["indexed"] += 1
            except StoreAway:
                raise
            except (Refused, Unreadable) as error:
                counts["left out"] += 1
                yield f"{key} was left out. {error}"
        replaying.finish(state)
    if state.last_number:
        JournalEntry.objects.get_or_create(number=state.last_number)
    Installation.objects.update(needs_rebuild=False, lineage=secrets.token_hex(8))
    away = Instance.objects.filter(path="").count()
    yield (
        f"{counts['indexed']:,} files were indexed, and {counts['left out']:,} left out. The journal placed "
        f"{len(state.filed):,} instances." + f" {away:,} have no file here: they are on a VNA, or lost." * bool(away)
    )


def _index(key: str, intake: Intake) -> None:
    with stores.current().opened(key) as source:
        uid = intake.store(_InPlace(key, source)).sop_instance_uid
    # Our names start with the time of arrival.
    with suppress(ValueError, OverflowError, OSError):
        arrived = datetime.fromtimestamp(int(key.rpartition("/")[2][:16], 16) / 1e9, UTC)
        Instance.objects.filter(uid=uid, path=key.removeprefix(OBJECTS)).update(received_at=arrived)
