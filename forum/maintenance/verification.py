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
from forum.archive.storage.stores import OBJECTS, Store
from forum.db.batches import in_batches
from forum.imaging.dataset import Source
from forum.imaging.errors import Unreadable
from forum.maintenance.models import Damage

logger = logging.getLogger(__name__)

MODELS = (Instance, Binned, FormerFile)
SET_ASIDE = "lost+found/"
FROM_VNA = "the VNA"


def with_files(model: type[Instance | Binned | FormerFile]) -> QuerySet[Instance | Binned | FormerFile]:
    return model.objects.exclude(path="").only("path", "size", "checksum")


def all_files() -> Iterator[StoredFile]:
    return chain.from_iterable(in_batches(with_files(model), 1000) for model in MODELS)


def count_files() -> int:
    return sum(with_files(model).count() for model in MODELS)


def is_named(path: str, key: int | None = None) -> bool:
    """Whether a row names this file now. An instance's `key` makes it quick."""
    return bool(key and Instance.objects.filter(pk=key, path=path).exists()) or any(
        model.objects.filter(path=path).exists() for model in MODELS
    )


def named_among(paths: dict[int, str]) -> set[str]:
    """Return those of these files that a row still names. Each is given with its instance's key."""
    rows = (
        Instance.objects.filter(pk__in=paths),
        Binned.objects.filter(instance_key__in=paths),
        FormerFile.objects.filter(instance__in=paths),
    )
    return {path for found in rows for path in found.values_list("path", flat=True)} & set(paths.values())


def problem_of(file: StoredFile, quick: bool = False) -> str:
    """Return why the file cannot be read, or nothing if it is whole or has been given up meanwhile.

    The problem is recorded as damage, unless the file is only withheld. Raises `StoreAway`.
    """
    try:
        with files.open_unchecked(file) if quick else files.open_intact(file, from_disk=True):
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
    for damage in Damage.objects.all():
        file = next((found for model in MODELS if (found := with_files(model).filter(path=damage.path).first())), None)
        if not file or not problem_of(file):
            damage.delete()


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
    """Put a good copy in the file's place, and return where it came from, or nothing if that was not possible.

    The damaged bytes are kept aside. A file that is only withheld is left as it is.
    """
    if is_withheld(file):
        return ""
    key = OBJECTS + file.path
    with suppress(Unavailable), stores.current().opened(SET_ASIDE + key) as source:
        if files.checksum_of(source) == file.checksum and _put_back(key, source):
            return SET_ASIDE.rstrip("/")
    if backup:
        with suppress(Unavailable), files.open_intact(file, store=backup) as source:
            _keep_what_can_be_read(key)
            if _put_back(key, source):
                return "the backup"
    for fetch in nearline.fetchers if isinstance(file, Instance) else ():
        with suppress(Unavailable):
            fetch(Instance.objects.get(pk=file.pk))
            # The archive keeps the damaged one as a former file, which would count as damage for ever.
            if FormerFile.objects.filter(instance=file.pk, path=file.path).delete()[0]:
                set_aside(key)
            return FROM_VNA
    return ""


def _put_back(key: str, source: Source) -> bool:
    try:
        stores.current().put(key, source)
    except (Unavailable, OSError) as error:
        logger.error("%s: Its good copy cannot be written. %s", key, error)
        return False
    return True


def _keep_what_can_be_read(key: str) -> None:
    """Copy a damaged file aside. One that cannot be read at all must not stand in the way of its repair."""
    try:
        _copy_aside(key)
    except (StoreAway, FileWithheld):
        raise
    except (Unavailable, Unreadable, OSError):
        pass


def _copy_aside(key: str) -> None:
    # By range, because boto3 may refuse to hand over a whole object whose checksum fails.
    with stores.current().opened(key, whole=False) as source:
        stores.current().put(SET_ASIDE + key, source)


def set_aside(key: str) -> bool:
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


def _digest(path: str) -> int:
    return xxh3_64_intdigest(path.encode(errors="replace"))


def unnamed() -> Iterator[str]:
    """The keys of files that no row named when this began. A million paths are held as hashes, in 8 MB."""
    named = np.sort(np.fromiter((_digest(file.path) for file in all_files()), np.uint64))
    for key in stores.current().keys(OBJECTS):
        digest = np.uint64(_digest(key.removeprefix(OBJECTS)))
        if (place := np.searchsorted(named, digest)) == len(named) or named[place] != digest:
            yield key


def database_problems() -> Iterator[str]:
    if connection.vendor == "sqlite":
        with connection.cursor() as cursor:
            found = [line for (line,) in cursor.execute("PRAGMA integrity_check(20)").fetchall() if line != "ok"]
            yield from (f"The database is damaged: {line}" for line in found)
            broken = {row[0] for row in cursor.execute("PRAGMA foreign_key_check").fetchall()}
            yield from (f"The database is damaged: rows of {table} point to nothing." for table in sorted(broken))
    if count := Instance.objects.filter(header=None).count():
        yield f"The database is damaged: {count:,} instances have no header."
    for header in in_batches(Header.objects.all(), 1000):
        try:
            zlib.decompress(header.data)
        except zlib.error:
            yield f"The database is damaged: the header of instance {header.pk} cannot be read."
