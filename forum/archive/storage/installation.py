"""Joins a process to the archive that its database holds."""

import secrets
from contextlib import suppress

from django.conf import settings
from django.core.management import CommandError

from forum.archive.errors import NotLive, StoreAway
from forum.archive.models import Installation, Instance
from forum.archive.storage import live_index, positions, store_marks, stores
from forum.archive.storage.stores import Store
from forum.imaging.dataset import BytesSource

MARK = store_marks.MARK
# A file in the data folder of a host whose archive is in a bucket.
USES_BUCKET = "uses-bucket"


def join(works_without_index: bool, claims_store: bool = False) -> None:
    """Raise `CommandError` unless this is the live index, or the command is one that recovers an index."""
    if not (installation := Installation.objects.first()):
        Installation.objects.bulk_create([_new_installation()], ignore_conflicts=True)
        installation = Installation.objects.get()
    if installation.secret != settings.SECRET_KEY:
        # Every host must sign logins alike.
        stores.Folder(settings.DATA_DIR).put("secret", BytesSource(installation.secret.encode()))
        settings.SECRET_KEY = installation.secret
    if works_without_index:
        return
    _check_for_missing_variables(installation)
    try:
        # A host must be able to start while the bucket is away. It stores nothing until it has seen the mark.
        with suppress(StoreAway):
            live_index.require(claims_store)
    except NotLive as error:
        raise CommandError(str(error)) from None


def _check_for_missing_variables(installation: Installation) -> None:
    """Without its two URLs, a host's data folder would look like a new archive, and take objects."""
    note = settings.DATA_DIR / USES_BUCKET
    if settings.STORAGE_URL:
        if not note.exists():
            note.touch(0o600)
    elif not installation.store_mark and note.exists():
        raise CommandError(
            "This data folder belongs to an archive in a bucket. Set FORUM_DATABASE_URL and FORUM_STORAGE_URL. "
            "For a new archive, set FORUM_DATA_DIR to another folder."
        )


def _new_installation() -> Installation:
    marks, store = store_marks.read(), stores.current()
    # An archive may have no files here, because all are on a VNA. Then it has a journal.
    is_used = any(store.keys(stores.OBJECTS)) or bool(marks.mark and marks.live and any(store.keys("journal/")))
    is_used = is_used or bool(marks.mark and marks.position and marks.position.instance_key)
    # In this order, because another host may be storing the first object right now.
    is_lost = is_used and not Instance.objects.exists()
    new = Installation(pk=1, secret=settings.SECRET_KEY, lineage=secrets.token_hex(8), needs_rebuild=is_lost)
    if marks.mark and marks.live and not is_used:
        # Someone has tried a command before choosing a database. The store belongs to the first that stores in it.
        new.home, new.lineage = marks.live
    return new


def require_objects_folder() -> None:
    """Refuse an empty mount point, where new objects would vanish once the volume is back."""
    folder = settings.DATA_DIR / stores.OBJECTS
    if settings.STORAGE_URL or any(folder.glob("[0-9][0-9][0-9][0-9]")):
        return
    if Instance.objects.exclude(path="").exists():
        raise CommandError(
            f"{folder} is empty, although the index names files there. If it is a volume of its own, mount it. "
            "If the files are lost, run `forum verify --repair --backup DIR`."
        )


def require_newest_file(only_notes: bool = False) -> None:
    """Refuse an older copy of the data folder. A file that is merely lost has moved the position.

    If only the position lags, bring it up, so that an older copy of the database shows as behind.
    """
    index = live_index.of_database()
    known = None if settings.STORAGE_URL else positions.read(stores.current())
    if not index or not known or known.lineage != index.live.lineage:
        return
    unseen = Instance.objects.filter(pk__gt=known.instance_key).exclude(path="").order_by("pk")
    if not (newest := unseen.only("path").last()):
        return
    if stores.holds(stores.current(), stores.OBJECTS + newest.path):
        positions.advance(positions.Position(known.lineage, instance_key=newest.pk))
    # The row is read again, because its file may have been given up meanwhile.
    elif not only_notes and unseen.filter(path=newest.path).exists():
        raise CommandError(
            f"{settings.DATA_DIR} is an older copy: it lacks the newest objects. Check FORUM_DATA_DIR. "
            "If those objects are lost, run `forum verify --repair`, with `--backup DIR` if you have one."
        )


def mark_of(store: Store) -> str:
    return store_marks.read_mark(store)


def write_mark(store: Store, mark: str) -> None:
    store_marks.write_mark(store, mark)


def next_mark(mark: str) -> str:
    """For the store that an archive moves to, so that the old one is no longer taken for it."""
    return f"{mark.partition(' ')[0]} {secrets.token_hex(8)}"


def are_of_one_archive(mark: str, other: str) -> bool:
    return mark.partition(" ")[0] == other.partition(" ")[0]
