"""Copies an archive's files from one store to another, checking each on the way."""

from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from django.db.models import Max

from forum.archive import files, stores
from forum.archive.errors import FileLost, StoreAway, Unavailable
from forum.archive.models import Instance, StoredFile
from forum.archive.stores import OBJECTS, Store
from forum.care import checking, journal
from forum.command import with_progress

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
    for file in with_progress(checking.all_files(), "Copying", checking.count_files()):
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


def copy_later(backup: Store, target: Store, copied: Copied) -> bool:
    """Copy the files and corrections that reached a backup after the database in use. Return whether there are any."""
    last, has_later, deleted = journal.last_number(), False, set[str]()
    for number, key in journal.numbered(backup):
        if entry := journal.read(backup, key):
            binned = [one for one in entry["filed"] if one["is_binned"] and number <= last]
            deleted.update(file["path"] for one in binned for file in (one["instance"], *one["earlier"]))
        if number > last:
            has_later = True
            with suppress(FileLost), backup.opened(key) as data:
                target.put(key, data)
    # A backup also keeps the files that were purged or offloaded long before, and those must not return.
    newest_arrival = Instance.objects.aggregate(at=Max("received_at"))["at"]
    times = [datetime.fromtimestamp(last / 1e9, UTC), *filter(None, [newest_arrival])]
    earliest = max(times) - LONGEST_TRANSFER
    left_out = deleted | {file.path for file, _ in copied.failed}
    for key in backup.keys(OBJECTS):
        begun_at = files.begun_at(key)
        is_later = begun_at is not None and begun_at > earliest and key.removeprefix(OBJECTS) not in left_out
        if is_later and not stores.holds(target, key):
            has_later = True
            with backup.opened(key) as data:
                target.put(key, data)
                copied.total, copied.new, copied.size = copied.total + 1, copied.new + 1, copied.size + data.size
    return has_later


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
