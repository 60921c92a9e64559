"""A backup is a folder like a data folder: the files, the journal, and the database as a SQLite file."""

import fcntl
import json
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from django.conf import settings
from django.db import DEFAULT_DB_ALIAS, connections

from forum import installation, pool
from forum.access.models import digest_of
from forum.archive import files, stores
from forum.archive.errors import Refused
from forum.archive.models import Installation
from forum.archive.stores import Folder
from forum.care import checking, databases
from forum.care.copying import Copied, copy_files
from forum.imaging.dataset import BytesSource

INDEX, PREVIOUS, LABEL = "backup.sqlite3", "previous.sqlite3", "backup.json"
FORMAT = 1
ATTEMPTS = 5


@contextmanager
def _claimed(folder: Path) -> Iterator[None]:
    ours = digest_of(Installation.load().secret)
    if folder.resolve().is_relative_to(settings.DATA_DIR.resolve()):
        raise Refused("A backup inside the data folder would be lost with it.")
    stores.make_folder(folder)
    if (folder / LABEL).exists():
        if json.loads((folder / LABEL).read_text())["archive"] != ours:
            raise Refused(f"{folder} is a backup of another archive. Choose a new folder.")
    elif any(path.name != "lost+found" for path in folder.iterdir()):
        raise Refused(f"{folder} is neither empty nor a backup.")
    else:
        Folder(folder).put(LABEL, BytesSource(json.dumps({"format": FORMAT, "archive": ours}).encode()))
    with (folder / LABEL).open("r+") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Refused("Another backup to this folder is running.") from None
        yield


def make(folder: Path, rechecks: bool) -> Copied:
    """The index goes in last, so a backup that is cut off leaves the former one whole."""
    with _claimed(folder):
        draft, new, size = folder / f".{INDEX}", 0, 0
        for _ in range(ATTEMPTS):
            for leftover in folder.glob(f".{INDEX}*"):
                leftover.unlink()
            databases.snapshot(draft)
            with databases.opened(draft) as snapshot, pool.using(snapshot):
                if snapshot.cursor().execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
                    raise Refused("The database is damaged, so the last backup was left as it is. Run `forum verify`.")
                copied = copy_files(stores.current(), Folder(folder), rechecks)
            copied.new, copied.size = (new := new + copied.new), (size := size + copied.size)
            # A file may have been purged or offloaded since the snapshot. A later one does not name it.
            if all(checking.is_named(file.path, file.pk) for file, _ in copied.failed):
                break
        stores.sync_path(draft)
        if (folder / INDEX).exists():
            (folder / INDEX).replace(folder / PREVIOUS)
        draft.replace(folder / INDEX)
        stores.sync_path(folder)
    return copied


def _readable_index(folder: Path, scratch: Path) -> Path:
    """A copy, because an older backup is migrated first."""
    if not (found := next((path for name in (INDEX, PREVIOUS) if (path := folder / name).is_file()), None)):
        raise Refused(f"{folder} holds no finished backup.")
    with suppress(FileNotFoundError):
        if json.loads((folder / LABEL).read_text())["format"] > FORMAT:
            raise Refused("This backup was written by a later version. Upgrade this installation.")
    copy = shutil.copyfile(found, scratch / INDEX)
    with suppress(sqlite3.DatabaseError), closing(sqlite3.connect(copy)) as database:
        if copy.stat().st_size and database.execute("PRAGMA quick_check(1)").fetchone() == ("ok",):
            return copy
    has_previous = found.name == INDEX and (folder / PREVIOUS).is_file()
    raise Refused(f"{found} is damaged." + f" Move it away to restore {PREVIOUS}, the backup before it." * has_previous)


def restore(folder: Path, needs_rebuild: bool) -> Copied:
    """The rows go in last, so a restore that is cut off leaves an empty database."""
    ours, store = connections[DEFAULT_DB_ALIAS], stores.current()
    with (
        tempfile.TemporaryDirectory(dir=files.scratch_folder()) as scratch,
        databases.opened(_readable_index(folder, Path(scratch))) as backup,
    ):
        with pool.using(backup):
            mark = Installation.load().store_mark
        if needs_rebuild and (found := installation.mark_of(store)):
            if not installation.are_of_one_archive(mark, found):
                raise Refused(f"{folder} is a backup of another archive than the one whose files are here.")
            mark = found
        # So that nothing serves half an archive, if this is cut off.
        Installation.objects.update(needs_rebuild=True)
        installation.write_mark(store, mark)
        with pool.using(backup):
            copied = copy_files(Folder(folder), store)
            Installation.objects.update(is_restored=True, needs_rebuild=needs_rebuild, store_mark=mark)
        databases.copy(backup, ours)
    return copied
