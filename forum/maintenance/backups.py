"""A backup is a folder like a data folder: the files, the journal, and the database as a SQLite file."""

import fcntl
import json
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, date, datetime
from pathlib import Path

from django.conf import settings
from django.db import DEFAULT_DB_ALIAS, connections
from django.utils import timezone

from forum.access.models import digest_of
from forum.archive.errors import Refused
from forum.archive.models import Installation
from forum.archive.storage import files, installation, live_index, positions, stores
from forum.archive.storage.stores import Folder
from forum.db import pool
from forum.imaging.dataset import BytesSource
from forum.jobs import pause
from forum.maintenance import backup_lineage, backup_retention, database_copy, rebuild, verification
from forum.maintenance.file_copy import Copied, copy_files, copy_later
from forum.maintenance.models import BackupTarget

INDEX, PREVIOUS, LABEL = "backup.sqlite3", "previous.sqlite3", "backup.json"
FORMAT = 1
ATTEMPTS = 5


@contextmanager
def _claimed(folder: Path, starts_anew: bool) -> Iterator[None]:
    ours = digest_of(Installation.load().secret)
    if folder.resolve().is_relative_to(settings.DATA_DIR.resolve()):
        raise Refused("A backup inside the data folder would be lost with it.")
    # Both spellings, because a link may lead elsewhere while its disk is away.
    names = {os.path.normpath(folder), str(folder.resolve())}
    target = BackupTarget.objects.filter(path__in=names)
    if target.exists() and not (folder / LABEL).exists() and not starts_anew:
        raise Refused(
            f"{folder} held a backup, which is no longer there. Check that its disk is mounted. "
            "If it is a new disk, add --start-anew."
        )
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
        if not backup_lineage.may_replace(folder / INDEX):
            raise Refused(
                f"{folder} holds a newer database than this one. Check FORUM_DATA_DIR and FORUM_DATABASE_URL. "
                "If this is the live archive all the same, keep that backup and choose a new folder."
            )
        BackupTarget.objects.bulk_create([BackupTarget(path=name) for name in names], ignore_conflicts=True)
        BackupTarget.objects.update(running_since=None)
        target.update(running_since=timezone.now())
        try:
            yield
        finally:
            target.update(running_since=None)


def make(folder: Path, rechecks: bool, starts_anew: bool = False) -> Copied:
    """The index goes in last, so a backup that is cut off leaves the former one whole."""
    live_index.require()
    with _claimed(folder, starts_anew):
        draft, new, size = folder / f".{INDEX}", 0, 0
        for _ in range(ATTEMPTS):
            for leftover in folder.glob(f".{INDEX}*"):
                leftover.unlink()
            database_copy.snapshot(draft)
            with database_copy.opened(draft) as snapshot, pool.using(snapshot):
                if snapshot.cursor().execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
                    raise Refused("The database is damaged, so the last backup was left as it is. Run `forum verify`.")
                copied = copy_files(stores.current(), Folder(folder), rechecks)
            copied.new, copied.size = (new := new + copied.new), (size := size + copied.size)
            # A file may have been purged or offloaded since the snapshot. A later one does not name it.
            if all(verification.is_named(file.path, file.pk) for file, _ in copied.failed):
                break
        stores.sync_path(draft)
        # The database may have been replaced while the files were copied.
        live_index.require()
        _install(draft, folder)
    return copied


def _install(draft: Path, folder: Path) -> None:
    latest, today = folder / INDEX, timezone.localdate()
    if latest.exists() and not backup_retention.days_in(folder):
        # A backup from the first data format has no generations.
        made_at = datetime.fromtimestamp(latest.stat().st_mtime, UTC)
        backup_retention.add(folder, latest, timezone.localdate(made_at))
    backup_retention.add(folder, draft, today)
    if latest.exists():
        latest.replace(folder / PREVIOUS)
    draft.replace(latest)
    stores.sync_path(folder)
    backup_retention.thin_out(folder, today)


def _chosen_index(folder: Path, day: date | None) -> Path:
    days = backup_retention.days_in(folder)
    if day and day not in days:
        listed = ", ".join(map(str, days)) or "none"
        raise Refused(f"{folder} has no generation of {day}. It has: {listed}.")
    if day:
        return backup_retention.path_of(folder, day)
    for path in (folder / INDEX, folder / PREVIOUS, *(backup_retention.path_of(folder, one) for one in days)):
        if path.is_file():
            return path
    raise Refused(f"{folder} holds no finished backup.")


def _readable_copy(folder: Path, found: Path, scratch: Path) -> Path:
    """Return a copy, because an older backup is migrated first."""
    with suppress(FileNotFoundError):
        if json.loads((folder / LABEL).read_text())["format"] > FORMAT:
            raise Refused("This backup was written by a later version. Upgrade this installation.")
    copy = shutil.copyfile(found, scratch / INDEX)
    with suppress(sqlite3.DatabaseError), closing(sqlite3.connect(copy)) as database:
        if copy.stat().st_size and database.execute("PRAGMA quick_check(1)").fetchone() == ("ok",):
            return copy
    message = f"{found} is damaged."
    if found.name == INDEX and (folder / PREVIOUS).is_file():
        message += f" Move it away to restore {PREVIOUS}, the backup before it."
    if days := backup_retention.days_in(folder):
        message += f" With --generation you can choose one of: {', '.join(map(str, days))}."
    raise Refused(message)


def restore(folder: Path, needs_rebuild: bool, day: date | None = None) -> Copied:
    """Restore the latest database, or that of `day`, and leave the archive paused.

    The rows go in last, so a restore that is cut off leaves an empty database. If `Installation.needs_rebuild` is
    set afterwards, the store has files or corrections that the index has yet to take in.
    """
    ours, store, found = connections[DEFAULT_DB_ALIAS], stores.current(), _chosen_index(folder, day)
    with (
        tempfile.TemporaryDirectory(dir=files.scratch_folder()) as scratch,
        database_copy.opened(_readable_copy(folder, found, Path(scratch))) as backup,
    ):
        with pool.using(backup):
            mark = Installation.load().store_mark
        if needs_rebuild and (present := installation.mark_of(store)):
            if not installation.are_of_one_archive(mark, present):
                raise Refused(f"{folder} is a backup of another archive than the one whose files are here.")
            mark = present
        if not needs_rebuild:
            positions.remove(store)
        # So that nothing serves half an archive, if this is cut off.
        Installation.objects.update(needs_rebuild=True)
        installation.write_mark(store, mark)
        with pool.using(backup):
            copied = copy_files(Folder(folder), store)
            if found.name != INDEX:
                needs_rebuild |= copy_later(Folder(folder), store, copied, folder / INDEX)
            Installation.objects.update(is_restored=True, needs_rebuild=True, store_mark=mark)
            BackupTarget.objects.update(running_since=None)
            pause.begin()
        database_copy.copy(backup, ours)
    if not needs_rebuild:
        rebuild.go_live()
    return copied
