"""Tells the store how far the index has got, so that an older copy of the index shows as behind.

A position is written only after its commit. So it may lag behind the index, but is never ahead of it.
"""

import atexit
import fcntl
import os
import stat
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from django.conf import settings

from forum.archive.errors import StoreAway, Unavailable
from forum.archive.storage import stores
from forum.archive.storage.keys import StorageKey
from forum.archive.storage.stores import Folder, Store
from forum.db.keys import PrimaryKey
from forum.imaging.dataset import BytesSource

KEY = "position"
# A volume of its own keeps the position, because it is not put back with a snapshot of the data folder.
_KEY_ON_VOLUME = f"{stores.OBJECTS}.position"
# Some buckets take only one write a second under the same key.
SECONDS_BETWEEN_UPLOADS = 1
_MAX_FILE_SIZE = 256


class Position(NamedTuple):
    """How far an index has got: its highest primary key of an instance, and its highest journal number."""

    # Primary keys are comparable only within one lineage.
    lineage: str
    instance_key: PrimaryKey = 0
    journal_number: int = 0

    @classmethod
    def parse(cls, data: bytes) -> "Position | None":
        """Return the position in a file's content, or None if the content is damaged."""
        with suppress(ValueError):
            lineage, instance_key, journal_number = data.decode().split()
            return cls(lineage, int(instance_key), int(journal_number))
        return None

    def encoded(self) -> bytes:
        """Return the content for the position's file. Its length is fixed, so it can be overwritten in place."""
        return f"{self.lineage} {self.instance_key:020} {self.journal_number:020}\n".encode()

    def is_behind(self, other: "Position") -> bool:
        return self.instance_key < other.instance_key or self.journal_number < other.journal_number

    def merged_into(self, known: "Position | None") -> "Position":
        """Return the higher of each number in this position and the `known` one.

        If their lineages differ, `known` stands, so that a process of a former lineage changes nothing.
        """
        if known is None:
            return self
        if known.lineage != self.lineage:
            return known
        return Position(
            self.lineage, max(self.instance_key, known.instance_key), max(self.journal_number, known.journal_number)
        )


def _storage_key_in(store: Store) -> StorageKey:
    """Return the name of the position's file in this store."""
    is_on_volume = isinstance(store, Folder) and _has_objects_elsewhere(store.root)
    return _KEY_ON_VOLUME if is_on_volume else KEY


def _has_objects_elsewhere(root: Path) -> bool:
    """Return whether the folder's `objects/` is a link, or a volume of its own."""
    try:
        objects = (root / stores.OBJECTS).lstat()
        return stat.S_ISLNK(objects.st_mode) or objects.st_dev != root.stat().st_dev
    except OSError:
        return False


def read(store: Store) -> Position | None:
    """Return the store's position, or None if its file is missing or damaged. Raises `StoreAway`."""
    try:
        with store.opened(_storage_key_in(store)) as source:
            return Position.parse(source.read(0, _MAX_FILE_SIZE))
    except StoreAway:
        raise
    except Unavailable:
        return None


def reset(store: Store, position: Position) -> None:
    """Write this position to the store, even if it is behind the one that is there."""
    store.put(_storage_key_in(store), BytesSource(position.encoded()))


def remove(store: Store) -> None:
    """Delete the store's position."""
    store.remove(_storage_key_in(store))


def advance(position: Position) -> None:
    """Move the current store's position forward to this one. Raise `Unavailable` if a bucket cannot be written."""
    if settings.STORAGE_URL:
        _advance_in_bucket(stores.current(), position)
    else:
        _advance_in_folder(position)


def advance_soon(position: Position) -> None:
    """Move the current store's position forward to this one, in the background if the store is a bucket.

    This never fails, because the object that moved the position is already safe.
    """
    if settings.STORAGE_URL:
        _uploader.want(settings.STORAGE_URL, position)
    else:
        _advance_in_folder(position)


def _advance_in_folder(position: Position) -> None:
    """Overwrite the data folder's position in place, under a file lock, and ignore any failure.

    It is not synced: that would slow the storing of every object, and a position that is lost only lags.
    """
    with suppress(OSError):
        storage_key = _storage_key_in(stores.at(""))
        descriptor = os.open(f"{settings.DATA_DIR}/{storage_key}", os.O_RDWR | os.O_CREAT, 0o600)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            known = Position.parse(os.pread(descriptor, _MAX_FILE_SIZE, 0))
            os.pwrite(descriptor, position.merged_into(known).encoded(), 0)
            if known is None:
                os.ftruncate(descriptor, len(position.encoded()))
        finally:
            os.close(descriptor)


def _advance_in_bucket(store: Store, position: Position) -> None:
    known = read(store)
    merged = position.merged_into(known)
    if merged != known:
        reset(store, merged)


class _Upload(NamedTuple):
    bucket_url: str
    position: Position


class _Uploader:
    """A writer of the latest position to the bucket. Its thread lives only while there is something to write."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._pending: _Upload | None = None
        self._is_running = False

    def want(self, url: str, position: Position) -> None:
        """Merge a position into the pending one, and start the thread if it is not running."""
        with self._lock:
            pending_position = self._pending.position if self._pending else None
            self._pending = _Upload(url, position.merged_into(pending_position))
            if not self._is_running:
                self._is_running = True
                threading.Thread(target=self._run, name="position", daemon=True).start()

    def flush(self) -> None:
        """Write the pending position. A write that fails is dropped, since the next object brings a later position."""
        upload = self._pending
        if not upload:
            return
        try:
            with suppress(Unavailable):
                _advance_in_bucket(stores.at(upload.bucket_url), upload.position)
        finally:
            with self._lock:
                if self._pending == upload:
                    self._pending = None

    def _run(self) -> None:
        while True:
            self.flush()
            time.sleep(SECONDS_BETWEEN_UPLOADS)
            with self._lock:
                if not self._pending:
                    self._is_running = False
                    return


_uploader = _Uploader()


def _forget_thread() -> None:
    """Give a forked child an uploader of its own, since the parent's thread does not run there."""
    global _uploader
    _uploader = _Uploader()


os.register_at_fork(after_in_child=_forget_thread)
atexit.register(lambda: _uploader.flush())
