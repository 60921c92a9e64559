"""Makes and restores backups.

A backup is a folder like a data folder: the files, the journal, and the database as a SQLite file.
"""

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

# The latest database, and the one before it.
INDEX = "backup.sqlite3"
PREVIOUS = "previous.sqlite3"
# Says which archive the backup is of, and in which format.
LABEL = "backup.json"
FORMAT = 1
ATTEMPTS = 5


@contextmanager
def _claimed(folder: Path, starts_anew: bool) -> Iterator[None]:
    """Lock the folder for one run of the backup, and note that it is running. Raise `Refused` if it is unfit."""
    archive_digest = digest_of(Installation.load().secret)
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
    _check_or_write_label(folder, archive_digest)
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


def _check_or_write_label(folder: Path, archive_digest: str) -> None:
    """Label an empty folder as this archive's backup. Raise `Refused` if it holds anything but such a backup."""
    if (folder / LABEL).exists():
        if json.loads((folder / LABEL).read_text())["archive"] != archive_digest:
            raise Refused(f"{folder} is a backup of another archive. Choose a new folder.")
    elif any(path.name != "lost+found" for path in folder.iterdir()):
        raise Refused(f"{folder} is neither empty nor a backup.")
    else:
        label = {"format": FORMAT, "archive": archive_digest}
        Folder(folder).put(LABEL, BytesSource(json.dumps(label).encode()))


def make(folder: Path, rechecks: bool, starts_anew: bool = False) -> Copied:
    """Back up the database, the files and the journal to a folder, and return what was copied.

    With `rechecks`, the files that the backup already has are read too, and mended. `starts_anew` accepts a folder
    whose earlier backup has gone. The database goes in last, so a backup that is cut off leaves the former one whole.
    """
    live_index.require()
    with _claimed(folder, starts_anew):
        draft = folder / f".{INDEX}"
        files_copied = bytes_copied = 0
        for _ in range(ATTEMPTS):
            copied = _snapshot_and_copy(folder, draft, rechecks)
            files_copied += copied.new
            bytes_copied += copied.size
            # A file may have been purged or offloaded since the snapshot. A later snapshot does not name it.
            if all(verification.is_named(file.path, file.pk) for file, _ in copied.failed):
                break
        copied.new = files_copied
        copied.size = bytes_copied
        stores.sync_path(draft)
        # The database may have been replaced while the files were copied.
        live_index.require()
        _install(draft, folder)
    return copied


def _snapshot_and_copy(folder: Path, draft: Path, rechecks: bool) -> Copied:
    """Write a new snapshot of the database to `draft`, and copy the files that it names to the backup's folder."""
    for leftover in folder.glob(f".{INDEX}*"):
        leftover.unlink()
    database_copy.snapshot(draft)
    with database_copy.opened(draft) as snapshot, pool.using(snapshot):
        if snapshot.cursor().execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
            raise Refused("The database is damaged, so the last backup was left as it is. Run `forum verify`.")
        return copy_files(stores.current(), Folder(folder), rechecks)


def _install(draft: Path, folder: Path) -> None:
    """Make the draft the backup's latest database and today's generation, and thin out the older generations."""
    latest = folder / INDEX
    today = timezone.localdate()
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
    """Return the database to restore: the generation of `day`, or without a day the newest that the backup has."""
    days = backup_retention.days_in(folder)
    if day and day not in days:
        listed = ", ".join(map(str, days)) or "none"
        raise Refused(f"{folder} has no generation of {day}. It has: {listed}.")
    if day:
        return backup_retention.path_of(folder, day)
    generations = [backup_retention.path_of(folder, kept_day) for kept_day in days]
    for path in (folder / INDEX, folder / PREVIOUS, *generations):
        if path.is_file():
            return path
    raise Refused(f"{folder} holds no finished backup.")


def _readable_copy(folder: Path, index_file: Path, scratch: Path) -> Path:
    """Copy a backup's database to `scratch`, and return the copy. Raise `Refused` if it is damaged or too new.

    The restore works on a copy, because it first migrates an older database.
    """
    with suppress(FileNotFoundError):
        if json.loads((folder / LABEL).read_text())["format"] > FORMAT:
            raise Refused("This backup was written by a later version. Upgrade this installation.")
    copy = shutil.copyfile(index_file, scratch / INDEX)
    with suppress(sqlite3.DatabaseError), closing(sqlite3.connect(copy)) as database:
        if copy.stat().st_size and database.execute("PRAGMA quick_check(1)").fetchone() == ("ok",):
            return copy
    message = f"{index_file} is damaged."
    if index_file.name == INDEX and (folder / PREVIOUS).is_file():
        message += f" Move it away to restore {PREVIOUS}, the backup before it."
    days = backup_retention.days_in(folder)
    if days:
        message += f" With --generation you can choose one of: {', '.join(map(str, days))}."
    raise Refused(message)


def restore(folder: Path, needs_rebuild: bool, day: date | None = None) -> Copied:
    """Restore a backup's files and its latest database, or that of `day`, and leave the archive paused.

    Pass `needs_rebuild` if the store already has files. The rows go in last, so a restore that is cut off leaves an
    empty database. If `Installation.needs_rebuild` is set afterwards, the store has files or corrections that the
    index has yet to take in.
    """
    our_database = connections[DEFAULT_DB_ALIAS]
    store = stores.current()
    index_file = _chosen_index(folder, day)
    with (
        tempfile.TemporaryDirectory(dir=files.scratch_folder()) as scratch,
        database_copy.opened(_readable_copy(folder, index_file, Path(scratch))) as backup,
    ):
        with pool.using(backup):
            mark = Installation.load().store_mark
        if needs_rebuild:
            present_mark = installation.mark_of(store)
            if present_mark:
                if not installation.are_of_one_archive(mark, present_mark):
                    raise Refused(f"{folder} is a backup of another archive than the one whose files are here.")
                mark = present_mark
        else:
            positions.remove(store)
        # So that nothing serves half an archive, if this is cut off.
        Installation.objects.update(needs_rebuild=True)
        installation.write_mark(store, mark)
        with pool.using(backup):
            copied = copy_files(Folder(folder), store)
            if index_file.name != INDEX:
                has_later = copy_later(Folder(folder), store, copied, folder / INDEX)
                if has_later:
                    needs_rebuild = True
            Installation.objects.update(is_restored=True, needs_rebuild=True, store_mark=mark)
            BackupTarget.objects.update(running_since=None)
            pause.begin()
        database_copy.copy(backup, our_database)
    if not needs_rebuild:
        rebuild.go_live()
    return copied
