"""The files of the archive. Each is written once, under a name that we choose, and never changed.

A file grows in `incoming/`, and moves to `objects/YYYY/MM/DD/` only when it is whole.
"""

import ctypes
import errno
import fcntl
import hashlib
import os
import secrets
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

from django.conf import settings

from forum.archive.errors import FileLost, InvalidValue, OutOfSpace, Unavailable
from forum.archive.models import StorageSettings, StoredFile
from forum.imaging.dataset import FileSource, read_chunks
from forum.imaging.errors import Unreadable

# How often a growing file starts on its way to disk, and free space is looked at again.
_STRIDE = 4 << 20
_SYNC_FILE_RANGE_WRITE = 2
_libc = ctypes.CDLL(None) if sys.platform == "linux" else None
_durable_folders: set[Path] = set()
_making_folder = threading.Lock()


def location(path: str) -> Path:
    return Path(settings.DATA_DIR, "objects", path)


def scratch_folder() -> Path:
    return _folder(settings.DATA_DIR / "incoming")


def _folder(path: Path) -> Path:
    """Makes a folder that will still be there after a power cut."""
    if path not in _durable_folders:
        with _making_folder:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            for parent in path.parents:
                if parent.is_relative_to(settings.DATA_DIR):
                    _sync_folder(parent)
            _durable_folders.add(path)
    return path


def _sync_folder(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        _sync(descriptor)
    finally:
        os.close(descriptor)


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)  # Its fsync stops at the drive's cache.
    else:
        os.fsync(descriptor)


@contextmanager
def full_disk_refused() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OutOfSpace("The archive's disk is full.") from error
        raise


class Scratch:
    """A new file in `incoming/`, deleted on closing. Its lock tells `sweep` that it is in use."""

    def __init__(self) -> None:
        self.path = scratch_folder() / secrets.token_hex(16)
        with full_disk_refused():
            self.descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
        fcntl.flock(self.descriptor, fcntl.LOCK_EX)
        self.kept = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self.descriptor >= 0:
            if not self.kept:
                self.path.unlink(missing_ok=True)
            os.close(self.descriptor)
            self.descriptor = -1


class Incoming(Scratch):
    """An object on its way in, hashed as it is written."""

    def __init__(self, limits: StorageSettings) -> None:
        self._limits = limits
        self._check_space()
        super().__init__()
        self.size = 0
        self._flushed = 0
        self._digest = hashlib.sha256()

    @property
    def checksum(self) -> str:
        return self._digest.hexdigest()

    def write(self, data: bytes | memoryview) -> None:
        self.size += len(data)
        if self.size > self._limits.max_object_mb << 20:
            raise InvalidValue(f"The object is larger than {self._limits.max_object_mb:,} MB.")
        self._digest.update(data)
        with full_disk_refused():
            while data:
                data = data[os.write(self.descriptor, data) :]
        if self.size - self._flushed >= _STRIDE:
            self.start_flush()
            self._check_space()

    def start_flush(self) -> None:
        """Lets the disk work while we do, so that the sync has less to wait for."""
        if _libc and self.size > self._flushed:
            start, length = ctypes.c_int64(self._flushed), ctypes.c_int64(self.size - self._flushed)
            _libc.sync_file_range(self.descriptor, start, length, _SYNC_FILE_RANGE_WRITE)
        self._flushed = self.size

    def make_durable(self) -> str:
        """Gives the file's place below `objects/`. It is still deleted on closing, unless `kept` is set."""
        day = time.strftime("%Y/%m/%d", time.gmtime())
        with full_disk_refused():
            folder = _folder(location(day))
            self.path = self.path.rename(folder / f"{self.path.name}.dcm")
            _sync(self.descriptor)
            _sync_folder(folder)
        return f"{day}/{self.path.name}"

    def _check_space(self) -> None:
        if shutil.disk_usage(scratch_folder()).free < self._limits.min_free_mb << 20:
            raise OutOfSpace(f"The archive has less than {self._limits.min_free_mb:,} MB free.")


def sweep() -> None:
    """Deletes what a crash left in `incoming/`. None of it was acknowledged."""
    for path in scratch_folder().iterdir():
        with suppress(OSError), path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            path.unlink()


@contextmanager
def open_intact(file: StoredFile, from_disk: bool = False) -> Iterator[FileSource]:
    """The file, once all of it has been read and its checksum holds. `from_disk` bypasses the cache."""
    try:
        descriptor = os.open(location(file.path), os.O_RDONLY)
    except FileNotFoundError:
        raise FileLost("Its file is missing.") from None
    except OSError as error:
        raise Unavailable(f"Its file cannot be opened: {error.strerror}.") from None
    try:
        if from_disk and sys.platform == "linux":
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        source, digest = FileSource(descriptor), hashlib.sha256()
        with suppress(OSError, Unreadable):
            for chunk in read_chunks(source):
                digest.update(chunk)
        if digest.hexdigest() != file.checksum:
            raise Unavailable("Its file is damaged.")
        yield source
    finally:
        os.close(descriptor)
