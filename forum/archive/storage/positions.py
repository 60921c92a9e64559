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
from forum.archive.storage.stores import Folder, Store
from forum.imaging.dataset import BytesSource

KEY = "position"
# A volume of its own keeps the position, because it is not put back with a snapshot of the data folder.
_KEY_ON_VOLUME = f"{stores.OBJECTS}.position"
# Some buckets take only one write a second under the same key.
SECONDS_BETWEEN_UPLOADS = 1
_LONGEST = 256


class Position(NamedTuple):
    # Keys are comparable only within one lineage.
    lineage: str
    instance_key: int = 0
    journal_number: int = 0

    @classmethod
    def parse(cls, data: bytes) -> "Position | None":
        with suppress(ValueError):
            lineage, instance_key, journal_number = data.decode().split()
            return cls(lineage, int(instance_key), int(journal_number))
        return None

    def encoded(self) -> bytes:
        """Its length never changes, so that it can be overwritten in place."""
        return f"{self.lineage} {self.instance_key:020} {self.journal_number:020}\n".encode()

    def is_behind(self, other: "Position") -> bool:
        return self.instance_key < other.instance_key or self.journal_number < other.journal_number

    def merged_into(self, known: "Position | None") -> "Position":
        """Return the furthest of both. A process of a former lineage changes nothing."""
        if known is None:
            return self
        if known.lineage != self.lineage:
            return known
        return Position(
            self.lineage, max(self.instance_key, known.instance_key), max(self.journal_number, known.journal_number)
        )


def _key_in(store: Store) -> str:
    is_on_volume = isinstance(store, Folder) and _has_objects_elsewhere(store.root)
    return _KEY_ON_VOLUME if is_on_volume else KEY


def _has_objects_elsewhere(root: Path) -> bool:
    try:
        objects = (root / stores.OBJECTS).lstat()
        return stat.S_ISLNK(objects.st_mode) or objects.st_dev != root.stat().st_dev
    except OSError:
        return False


def read(store: Store) -> Position | None:
    try:
        with store.opened(_key_in(store)) as source:
            return Position.parse(source.read(0, _LONGEST))
    except StoreAway:
        raise
    except Unavailable:
        return None


def reset(store: Store, position: Position) -> None:
    store.put(_key_in(store), BytesSource(position.encoded()))


def remove(store: Store) -> None:
    store.remove(_key_in(store))


def advance(position: Position) -> None:
    """Raises `Unavailable` if the bucket cannot be written."""
    if settings.STORAGE_URL:
        _upload(stores.current(), position)
    else:
        _overwrite(position)


def advance_soon(position: Position) -> None:
    """Never wait for a bucket, and never fail, because the object that moved the position is already safe."""
    if settings.STORAGE_URL:
        _uploader.want(settings.STORAGE_URL, position)
    else:
        _overwrite(position)


def _overwrite(position: Position) -> None:
    """Without a sync, since that would slow every store, and a position that is lost only lags."""
    with suppress(OSError):
        descriptor = os.open(f"{settings.DATA_DIR}/{_key_in(stores.at(''))}", os.O_RDWR | os.O_CREAT, 0o600)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            known = Position.parse(os.pread(descriptor, _LONGEST, 0))
            os.pwrite(descriptor, position.merged_into(known).encoded(), 0)
            if known is None:
                os.ftruncate(descriptor, len(position.encoded()))
        finally:
            os.close(descriptor)


def _upload(store: Store, position: Position) -> None:
    known = read(store)
    if position.merged_into(known) != known:
        reset(store, position.merged_into(known))


class _Uploader:
    """Writes the latest position to the bucket from a thread, which lives only while there is something to write."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._wanted: tuple[str, Position] | None = None
        self._is_running = False

    def want(self, url: str, position: Position) -> None:
        with self._lock:
            self._wanted = (url, position.merged_into(self._wanted[1] if self._wanted else None))
            if not self._is_running:
                self._is_running = True
                threading.Thread(target=self._run, name="position", daemon=True).start()

    def flush(self) -> None:
        """A write that fails is dropped. The next object brings a later position."""
        wanted = self._wanted
        if not wanted:
            return
        try:
            with suppress(Unavailable):
                _upload(stores.at(wanted[0]), wanted[1])
        finally:
            with self._lock:
                if self._wanted == wanted:
                    self._wanted = None

    def _run(self) -> None:
        while True:
            self.flush()
            time.sleep(SECONDS_BETWEEN_UPLOADS)
            with self._lock:
                if not self._wanted:
                    self._is_running = False
                    return


_uploader = _Uploader()


def _forget_thread() -> None:
    global _uploader
    _uploader = _Uploader()


os.register_at_fork(after_in_child=_forget_thread)
atexit.register(lambda: _uploader.flush())
