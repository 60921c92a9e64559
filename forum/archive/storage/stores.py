"""The places where files are kept: the data folder, a backup's folder, or a bucket."""

import errno
import fcntl
import logging
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Protocol

from django.conf import settings

from forum.archive.errors import FileLost, FileWithheld, StoreAway, Unavailable
from forum.archive.storage.keys import StorageKey
from forum.imaging.dataset import FileSource, Source, read_chunks

logger = logging.getLogger(__name__)

OBJECTS = "objects/"
_FOLDERS_OF_A_VOLUME = ("lost+found", "#recycle", "#snapshot", "@eaDir")
# These errors are about this process or the whole volume, and say nothing about a file.
_NOT_THE_FILES_FAULT = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOTCONN, errno.EHOSTDOWN, errno.ETIMEDOUT)


class Store(Protocol):
    """The interface that `Folder` and `Bucket` share. A file's key is a path such as `objects/…`."""

    def put(self, key: StorageKey, source: Source) -> None:
        """Write a file, and return once all of it is durable. Until then the key has its former content, or none."""

    def opened(self, key: StorageKey, whole: bool = True) -> AbstractContextManager[Source]:
        """Open a file. Unless it is wanted `whole`, only what is read is fetched.

        Opening and reading raise `StoreAway` if no file can be read now. Any other `Unavailable`, such as `FileLost`
        or `FileWithheld`, is about this file alone.
        """

    def size_of(self, key: StorageKey) -> int | None:
        """Return the size of a file, or None if it is missing. Other faults are raised as by `opened`."""

    def remove(self, key: StorageKey) -> None:
        """Delete a file, if it exists."""

    def keys(self, folder: str) -> Iterator[StorageKey]:
        """Yield the keys of the files in a folder and all its subfolders, in order."""


def sync(descriptor: int) -> None:
    """Wait until an open file or folder has reached the disk."""
    if sys.platform == "darwin":
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)  # Its fsync stops at the drive's cache.
    else:
        os.fsync(descriptor)


def sync_path(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        sync(descriptor)
    finally:
        os.close(descriptor)


def make_folder(path: Path) -> None:
    """Create a folder and its missing parents, and sync them so that they survive a power cut."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(mode=0o700, exist_ok=True)
        sync_path(path.parent)


def _fault_of(error: OSError) -> Unavailable:
    """Return what a failure to open or read a file means for the archive."""
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return FileLost("Its file is missing.")
    if isinstance(error, PermissionError):
        return FileWithheld(f"Its file may not be read: {error.strerror}.")
    if error.errno in _NOT_THE_FILES_FAULT:
        return StoreAway(f"The files cannot be read now: {error.strerror}.")
    return Unavailable(f"Its file cannot be read: {error.strerror}.")


def _holds_our_files(folder: Path) -> bool:
    """Return whether to list a subfolder. Those that a volume has of its own, such as `.snapshot`, are not ours."""
    if folder.name.startswith(".") or folder.name in _FOLDERS_OF_A_VOLUME:
        return False
    # A year or a month may be a link to another volume. Any other link would list files under a second name.
    return folder.name.isdecimal() or not os.path.islink(folder)  # noqa: PTH114 (It never raises.)


class _StoredSource(FileSource):
    """An open file of a store, whose read errors are the archive's own."""

    def read(self, offset: int, length: int) -> bytes:
        try:
            return super().read(offset, length)
        except OSError as error:
            raise _fault_of(error) from None


class Folder:
    """A store in a folder of the file system. `Store` describes its methods."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def put(self, key: StorageKey, source: Source) -> None:
        path = self.root / key
        make_folder(path.parent)
        draft = path.with_name(f".{secrets.token_hex(8)}")
        try:
            draft.touch(0o600)
            with draft.open("wb") as file:
                file.writelines(read_chunks(source))
                file.flush()
                sync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        sync_path(path.parent)

    @contextmanager
    def opened(self, key: StorageKey, whole: bool = True) -> Iterator[Source]:
        with ExitStack() as stack:
            try:
                descriptor = os.open(f"{self.root}/{key}", os.O_RDONLY)
                stack.callback(os.close, descriptor)
                source = _StoredSource(descriptor)
            except OSError as error:
                raise _fault_of(error) from None
            yield source

    def size_of(self, key: StorageKey) -> int | None:
        try:
            return (self.root / key).stat().st_size
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise _fault_of(error) from None

    def remove(self, key: StorageKey) -> None:
        (self.root / key).unlink(missing_ok=True)

    def keys(self, folder: str) -> Iterator[StorageKey]:
        top = self.root / folder

        def report(error: OSError) -> None:
            """Log a subfolder that cannot be listed, so that the others still are."""
            if isinstance(error, FileNotFoundError):
                return
            if Path(error.filename) == top or error.errno in _NOT_THE_FILES_FAULT:
                raise StoreAway(f"{error.filename} cannot be listed: {error.strerror}.")
            logger.error("%s cannot be listed, so its files are left out: %s.", error.filename, error.strerror)

        for parent, subfolders, names in os.walk(top, onerror=report, followlinks=True):
            subfolders[:] = sorted(name for name in subfolders if _holds_our_files(Path(parent, name)))
            below = Path(parent).relative_to(self.root)
            yield from (f"{below}/{name}" for name in sorted(names) if not name.startswith("."))


@cache
def at(url: str) -> Store:
    """Return the bucket with this URL, or the data folder if the URL is empty."""
    if not url:
        return Folder(settings.DATA_DIR)
    # boto3 is an extra, and slow to import.
    from forum.archive.storage.bucket import Bucket

    return Bucket(url)


# A client's connections must not be shared with a child.
os.register_at_fork(after_in_child=at.cache_clear)


def current() -> Store:
    """Return the store that holds this archive's files."""
    return at(settings.STORAGE_URL)


def holds(store: Store, key: StorageKey) -> bool:
    """Return whether the file is there, whether or not it can be read. Raises `StoreAway`."""
    try:
        return store.size_of(key) is not None
    except StoreAway:
        raise
    except Unavailable:
        return True
