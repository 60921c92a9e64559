"""Checks the files against the index, and the database against itself."""

import logging
import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

import numpy as np
from django.db import connection
from django.db.models import QuerySet
from xxhash import xxh3_64_intdigest

from forum.archive.errors import FileLost, FileWithheld, StoreAway, Unavailable
from forum.archive.models import Binned, FormerFile, Header, Instance, StoredFile
from forum.archive.storage import files, nearline, stores
from forum.archive.storage.keys import StorageKey
from forum.archive.storage.stores import OBJECTS, Store
from forum.db.batches import in_batches
from forum.db.keys import PrimaryKey
from forum.imaging.dataset import Source
from forum.imaging.errors import Unreadable
from forum.maintenance.models import Damage

logger = logging.getLogger(__name__)

# The models whose rows name a file.
MODELS = (Instance, Binned, FormerFile)
SET_ASIDE = "lost+found/"
FROM_VNA = "the VNA"
_ROWS_AT_ONCE = 1000


def with_files(model: type[Instance | Binned | FormerFile]) -> QuerySet[Instance | Binned | FormerFile]:
    """Return the rows of a model that have a file in our store, with only the columns needed to check it."""
    return model.objects.exclude(path="").only("path", "size", "checksum")


def all_files() -> Iterator[StoredFile]:
    """Iterate over every row that names a file in our store: instances, then the bin, then former files."""
    return chain.from_iterable(in_batches(with_files(model), _ROWS_AT_ONCE) for model in MODELS)


def count_files() -> int:
    """Return how many rows name a file in our store."""
    return sum(with_files(model).count() for model in MODELS)


def is_named(path: str, key: PrimaryKey | None = None) -> bool:
    """Return whether a row names this file now. Giving the primary key of its instance makes that quick."""
    if key and Instance.objects.filter(pk=key, path=path).exists():
        return True
    return any(model.objects.filter(path=path).exists() for model in MODELS)


def named_among(paths: dict[PrimaryKey, str]) -> set[str]:
    """Return those of these paths that a row still names. Each is given under its instance's primary key."""
    querysets = (
        Instance.objects.filter(pk__in=paths),
        Binned.objects.filter(instance_key__in=paths),
        FormerFile.objects.filter(instance__in=paths),
    )
    named: set[str] = set()
    for rows in querysets:
        named.update(rows.values_list("path", flat=True))
    return named & set(paths.values())


def problem_of(file: StoredFile, quick: bool = False) -> str:
    """Check a file, and return why it cannot be read. Return "" if it is whole, or if no row names it any more.

    With `quick`, only its size is checked. The problem is recorded as damage, unless the file is only withheld.
    Raises `StoreAway`.
    """
    try:
        opening = files.open_unchecked(file) if quick else files.open_intact(file, from_disk=True)
        with opening:
            return ""
    except StoreAway:
        raise
    except Unavailable as error:
        if not is_named(file.path, file.pk):
            return ""
        if not isinstance(error, FileWithheld):
            Damage.objects.get_or_create(path=file.path, defaults={"problem": str(error)})
        return str(error)


def forget_mended() -> None:
    """Delete the record of damage for each file that reads whole again, or that no row names any more."""
    for damage in Damage.objects.all():
        file = _row_naming(damage.path)
        if not file or not problem_of(file):
            damage.delete()


def _row_naming(path: str) -> StoredFile | None:
    """Return the instance, binned instance or former file that has this path, if there is one."""
    for model in MODELS:
        file = with_files(model).filter(path=path).first()
        if file:
            return file
    return None


def is_withheld(file: StoredFile) -> bool:
    """Return whether the file is in cold storage or forbidden to us. Raises `StoreAway`."""
    try:
        with stores.current().opened(OBJECTS + file.path, whole=False) as source:
            source.read(0, 1)
    except StoreAway:
        raise
    except Unavailable as error:
        return isinstance(error, FileWithheld)
    return False


def repair(file: StoredFile, backup: Store | None) -> str:
    """Put a good copy in the file's place, and return where it came from, or "" if that was not possible.

    It looks in `lost+found/`, then in the backup, and then on the VNA. The damaged bytes are kept aside. A file that
    is only withheld is left as it is.
    """
    if is_withheld(file):
        return ""
    storage_key = OBJECTS + file.path
    with suppress(Unavailable), stores.current().opened(SET_ASIDE + storage_key) as source:
        if files.checksum_of(source) == file.checksum and _put_back(storage_key, source):
            return SET_ASIDE.rstrip("/")
    if backup:
        with suppress(Unavailable), files.open_intact(file, store=backup) as source:
            _keep_what_can_be_read(storage_key)
            if _put_back(storage_key, source):
                return "the backup"
    if not isinstance(file, Instance):
        return ""
    for fetch in nearline.fetchers:
        with suppress(Unavailable):
            fetch(Instance.objects.get(pk=file.pk))
            # The archive keeps the damaged one as a former file, which would count as damage for ever.
            deleted_count, _ = FormerFile.objects.filter(instance=file.pk, path=file.path).delete()
            if deleted_count:
                set_aside(storage_key)
            return FROM_VNA
    return ""


def _put_back(storage_key: StorageKey, source: Source) -> bool:
    """Write a good copy to our store, and return whether that worked. A failure is logged."""
    try:
        stores.current().put(storage_key, source)
    except (Unavailable, OSError) as error:
        logger.error("%s: Its good copy cannot be written. %s", storage_key, error)
        return False
    return True


def _keep_what_can_be_read(storage_key: StorageKey) -> None:
    """Copy a damaged file aside. One that cannot be read at all must not stand in the way of its repair."""
    try:
        _copy_aside(storage_key)
    except (StoreAway, FileWithheld):
        raise
    except (Unavailable, Unreadable, OSError):
        pass


def _copy_aside(storage_key: StorageKey) -> None:
    """Copy a file to `lost+found/`."""
    # It is read by range, because boto3 may refuse to hand over a whole object whose checksum fails.
    with stores.current().opened(storage_key, whole=False) as source:
        stores.current().put(SET_ASIDE + storage_key, source)


def set_aside(key: StorageKey) -> bool:
    """Move a file to `lost+found/`, and return whether it has left its place. One that cannot be copied stays."""
    try:
        _copy_aside(key)
        stores.current().remove(key)
    except FileLost:
        return True
    except StoreAway:
        raise
    except (Unavailable, Unreadable, OSError) as error:
        logger.error("%s was left where it is. %s", key, error)
        return False
    return True


def _hash_of_path(path: str) -> int:
    return xxh3_64_intdigest(path.encode(errors="replace"))


def unnamed() -> Iterator[StorageKey]:
    """Yield the storage key of each file in our store that no row named when this began.

    The rows' paths are held as sorted hashes, so that a million of them take 8 MB.
    """
    named = np.sort(np.fromiter((_hash_of_path(file.path) for file in all_files()), np.uint64))
    for storage_key in stores.current().keys(OBJECTS):
        digest = np.uint64(_hash_of_path(storage_key.removeprefix(OBJECTS)))
        position = np.searchsorted(named, digest)
        if position == len(named) or named[position] != digest:
            yield storage_key


def database_problems() -> Iterator[str]:
    """Yield a line for each problem in the database: what SQLite's own checks find, and lost or damaged headers."""
    if connection.vendor == "sqlite":
        with connection.cursor() as cursor:
            for (line,) in cursor.execute("PRAGMA integrity_check(20)").fetchall():
                if line != "ok":
                    yield f"The database is damaged: {line}"
            broken_tables = {table for table, *_ in cursor.execute("PRAGMA foreign_key_check").fetchall()}
            for table in sorted(broken_tables):
                yield f"The database is damaged: rows of {table} point to nothing."
    without_header = Instance.objects.filter(header=None).count()
    if without_header:
        yield f"The database is damaged: {without_header:,} instances have no header."
    for header in in_batches(Header.objects.all(), _ROWS_AT_ONCE):
        try:
            zlib.decompress(header.data)
        except zlib.error:
            yield f"The database is damaged: the header of instance {header.pk} cannot be read."
