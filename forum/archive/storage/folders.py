"""The folders that arriving files are written to. Any of them may be on a volume of its own.

A file can be renamed only within one mount. So a large file grows in `incoming/` if it can move from there to its
day's folder, and otherwise in a hidden folder inside the day's.
"""

import os
import secrets
import threading
import time
import weakref
from functools import cached_property, lru_cache
from pathlib import Path

from django.conf import settings

from forum.archive.storage import stores
from forum.archive.storage.stores import OBJECTS

INCOMING = "incoming"
_HIDDEN_INCOMING = ".incoming"


class DurableFolder:
    """An open folder that has been created and synced, so that it survives a power cut."""

    def __init__(self, path: Path) -> None:
        self.path = path
        stores.make_folder(path)
        # Another process may have made it, and not synced yet.
        for parent in path.parents:
            if parent.is_relative_to(settings.DATA_DIR):
                stores.sync_path(parent)
        self.descriptor = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self.descriptor)
        self._syncing = threading.Lock()
        self._syncs_started = self._syncs_finished = 0

    def sync(self) -> None:
        """Sync the folder. Threads that wait together share one sync, which must have started after they came."""
        started_before_us = self._syncs_started
        with self._syncing:
            if self._syncs_finished <= started_before_us:
                self._syncs_started += 1
                stores.sync(self.descriptor)
                self._syncs_finished = self._syncs_started

    @cached_property
    def staging(self) -> "DurableFolder":
        """The folder in which a file grows before it is renamed into this one."""
        incoming = at(INCOMING)
        if _can_rename(incoming.path, self.path):
            return incoming
        return DurableFolder(self.path / _HIDDEN_INCOMING)


def at(below_data: str) -> DurableFolder:
    """Return a folder inside the data folder, and make it if it is missing."""
    return _cached_folder(settings.DATA_DIR, below_data)


@lru_cache(maxsize=8)
def _cached_folder(data_folder: Path, below_data: str) -> DurableFolder:
    return DurableFolder(data_folder / below_data)


def today() -> str:
    """Return the name of the folder for the objects that arrive now."""
    return time.strftime(f"{OBJECTS}%Y/%m/%d", time.gmtime())


def _can_rename(source: Path, target: Path) -> bool:
    """Return whether a file can be renamed from one folder into the other, by trying it with an empty file.

    Device numbers do not tell, because bind mounts of one file system share theirs.
    """
    name = f".{secrets.token_hex(8)}"
    try:
        (source / name).touch(0o600)
        (source / name).rename(target / name)
    except OSError:
        (source / name).unlink(missing_ok=True)
        return False
    (target / name).unlink()
    return True


def all_staging() -> list[Path]:
    """Return every folder in which a crash may have left a growing file."""
    days = f"{OBJECTS}[0-9][0-9][0-9][0-9]/[0-9][0-9]/[0-9][0-9]"
    return [at(INCOMING).path, *settings.DATA_DIR.glob(f"{days}/{_HIDDEN_INCOMING}")]


def scratch_volume() -> os.statvfs_result:
    """Return the size and free space of the volume that holds the temporary files."""
    return os.statvfs(at(INCOMING).descriptor)


def objects_volume() -> os.statvfs_result:
    """Return the size and free space of the volume for today's objects, or with a bucket of the scratch volume."""
    if settings.STORAGE_URL:
        return scratch_volume()
    # Today's folder may not exist yet. It will be made on the volume of its nearest parent.
    path = f"{settings.DATA_DIR}/{today()}"
    while True:
        try:
            return os.statvfs(path)
        except FileNotFoundError:
            path = str(Path(path).parent)
