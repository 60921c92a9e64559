"""The journal of corrections, which is kept in the store beside the files.

A file's header still names whomever the instrument named, so a rebuild needs the journal to file it correctly.
Each entry names the one before it, so a lost one shows.
"""

import gzip
import json
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from django.db import transaction
from django.db.models import Max

from forum.archive.errors import NotLive, Refused, StoreAway, Unavailable
from forum.archive.models import Installation, StorageSettings
from forum.archive.storage import live_index, positions, stores
from forum.archive.storage.keys import StorageKey
from forum.archive.storage.positions import Position
from forum.archive.storage.stores import Store
from forum.imaging.dataset import BytesSource
from forum.jobs import queue
from forum.jobs.models import Job
from forum.jobs.recurring import Standing
from forum.maintenance.models import JournalEntry

FOLDER = "journal/"
# Format 2 adds the limits of former identities, corrected eyes, whose each order is, offloading, and ancestors.
# Format 3 adds notes, treatments and the other clinical entries, and withdrawn reports.
FORMAT = 3

Entry = dict[str, Any]

# An entry is written as soon as it is committed. The job that makes up for a failure of that runs this much later.
_JOB_DELAY = timedelta(seconds=2)
_NANOSECONDS_IN_A_SECOND = 10**9

_is_paused = False


@contextmanager
def paused() -> Iterator[None]:
    """Keep this process's corrections out of the journal during the block. This is for while it is replayed."""
    global _is_paused
    _is_paused = True
    try:
        yield
    finally:
        _is_paused = False


def is_paused() -> bool:
    return _is_paused


def add(entry: Entry) -> None:
    """Add an entry to the database, from where it is written to the store after the commit.

    Its number is the time in nanoseconds. Call this under the identity lock, so that numbers are in the order of
    commits.
    """
    installation = Installation.load()
    previous_number = last_number()
    frame = {
        "format": FORMAT,
        "follows": previous_number,
        "lineage": installation.lineage,
        "ancestors": installation.ancestors,
        "uid_root": StorageSettings.load().uid_root,
    }
    JournalEntry.objects.create(number=max(time.time_ns(), previous_number + 1), content=entry | frame)
    WRITING.wake(delay=_JOB_DELAY)
    transaction.on_commit(_try_writing, robust=True)


def last_number() -> int:
    """Return the number of the newest entry that the database in use knows, or 0."""
    return int(JournalEntry.objects.aggregate(last=Max("number", default=0))["last"])


def _try_writing() -> None:
    """Try to write the pending entries. If the store cannot take them, leave them to the job."""
    with suppress(NotLive, Unavailable, OSError):
        write_pending()


def write_pending() -> None:
    """Write the entries that wait in the database to the store, oldest first, and clear them from the database."""
    pending = list(JournalEntry.objects.filter(content__isnull=False).order_by("number").values_list("pk", flat=True))
    if pending:
        live_index.require()
    for pk in pending:
        entry = JournalEntry.objects.filter(pk=pk, content__isnull=False).first()
        if not entry:
            continue  # Another thread or process has written it meanwhile.
        month = time.strftime("%Y/%m", time.gmtime(entry.number // _NANOSECONDS_IN_A_SECOND))
        data = gzip.compress(json.dumps(entry.content).encode(), compresslevel=1)
        stores.current().put(f"{FOLDER}{month}/{entry.number:020}.json.gz", BytesSource(data))
        lineage = Installation.load().lineage
        if lineage:
            positions.advance(Position(lineage, journal_number=entry.number))
        with transaction.atomic():
            JournalEntry.objects.filter(pk=pk).update(content=None)
            JournalEntry.objects.filter(number__lt=entry.number, content__isnull=True).delete()


def _run_job(job: Job) -> None:
    """Write the pending entries as a job, which is tried again while the store cannot take them."""
    try:
        write_pending()
    except (NotLive, Unavailable, OSError) as error:
        raise queue.TryAgain(f"The journal cannot be written. {error}") from None


WRITING = Standing("journal", "Writing the journal of corrections", _run_job, is_local=True)


def numbered(store: Store) -> Iterator[tuple[int, StorageKey]]:
    """Yield the number and the storage key of each entry in a store."""
    for storage_key in store.keys(FOLDER):
        name = storage_key.rpartition("/")[2].removesuffix(".json.gz")
        if name.isdecimal():
            yield int(name), storage_key


def read(store: Store, key: StorageKey) -> Entry | None:
    """Return the entry under this storage key, or None if it is damaged or missing.

    Raises `Refused` if a later version wrote it.
    """
    try:
        with store.opened(key) as source:
            entry: Entry = json.loads(gzip.decompress(source.read(0, source.size)))
    except StoreAway:
        raise
    except (Unavailable, OSError, EOFError, ValueError, zlib.error):
        return None
    if entry["format"] > FORMAT:
        raise Refused("The journal was written by a later version. Upgrade this installation.")
    return entry


def binned_paths(store: Store, up_to: int) -> set[str]:
    """Return the path of every file that was in the bin at some time up to the entry with this number."""
    paths: set[str] = set()
    for number, storage_key in numbered(store):
        entry = read(store, storage_key) if number <= up_to else None
        if not entry:
            continue
        for filing in entry["filed"]:
            if filing["is_binned"]:
                paths.update(file["path"] for file in (filing["instance"], *filing["earlier"]))
    return paths


@dataclass
class Survey:
    """The entries in the store that a replay needs, and whether they are all there."""

    # The number and the storage key of each entry, oldest first.
    keys: list[tuple[int, StorageKey]]
    is_whole: bool

    @classmethod
    def of(cls, after: int = 0) -> "Survey":
        """Survey the entries with numbers above `after`, leaving out those that a later entry replaces."""
        store = stores.current()
        # For each readable entry, the number of the one that it says it follows.
        follows: dict[tuple[int, StorageKey], int] = {}
        for number, storage_key in numbered(store):
            entry = read(store, storage_key) if number > after else None
            if entry:
                follows[number, storage_key] = entry["follows"]
                after = max(after, entry.get("replaces_up_to", 0))
        needed = [(number, storage_key) for number, storage_key in follows if number > after]
        has_gap = False
        previous_number = after
        for number, storage_key in needed:
            if follows[number, storage_key] != previous_number:
                has_gap = True
            previous_number = number
        # No entry names the newest ones, so damage to those leaves no gap.
        has_damaged_end = any(
            number > previous_number and not read(store, storage_key) for number, storage_key in numbered(store)
        )
        return cls(needed, is_whole=not has_gap and not has_damaged_end)

    def entries(self) -> Iterator[tuple[int, Entry]]:
        """Read the entries one by one, and yield each with its number."""
        for number, storage_key in self.keys:
            entry = read(stores.current(), storage_key)
            if entry:
                yield number, entry


def is_whole() -> bool:
    """Return whether the store has every entry that this database has written to it."""
    written = JournalEntry.objects.filter(content__isnull=True)
    last_written: int = written.aggregate(last=Max("number", default=0))["last"]
    survey = Survey.of()
    last_in_store = max((number for number, _ in survey.keys), default=0)
    return survey.is_whole and last_in_store >= last_written
