"""Checks, when a command starts, that its database, its data folder and its store belong to one archive."""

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
    """Join this process to the archive: create its `Installation` row if there is none, and adopt its secret key.

    Then raise `CommandError` unless the database is the live index. A command that recovers an index skips that check
    with `works_without_index`. `claims_store` is as in `live_index.require`.
    """
    installation = Installation.objects.first()
    if not installation:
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
    """Note in the data folder that the archive uses a bucket, or raise `CommandError` if it did and the URLs are unset.

    Without its two URLs, a host's data folder would look like a new archive, and take objects.
    """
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
    """Return an unsaved row for a new database, which needs a rebuild if the store has already been used."""
    marks = store_marks.read()
    is_used = _has_been_used(stores.current(), marks)
    # The store is read before the database, because another host may be storing the first object right now.
    is_lost = is_used and not Instance.objects.exists()
    new = Installation(pk=1, secret=settings.SECRET_KEY, lineage=secrets.token_hex(8), needs_rebuild=is_lost)
    if marks.mark and marks.live and not is_used:
        # Someone has tried a command before choosing a database. The store belongs to the first that stores in it.
        new.home = marks.live.home
        new.lineage = marks.live.lineage
    return new


def _has_been_used(store: Store, marks: store_marks.Marks) -> bool:
    """Return whether an archive has stored anything here, judging by the files, the journal and the position."""
    if any(store.keys(stores.OBJECTS)):
        return True
    if not marks.mark:
        return False
    # An archive may have no files here, because all are on a VNA. Then it has a journal.
    if marks.live and any(store.keys("journal/")):
        return True
    return bool(marks.position and marks.position.instance_key)


def require_objects_folder() -> None:
    """Raise `CommandError` if `objects/` is empty although the index names files there.

    It may be a bare mount point, where new objects would vanish once the volume is back.
    """
    folder = settings.DATA_DIR / stores.OBJECTS
    if settings.STORAGE_URL or any(folder.glob("[0-9][0-9][0-9][0-9]")):
        return
    if Instance.objects.exclude(path="").exists():
        raise CommandError(
            f"{folder} is empty, although the index names files there. If it is a volume of its own, mount it. "
            "If the files are lost, run `forum verify --repair --backup DIR`."
        )


def require_newest_file(only_notes: bool = False) -> None:
    """Raise `CommandError` if the data folder is an older copy, which lacks the newest instance's file and position.

    A file that is merely lost has moved the position, and so passes. If only the position lags, advance it, so that an
    older copy of the database shows as behind. With `only_notes`, do just that and never raise `CommandError`.
    """
    index = live_index.of_database()
    position = None if settings.STORAGE_URL else positions.read(stores.current())
    if not index or not position or position.lineage != index.live.lineage:
        return
    beyond_position = Instance.objects.filter(pk__gt=position.instance_key).exclude(path="").order_by("pk")
    newest = beyond_position.only("path").last()
    if not newest:
        return
    if stores.holds(stores.current(), stores.OBJECTS + newest.path):
        positions.advance(positions.Position(position.lineage, instance_key=newest.pk))
    # The row is read again, because its file may have been given up meanwhile.
    elif not only_notes and beyond_position.filter(path=newest.path).exists():
        raise CommandError(
            f"{settings.DATA_DIR} is an older copy: it lacks the newest objects. Check FORUM_DATA_DIR. "
            "If those objects are lost, run `forum verify --repair`, with `--backup DIR` if you have one."
        )


def mark_of(store: Store) -> str:
    """Return the text that identifies a store, or "" if it has none."""
    return store_marks.read_mark(store)


def write_mark(store: Store, mark: str) -> None:
    store_marks.write_mark(store, mark)


def next_mark(mark: str) -> str:
    """Return a mark for the store that an archive moves to, so that the old store is not mistaken for it."""
    return f"{_archive_id(mark)} {secrets.token_hex(8)}"


def are_of_one_archive(mark: str, other: str) -> bool:
    """Return whether two marks belong to stores of the same archive, before or after a move."""
    return _archive_id(mark) == _archive_id(other)


def _archive_id(mark: str) -> str:
    return mark.partition(" ")[0]
