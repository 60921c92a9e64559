"""Keeps corrections beside the files, because a file's header still names whomever the instrument named.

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
from forum.archive.storage.positions import Position
from forum.archive.storage.stores import Store
from forum.imaging.dataset import BytesSource
from forum.jobs import queue
from forum.jobs.models import Job
from forum.jobs.recurring import Standing
from forum.maintenance.models import JournalEntry

FOLDER = "journal/"
# Format 2 adds the limits of former identities, corrected eyes, whose each order is, offloading, and ancestors.
FORMAT = 2

Entry = dict[str, Any]

_is_paused = False


@contextmanager
def paused() -> Iterator[None]:
    """While it is replayed."""
    global _is_paused
    _is_paused = True
    try:
        yield
    finally:
        _is_paused = False


def is_paused() -> bool:
    return _is_paused


def add(entry: Entry) -> None:
    """Call this under the identity lock, so that numbers are in the order of commits."""
    installation = Installation.load()
    frame = {
        "format": FORMAT,
        "follows": (last := last_number()),
        "lineage": installation.lineage,
        "ancestors": installation.ancestors,
        "uid_root": StorageSettings.load().uid_root,
    }
    JournalEntry.objects.create(number=max(time.time_ns(), last + 1), content=entry | frame)
    WRITING.wake(delay=timedelta(seconds=2))
    transaction.on_commit(_write_now, robust=True)


def last_number() -> int:
    return int(JournalEntry.objects.aggregate(last=Max("number", default=0))["last"])


def _write_now() -> None:
    with suppress(NotLive, Unavailable, OSError):
        write_pending()


def write_pending() -> None:
    pending = list(JournalEntry.objects.filter(content__isnull=False).order_by("number").values_list("pk", flat=True))
    if pending:
        live_index.require()
    for key in pending:
        if entry := JournalEntry.objects.filter(pk=key, content__isnull=False).first():
            month = time.strftime("%Y/%m", time.gmtime(entry.number // 10**9))
            data = gzip.compress(json.dumps(entry.content).encode(), 1)
            stores.current().put(f"{FOLDER}{month}/{entry.number:020}.json.gz", BytesSource(data))
            if lineage := Installation.load().lineage:
                positions.advance(Position(lineage, journal_number=entry.number))
            with transaction.atomic():
                JournalEntry.objects.filter(pk=key).update(content=None)
                JournalEntry.objects.filter(number__lt=entry.number, content__isnull=True).delete()


def _work(job: Job) -> None:
    try:
        write_pending()
    except (NotLive, Unavailable, OSError) as error:
        raise queue.TryAgain(f"The journal cannot be written. {error}") from None


WRITING = Standing("journal", "Writing the journal of corrections", _work, is_local=True)


def numbered(store: Store) -> Iterator[tuple[int, str]]:
    for key in store.keys(FOLDER):
        if (name := key.rpartition("/")[2].removesuffix(".json.gz")).isdecimal():
            yield int(name), key


def read(store: Store, key: str) -> Entry | None:
    """None for one that is damaged or missing."""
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
    """Return the path of every file that was in the bin at some time up to this entry."""
    paths: set[str] = set()
    for number, key in numbered(store):
        if number <= up_to and (entry := read(store, key)):
            binned = [one for one in entry["filed"] if one["is_binned"]]
            paths.update(file["path"] for one in binned for file in (one["instance"], *one["earlier"]))
    return paths


@dataclass
class Survey:
    """The entries that count, and whether they are all there."""

    keys: list[tuple[int, str]]
    is_whole: bool

    @classmethod
    def of(cls, after: int = 0) -> "Survey":
        store, follows = stores.current(), {}
        for number, key in numbered(store):
            if number > after and (entry := read(store, key)):
                follows[number, key] = entry["follows"]
                after = max(after, entry.get("replaces_up_to", 0))
        keys = [one for one in follows if one[0] > after]
        expected = [after, *(number for number, _ in keys)]
        is_cut = any(number > expected[-1] and not read(store, key) for number, key in numbered(store))
        return cls(keys, [follows[one] for one in keys] == expected[:-1] and not is_cut)

    def entries(self) -> Iterator[tuple[int, Entry]]:
        return ((number, entry) for number, key in self.keys if (entry := read(stores.current(), key)))


def is_whole() -> bool:
    """Whether the store has every entry that this database has given it."""
    written = JournalEntry.objects.filter(content__isnull=True).aggregate(last=Max("number", default=0))["last"]
    survey = Survey.of()
    return survey.is_whole and max((number for number, _ in survey.keys), default=0) >= written
