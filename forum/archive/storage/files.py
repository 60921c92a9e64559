"""Writes and reads the files of the archive. Each is written once, under a name that we choose, and never changed.

A file grows in memory or a staging folder, and goes to `objects/YYYY/MM/DD/` only when it is whole. Its checksum is
XXH128, which is quick enough to check before every read; it finds damage, and the content hash proves sameness.
"""

import ctypes
import errno
import fcntl
import os
import re
import secrets
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Self, TypeVar

from django.conf import settings
from django.db import OperationalError
from xxhash import xxh3_128

from forum.archive.errors import FileLost, InvalidValue, OutOfSpace, Refused, Unavailable
from forum.archive.models import StorageSettings, StoredFile
from forum.archive.storage import folders, spare_thread, stores
from forum.archive.storage.keys import StorageKey
from forum.archive.storage.stores import OBJECTS
from forum.db import writer
from forum.imaging.dataset import BytesSource, FileSource, Source, read_chunks
from forum.imaging.errors import Unreadable

T = TypeVar("T")

# After this many more bytes, a growing file is flushed and free space is checked. The interval grows with the file.
_MIN_FLUSH_INTERVAL = 512 << 10
_MAX_FLUSH_INTERVAL = 4 << 20
# Files up to these sizes pass through memory whole, which saves reading them twice.
_MAX_RECEIVED_IN_MEMORY = 128 << 10
_MAX_READ_IN_MEMORY = 4 << 20
# The reserve is for the volume of the objects. Another volume with the scratch files is full below this many MB.
_SCRATCH_RESERVE_MB = 16
_LONGEST_ARRIVAL = timedelta(days=1)
_SYNC_FILE_RANGE_WRITE = 2
_libc = ctypes.CDLL(None) if sys.platform == "linux" else None


def scratch_folder() -> Path:
    """Return the folder for temporary files."""
    return folders.at(folders.INCOMING).path


@contextmanager
def full_disk_refused() -> Iterator[None]:
    """Raise `OutOfSpace` in place of an `OSError` that means a full disk or quota."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OutOfSpace("The archive's disk is full.") from error
        raise


def free_space() -> int:
    """Return the bytes that are free on the volume that takes new objects."""
    volume = folders.objects_volume()
    return volume.f_bavail * volume.f_frsize


def capacity() -> int:
    """Return the size of the volume that takes new objects."""
    volume = folders.objects_volume()
    return volume.f_blocks * volume.f_frsize


def hold(descriptor: int) -> None:
    """Lock an open file, so that `sweep` and `may_be_arriving` see that it is in use."""
    fcntl.flock(descriptor, fcntl.LOCK_EX)


class Incoming:
    """The file of an object that is being received, which is hashed as it is written.

    Call `write` for each chunk, then `finish`, `make_durable` and `commit`. Closing deletes it, unless `kept` is set.
    """

    # Whether the file is in its day's folder, and no longer in memory or a staging folder.
    _is_in_place = False
    # Whether an earlier version may have acknowledged it, so that no newer rule may keep it out.
    is_already_stored = False

    def __init__(self, limits: StorageSettings) -> None:
        self.limits = limits
        self._check_space()
        self.size = 0
        self.kept = False
        # Names sort by time, which is the order in which a rebuild takes them.
        self._name = f"{time.time_ns():016x}{secrets.token_hex(8)}.dcm"
        self._day_folder = folders.today()
        self._descriptor = -1
        self._buffer = b""
        self._path_in_bucket = ""
        self._flushed_size = 0
        self._digest = xxh3_128()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def checksum(self) -> str:
        return self._digest.hexdigest()

    def write(self, data: bytes | memoryview) -> None:
        """Append data. Raise `InvalidValue` if the object grows too large, or `OutOfSpace` if the disk fills."""
        self.size += len(data)
        if self.size > self.limits.max_object_mb << 20:
            raise InvalidValue(f"The object is larger than {self.limits.max_object_mb:,} MB.")
        self._digest.update(data)
        if self.size <= _MAX_RECEIVED_IN_MEMORY:
            self._buffer += data
            return
        if self._descriptor < 0:
            self._create_file()
        self._write_to_file(data)
        if self.size - self._flushed_size >= min(_MAX_FLUSH_INTERVAL, max(self._flushed_size, _MIN_FLUSH_INTERVAL)):
            self._start_flush()
            self._check_space()

    def finish(self) -> Source:
        """End the writing, and return a source from which to read what was written. Call it only once."""
        if self._descriptor >= 0:
            self._start_flush()
            return FileSource(self._descriptor)
        if not settings.STORAGE_URL:
            # It is already whole, so it need not pass through a staging folder.
            self._is_in_place = True
            self._create_file()
        return BytesSource(self._buffer)

    def checked_and_durable(self, check: Callable[[], T]) -> tuple[T, str]:
        """Run `check` and make the file durable. Return the result of `check`, and the file's path below `objects/`.

        A small file is synced while it is checked, since both take as long. Any other moves only once it has passed.
        """
        if not self._is_in_place:
            return check(), self.make_durable()
        return spare_thread.run(check, self.make_durable)

    def make_durable(self) -> str:
        """Upload the file, or move it into its day's folder and sync it. Return its path below `objects/`."""
        if settings.STORAGE_URL:
            source = FileSource(self._descriptor) if self._descriptor >= 0 else BytesSource(self._buffer)
            storage_key = f"{self._day_folder}/{self._name}"
            try:
                stores.current().put(storage_key, source)
            except Unavailable as error:
                raise OutOfSpace(str(error)) from None
            self._path_in_bucket = storage_key.removeprefix(OBJECTS)
            return self._path_in_bucket
        with full_disk_refused():
            day = folders.at(self._day_folder)
            if not self._is_in_place:
                self._path().rename(day.path / self._name)
                self._is_in_place = True
                self._folder = day
            stores.sync(self._descriptor)
            day.sync()
        return f"{self._day_folder}/{self._name}".removeprefix(OBJECTS)

    def close(self) -> None:
        """Close the file, and delete it unless it has reached the store and `kept` is set."""
        path_in_bucket = self._path_in_bucket
        self._path_in_bucket = ""
        if path_in_bucket and not self.kept:
            with suppress(Unavailable):
                remove(path_in_bucket)
        if self._descriptor >= 0:
            if not self.kept or not self._is_in_place:
                self._path().unlink(missing_ok=True)
            os.close(self._descriptor)
            self._descriptor = -1

    def commit(self, work: Callable[[], T]) -> T:
        """Run `work`, which writes this file's rows, in a transaction, and return its result once that is committed.

        `work` must raise `Refused` only before it writes: other threads share the transaction, so nothing is undone.
        """

        def attempt() -> T | Refused:
            try:
                return work()
            except Refused as refusal:
                return refusal

        try:
            result = writer.run(attempt)
        except (writer.CommitUncertain, OperationalError) as error:
            # If the rows may exist, keep the file: a file without a row does no harm, but a row without its file does.
            self.kept = isinstance(error, writer.CommitUncertain)
            if "full" in str(error) or "No space" in str(error):
                raise OutOfSpace("The database's disk is full.") from error
            raise
        if isinstance(result, Refused):
            raise result
        return result

    def _path(self) -> Path:
        return self._folder.path / self._name

    def _first_folder(self) -> folders.DurableFolder:
        """Return the folder in which to create the file."""
        if settings.STORAGE_URL:
            return folders.at(folders.INCOMING)
        day = folders.at(self._day_folder)
        return day if self._is_in_place else day.staging

    def _create_file(self) -> None:
        """Create and lock the file, and write into it what has been buffered so far."""
        with full_disk_refused():
            self._folder = self._first_folder()
            flags = os.O_RDWR | os.O_CREAT | os.O_EXCL
            self._descriptor = os.open(self._name, flags, 0o600, dir_fd=self._folder.descriptor)
        hold(self._descriptor)
        self._write_to_file(self._buffer)

    def _write_to_file(self, data: bytes | memoryview) -> None:
        with full_disk_refused():
            while data:
                data = data[os.write(self._descriptor, data) :]

    def _start_flush(self) -> None:
        """Have Linux start writing the new data to disk, so that the final sync has less to wait for."""
        if _libc and self.size > self._flushed_size and not settings.STORAGE_URL:
            start = ctypes.c_int64(self._flushed_size)
            length = ctypes.c_int64(self.size - self._flushed_size)
            _libc.sync_file_range(self._descriptor, start, length, _SYNC_FILE_RANGE_WRITE)
        self._flushed_size = self.size

    def _check_space(self) -> None:
        """Raise `OutOfSpace` if the volume for objects, or the one for scratch files, is too full."""
        if free_space() < self.limits.min_free_mb << 20:
            raise OutOfSpace(f"The archive has less than {self.limits.min_free_mb:,} MB free.")
        scratch = folders.scratch_volume()
        if scratch.f_bavail * scratch.f_frsize < min(self.limits.min_free_mb, _SCRATCH_RESERVE_MB) << 20:
            raise OutOfSpace("The disk for the archive's scratch files is full.")


def remove(path: str) -> None:
    """Delete the file at this path below `objects/`. Call this only once no row names the file."""
    stores.current().remove(OBJECTS + path)


def begun_at(path: str) -> datetime | None:
    """Return when a file began to arrive, as its name tells, or None if `Incoming` did not choose the name."""
    match = re.fullmatch(r"([0-9a-f][0-9a-f]{15})[0-9a-f]{16}\.dcm", path.rpartition("/")[2])
    if not match:
        return None
    nanoseconds = int(match[1], 16)
    return datetime.fromtimestamp(nanoseconds / 1e9, UTC)


def may_be_arriving(key: StorageKey) -> bool:
    """Return whether a file may still be on its way in, and so may yet get its row.

    In a folder, such a file is locked. In a bucket, only its age can tell.
    """
    if settings.STORAGE_URL:
        begun = begun_at(key)
        return begun is not None and begun > datetime.now(UTC) - _LONGEST_ARRIVAL
    try:
        with suppress(FileNotFoundError), (settings.DATA_DIR / key).open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    return False


def sweep() -> None:
    """Delete what a crash left in the staging folders. None of it was acknowledged."""
    for folder in folders.all_staging():
        for path in folder.glob("*"):
            with suppress(OSError), path.open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                path.unlink()


def checksum_of(source: Source) -> str:
    """Return the XXH128 checksum of a source, or an empty string if it cannot be read."""
    digest = xxh3_128()
    try:
        for chunk in read_chunks(source):
            digest.update(chunk)
    except (OSError, Unreadable):
        return ""
    return digest.hexdigest()


@contextmanager
def open_unchecked(file: StoredFile, whole: bool = False, store: stores.Store | None = None) -> Iterator[Source]:
    """Open a stored file, checking its size but not its checksum. This suits reading a small part of a large file.

    Raises `Unavailable`. With `whole`, a bucket's file is downloaded at once, and not range by range.
    """
    if not file.path:
        raise FileLost("Its file is kept by another archive.")
    with (store or stores.current()).opened(OBJECTS + file.path, whole) as source:
        if source.size != file.size:
            raise Unavailable("Its file is damaged.")
        yield source


@contextmanager
def open_intact(file: StoredFile, from_disk: bool = False, store: stores.Store | None = None) -> Iterator[Source]:
    """Open a stored file, after reading all of it to verify its checksum.

    Raises `Unavailable`. `from_disk` bypasses the operating system's cache.
    """
    with open_unchecked(file, whole=True, store=store) as source:
        if from_disk and sys.platform == "linux" and isinstance(source, FileSource):
            os.posix_fadvise(source.descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        if source.size <= _MAX_READ_IN_MEMORY:
            with suppress(OSError):
                source = BytesSource(source.read(0, source.size))
        if checksum_of(source) != file.checksum:
            raise Unavailable("Its file is damaged.")
        yield source
