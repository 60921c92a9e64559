"""Joins a process to the archive that its database holds."""

import secrets
from contextlib import suppress

from django.conf import settings
from django.core.management import CommandError

from forum.access.models import digest_of
from forum.archive import stores
from forum.archive.errors import FileLost, StoreAway
from forum.archive.models import Installation, Instance
from forum.archive.stores import Store
from forum.imaging.dataset import BytesSource

# The key under which a store names its archive, and then itself among the stores that this archive has had.
MARK = "store"


def join(works_without_index: bool, claims_store: bool = False) -> None:
    if not (installation := Installation.objects.first()):
        # In this order, because another host may be storing the first object right now.
        is_lost = any(stores.current().keys(stores.OBJECTS)) and not Instance.objects.exists()
        new = Installation(pk=1, secret=settings.SECRET_KEY, lineage=secrets.token_hex(8), needs_rebuild=is_lost)
        Installation.objects.bulk_create([new], ignore_conflicts=True)
        installation = Installation.objects.get()
    if installation.secret != settings.SECRET_KEY:
        # Every host must sign logins alike.
        stores.Folder(settings.DATA_DIR).put("secret", BytesSource(installation.secret.encode()))
        settings.SECRET_KEY = installation.secret
    if installation.needs_rebuild and not works_without_index:
        raise CommandError(
            "The database is empty, but the archive has files. Check FORUM_DATABASE_URL. If the database is lost, "
            "run `forum restore DIR --keep-files`, or without a backup `forum rebuild`."
        )
    if not installation.needs_rebuild:
        # A host must be able to start while the bucket is away.
        with suppress(StoreAway):
            _check_store(installation, claims_store)


def _check_store(installation: Installation, claims_store: bool) -> None:
    """A host that stored to a folder of its own would acknowledge objects that no other host can read."""
    store = stores.current()
    found = mark_of(store)
    if not installation.store_mark:
        # The same on every host, in case two start at once.
        write_mark(store, mark := found or digest_of(f"{MARK} {installation.secret}"))
        Installation.objects.filter(store_mark="").update(store_mark=mark)
    elif not found and (claims_store or _has_newest_file(store)):
        write_mark(store, installation.store_mark)
    elif found != installation.store_mark:
        raise CommandError(
            f"This database's files are not in {'that bucket' if settings.STORAGE_URL else settings.DATA_DIR}. Check "
            "FORUM_STORAGE_URL and FORUM_DATA_DIR. If the files are lost, run `forum verify --repair --backup DIR`."
        )


def _has_newest_file(store: Store) -> bool:
    path = Instance.objects.exclude(path="").order_by("pk").values_list("path", flat=True).last()
    return path is not None and store.size_of(stores.OBJECTS + path) is not None


def mark_of(store: Store) -> str:
    with suppress(FileLost), store.opened(MARK) as source:
        return source.read(0, source.size).decode(errors="replace")
    return ""


def write_mark(store: Store, mark: str) -> None:
    store.put(MARK, BytesSource(mark.encode()))


def next_mark(mark: str) -> str:
    """For the store that an archive moves to, so that the old one is no longer taken for it."""
    return f"{mark.partition(' ')[0]} {secrets.token_hex(8)}"


def are_of_one_archive(mark: str, other: str) -> bool:
    return mark.partition(" ")[0] == other.partition(" ")[0]
