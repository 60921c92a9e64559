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
    """The result of copying files: how many there are in all, and how many were copied, with their size in bytes."""

    total: int = 0
    new: int = 0
    size: int = 0
    # The files that could not be read, each with why.
    failed: list[tuple[StoredFile, str]] = field(default_factory=list)

    def __str__(self) -> str:
        return f"{self.total:,} files, of which {self.new:,} were copied ({self.size / 1e6:,.1f} MB)"

    @property
    def problems(self) -> list[str]:
        """One line for the administrator about each file that could not be read."""
        return [f"{OBJECTS}{file.path}: {why}" for file, why in self.failed]


def copy_files(source: Store, target: Store, rechecks: bool = False) -> Copied:
    """Copy the files that the database in use names, and its journal, from one store to another.

    Files never change, so one that the target has is skipped. With `rechecks`, it is skipped only if it reads whole.
    """
    copied = Copied()
    for file in with_progress(verification.all_files(), "Copying", verification.count_files()):
        copied.total += 1
        if _has_file(target, file, rechecks):
            continue
        try:
            with files.open_intact(file, store=source) as data:
                target.put(OBJECTS + file.path, data)
        except StoreAway:
            raise
        except Unavailable as error:
            copied.failed.append((file, str(error)))
        else:
            copied.new += 1
            copied.size += file.size
    _copy_journal(source, target, rechecks)
    return copied


def _copy_journal(source: Store, target: Store, rechecks: bool) -> None:
    """Copy the readable journal entries that the target lacks, up to the last one that the database in use knows."""
    # Later entries are of corrections that this database does not hold.
    last_number = journal.last_number()
    for number, storage_key in journal.numbered(source):
        is_there = journal.read(target, storage_key) if rechecks else stores.holds(target, storage_key)
        if number <= last_number and not is_there and journal.read(source, storage_key):
            with source.opened(storage_key) as data:
                target.put(storage_key, data)


def copy_later(backup: Store, target: Store, copied: Copied, latest_index: Path) -> bool:
    """Copy the files and corrections that reached a backup after the database in use. Return whether there are any.

    The files are added to the counts in `copied`, and checked against the backup's latest database, `latest_index`.
    """
    last_number = journal.last_number()
    has_later_entries = False
    for number, storage_key in journal.numbered(backup):
        if number > last_number:
            has_later_entries = True
            with suppress(FileLost), backup.opened(storage_key) as data:
                target.put(storage_key, data)
    later_paths = _later_paths(backup, target, copied, last_number)
    checksums = _checksums_in(latest_index, later_paths)
    for path in sorted(later_paths):
        copied.total += 1
        with backup.opened(OBJECTS + path) as data:
            if path in checksums and files.checksum_of(data) != checksums[path]:
                copied.failed.append((FormerFile(path=path), "It is damaged, and was left out."))
            else:
                target.put(OBJECTS + path, data)
                copied.new += 1
                copied.size += data.size
    return has_later_entries or bool(later_paths)


def _later_paths(backup: Store, target: Store, copied: Copied, last_number: int) -> set[str]:
    """Return the paths of the backup's files that the target lacks, and that may be newer than the database in use.

    A backup also keeps the files that were purged or offloaded long before, and those must not return.
    """
    newest_arrival = Instance.objects.aggregate(at=Max("received_at"))["at"]
    # An entry's number is its time in nanoseconds.
    last_change = datetime.fromtimestamp(last_number / 1e9, UTC)
    if newest_arrival:
        last_change = max(last_change, newest_arrival)
    earliest = last_change - LONGEST_TRANSFER
    left_out = journal.binned_paths(backup, last_number) | {file.path for file, _ in copied.failed}
    paths = set()
    for storage_key in backup.keys(OBJECTS):
        begun_at = files.begun_at(storage_key)
        path = storage_key.removeprefix(OBJECTS)
        is_recent = begun_at is not None and begun_at > earliest
        if is_recent and path not in left_out and not stores.holds(target, storage_key):
            paths.add(path)
    return paths


def _checksums_in(index: Path, paths: set[str]) -> dict[str, str]:
    """Return the checksums that a backup's database has for these files, by path, as far as it can be read."""
    checksums = {}
    with suppress(sqlite3.DatabaseError), closing(database_copy.read_only(index)) as database:
        for model in verification.MODELS:
            rows = database.execute(f"SELECT path, checksum FROM {model._meta.db_table}")
            checksums.update({path: checksum for path, checksum in rows if path in paths})
    return checksums


def _has_file(store: Store, file: StoredFile, rechecks: bool) -> bool:
    """Return whether the store has this file. With `rechecks`, it must also match its checksum."""
    try:
        if rechecks:
            opening = files.open_intact(file, from_disk=True, store=store)
        else:
            opening = files.open_unchecked(file, store=store)
        with opening:
            return True
    except StoreAway:
        raise
    except Unavailable:
        return False
