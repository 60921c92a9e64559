"""Copies an archive's files from one store to another, checking each on the way."""

import sqlite3
from contextlib import closing, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path

from django.db.models import Max

from forum.archive.errors import FileLost, StoreAway, Unavailable
from forum.archive.models import FormerFile, Instance, StoredFile
from forum.archive.storage import files, stores
from forum.archive.storage.stores import OBJECTS, Store
from forum.maintenance import database_copy, journal, verification
from forum.server.progress import with_progress

# A file's name says when it began to arrive, which may be this long before it got its row.
LONGEST_TRANSFER = timedelta(hours=1)


@dataclass
class Copied:
    total: int = 0
    new: int = 0
    size: int = 0
    # The files that could not be read, each with why.
    failed: list[tuple[StoredFile, str]] = field(default_factory=list)

    def __str__(self) -> str:
        return f"{self.total:,} files, of which {self.new:,} were copied ({self.size / 1e6:,.1f} MB)"

    @property
    def problems(self) -> list[str]:
        return [f"{OBJECTS}{file.path}: {why}" for file, why in self.failed]


def copy_files(source: Store, target: Store, rechecks: bool = False) -> Copied:
    """Those that the database in use names, and the journal. Files never change, so one that is there is skipped."""
    copied = Copied()
    for file in with_progress(verification.all_files(), "Copying", verification.count_files()):
        copied.total += 1
        if _has(target, file, rechecks):
            continue
        try:
            with files.open_intact(file, store=source) as data:
                target.put(OBJECTS + file.path, data)
        except StoreAway:
            raise
        except Unavailable as error:
            copied.failed.append((file, str(error)))
        else:
            copied.new, copied.size = copied.new + 1, copied.size + file.size
    # Later entries are of corrections that this database does not hold.
    last = journal.last_number()
    for number, key in journal.numbered(source):
        is_there = journal.read(target, key) if rechecks else stores.holds(target, key)
        if number <= last and not is_there and journal.read(source, key):
            with source.opened(key) as data:
                target.put(key, data)
    return copied


def copy_later(backup: Store, target: Store, copied: Copied, latest_index: Path) -> bool:
    """Copy the files and corrections that reached a backup after the database in use. Return whether there are any."""
    last, has_later = journal.last_number(), False
    for number, key in journal.numbered(backup):
        if number > last:
            has_later = True
            with suppress(FileLost), backup.opened(key) as data:
                target.put(key, data)
    # A backup also keeps the files that were purged or offloaded long before, and those must not return.
    newest_arrival = Instance.objects.aggregate(at=Max("received_at"))["at"]
    times = [datetime.fromtimestamp(last / 1e9, UTC), *filter(None, [newest_arrival])]
    earliest = max(times) - LONGEST_TRANSFER
    left_out = journal.binned_paths(backup, last) | {file.path for file, _ in copied.failed}
    later = set()
    for key in backup.keys(OBJECTS):
        begun_at, path = files.begun_at(key), key.removeprefix(OBJECTS)
        if begun_at is not None and begun_at > earliest and path not in left_out and not stores.holds(target, key):
            later.add(path)
    checksums = _checksums_in(latest_index, later)
    for path in sorted(later):
        copied.total += 1
        with backup.opened(OBJECTS + path) as data:
            if path in checksums and files.checksum_of(data) != checksums[path]:
                copied.failed.append((FormerFile(path=path), "It is damaged, and was left out."))
            else:
                target.put(OBJECTS + path, data)
                copied.new, copied.size = copied.new + 1, copied.size + data.size
    return has_later or bool(later)


def _checksums_in(index: Path, paths: set[str]) -> dict[str, str]:
    """Return what a backup's database knows of these files, as far as it can be read."""
    found = {}
    with suppress(sqlite3.DatabaseError), closing(database_copy.read_only(index)) as database:
        for model in verification.MODELS:
            rows = database.execute(f"SELECT path, checksum FROM {model._meta.db_table}")
            found.update({path: checksum for path, checksum in rows if path in paths})
    return found


def _has(store: Store, file: StoredFile, rechecks: bool) -> bool:
    try:
        with (
            files.open_intact(file, from_disk=True, store=store)
            if rechecks
            else files.open_unchecked(file, store=store)
        ):
            return True
    except StoreAway:
        raise
    except Unavailable:
        return False
