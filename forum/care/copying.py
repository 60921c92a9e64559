"""Copies an archive's files from one store to another, checking each on the way."""

from dataclasses import dataclass, field

from forum.archive import files
from forum.archive.errors import StoreAway, Unavailable
from forum.archive.models import StoredFile
from forum.archive.stores import OBJECTS, Store
from forum.care import checking, journal
from forum.command import with_progress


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
        is_there = journal.read(target, key) if rechecks else target.size_of(key)
        if number <= last and not is_there and journal.read(source, key):
            with source.opened(key) as data:
                target.put(key, data)
    return copied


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
