"""Where files are kept: the data folder, a backup's folder, or a bucket. A key is a path such as `objects/…`."""

import fcntl
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from pathlib import Path
from typing import Protocol

from django.conf import settings

from forum.archive.errors import FileLost, Unavailable
from forum.imaging.dataset import FileSource, Source, read_chunks

OBJECTS = "objects/"


class Store(Protocol):
    def put(self, key: str, source: Source) -> None:
        """Returns once all of it is durable. Until then the key has its former content, or none."""

    def opened(self, key: str, whole: bool = True) -> AbstractContextManager[Source]:
        """Raises `FileLost` or `Unavailable`. Unless it is wanted `whole`, only what is read is fetched."""

    def size_of(self, key: str) -> int | None: ...

    def remove(self, key: str) -> None: ...

    def keys(self, folder: str) -> Iterator[str]:
        """In order, at any depth."""


def sync(descriptor: int) -> None:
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
    """One that will still be there after a power cut."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(mode=0o700, exist_ok=True)
        sync_path(path.parent)


class Folder:
    def __init__(self, root: Path) -> None:
        self.root = root

    def put(self, key: str, source: Source) -> None:
        make_folder((path := self.root / key).parent)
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
    def opened(self, key: str, whole: bool = True) -> Iterator[Source]:
        try:
            descriptor = os.open(f"{self.root}/{key}", os.O_RDONLY)
        except FileNotFoundError:
            raise FileLost("Its file is missing.") from None
        except OSError as error:
            raise Unavailable(f"Its file cannot be opened: {error.strerror}.") from None
        try:
            yield FileSource(descriptor)
        finally:
            os.close(descriptor)

    def size_of(self, key: str) -> int | None:
        try:
            return (self.root / key).stat().st_size
        except FileNotFoundError:
            return None

    def remove(self, key: str) -> None:
        (self.root / key).unlink(missing_ok=True)

    def keys(self, folder: str) -> Iterator[str]:
        for parent, subfolders, names in os.walk(self.root / folder):
            subfolders.sort()
            below = Path(parent).relative_to(self.root)
            yield from (f"{below}/{name}" for name in sorted(names) if not name.startswith("."))


@cache
def at(url: str) -> Store:
    if not url:
        return Folder(settings.DATA_DIR)
    # boto3 is an extra, and slow to import.
    from forum.archive.bucket import Bucket

    return Bucket(url)


# A client's connections must not be shared with a child.
os.register_at_fork(after_in_child=at.cache_clear)


def current() -> Store:
    return at(settings.STORAGE_URL)
