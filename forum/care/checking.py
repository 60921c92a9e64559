"""Checks the files against the index, and the database against itself."""

import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

import numpy as np
from django.db import connection
from django.db.models import QuerySet
from xxhash import xxh3_64_intdigest

from forum.archive import files, nearline, stores
from forum.archive.errors import FileLost, StoreAway, Unavailable
from forum.archive.models import Binned, FormerFile, Header, Instance, StoredFile
from forum.archive.stores import OBJECTS, Store
from forum.batches import in_batches
from forum.care.models import Damage
from forum.imaging.errors import Unreadable

MODELS = (Instance, Binned, FormerFile)
SET_ASIDE = "lost+found/"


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


def problem_of(file: StoredFile, quick: bool = False) -> str:
    """Empty if it is whole, or has been given up meanwhile. Raises `StoreAway`."""
    try:
        with files.open_unchecked(file) if quick else files.open_intact(file, from_disk=True):
            return ""
    except StoreAway:
        raise
    except Unavailable as error:
        if not is_named(file.path, file.pk):
            return ""
        Damage.objects.get_or_create(path=file.path, defaults={"problem": str(error)})
        return str(error)


def forget_mended() -> None:
    for damage in Damage.objects.all():
        file = next((found for model in MODELS if (found := with_files(model).filter(path=damage.path).first())), None)
        if not file or not problem_of(file):
            damage.delete()


def repair(file: StoredFile, backup: Store | None) -> str:
    """Gives where a good copy came from, if one did. The damaged file is kept."""
    with suppress(Unavailable), stores.current().opened(SET_ASIDE + OBJECTS + file.path) as source:
        if files.checksum_of(source) == file.checksum:
            stores.current().put(OBJECTS + file.path, source)
            return SET_ASIDE.rstrip("/")
    if backup:
        with suppress(Unavailable), files.open_intact(file, store=backup) as source:
            with suppress(Unavailable, Unreadable, OSError):
                _copy_aside(OBJECTS + file.path)
            stores.current().put(OBJECTS + file.path, source)
            return "the backup"
    for fetch in nearline.fetchers if isinstance(file, Instance) else ():
        with suppress(Unavailable):
            fetch(Instance.objects.get(pk=file.pk))
            # The archive keeps the damaged one as a former file, which would count as damage for ever.
            if FormerFile.objects.filter(instance=file.pk, path=file.path).delete()[0]:
                set_aside(OBJECTS + file.path)
            return "the VNA"
    return ""


def _copy_aside(key: str) -> None:
    with stores.current().opened(key) as source:
        stores.current().put(SET_ASIDE + key, source)


def set_aside(key: str) -> None:
    with suppress(FileLost):
        _copy_aside(key)
        stores.current().remove(key)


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
