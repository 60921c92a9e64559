"""Makes sure that the store is this database's, and that this database is the archive's one live index.

Every command checks when it starts. The doors and the job workers check again as they work, because a database can
be replaced under a running archive, and a bucket can be away at the start.
"""

import logging
import secrets
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import NamedTuple

from django.conf import settings
from django.db import transaction

from forum.archive import prepared_sql
from forum.archive.errors import NotLive, StoreAway
from forum.archive.models import Installation, Instance
from forum.archive.storage import positions, store_marks, stores
from forum.archive.storage.positions import Position
from forum.archive.storage.store_marks import LiveIndex, Marks
from forum.archive.storage.stores import Store
from forum.db import pool
from forum.jobs import queue

logger = logging.getLogger(__name__)

# The home of a database that `forum move` has left.
MOVED_AWAY = "moved away"

BEHIND = (
    "This database is out of date: the archive has images or corrections that it lacks. Check FORUM_DATABASE_URL. "
    "If an older copy was put back, stop the archive and run `forum catchup`."
)
MOVED = (
    "The archive has been moved away from this database. Set FORUM_DATABASE_URL and FORUM_STORAGE_URL to where it "
    "is now. Only if that database is lost, run `forum catchup --take-over`."
)
_EMPTY = (
    "The database is empty, but the archive has files. Check FORUM_DATABASE_URL. If the database is lost, "
    "run `forum restore DIR --keep-files`, or without a backup `forum rebuild`."
)
_UNFINISHED = "The recovery of this database has not finished. Run `forum catchup`."

_is_recovering = False
_last_logged = ""
# The stores that have been found to be ours, by URL. A folder is never away, so the command has seen it at its start.
_verified_urls = {""}


class Index(NamedTuple):
    """What the database says about itself, to be compared with the store's `Marks`."""

    store_mark: str
    live: LiveIndex
    position: Position
    # Why it cannot be used, whatever the store says.
    problem: str


def of_database() -> Index | None:
    """Return what the database says about itself, or None before any command has joined it."""
    state = prepared_sql.state_of_index()
    if not state:
        return None
    mark, home, lineage, needs_rebuild, is_restored, deleted_key, instance_key, journal_number = state
    problem = ""
    if needs_rebuild:
        problem = _UNFINISHED if is_restored else _EMPTY
    elif home == MOVED_AWAY:
        problem = MOVED
    position = Position(lineage, max(deleted_key, instance_key or 0), journal_number or 0)
    return Index(mark, LiveIndex(home, lineage), position, problem)


@contextmanager
def recovering() -> Iterator[None]:
    """Let this process write to an index that it is making the live one."""
    global _is_recovering
    _is_recovering = True
    try:
        yield
    finally:
        _is_recovering = False


def check() -> None:
    """Raise `NotLive` if the index is known not to be the live one. This never waits for a bucket."""
    # The store first, so that whatever it says was committed before we read the database.
    marks = _last_known_marks()
    _require_agreement(of_database(), marks)


def require(claims_store: bool = False) -> None:
    """Ask the store now, and raise `NotLive` or `StoreAway` unless the two belong together.

    With `claims_store`, an empty store is taken for ours, because the caller will fill it.
    """
    index = of_database()
    if not index or _is_recovering:
        return
    if index.problem:
        raise NotLive(index.problem)
    marks = store_marks.read()
    if not index.store_mark or marks.mark != index.store_mark or not marks.live:
        _write_missing_marks(claims_store)
        marks = store_marks.read()
    index = of_database()
    assert index
    problem = _disagreement(index, marks)
    if problem:
        raise NotLive(problem)
    _verified_urls.add(settings.STORAGE_URL)


def require_for_storing() -> str:
    """Return the index's lineage, or raise as `require` does. Once a bucket has been seen, nothing waits for it."""
    if _is_recovering:
        return ""
    if settings.STORAGE_URL not in _verified_urls:
        # Not one of the pool's connections, which must never wait on the network.
        with closing(pool.new_connection()) as connection, pool.using(connection):
            require()
    marks = _last_known_marks()
    with pool.reading():
        index = of_database()
    _require_agreement(index, marks)
    return index.live.lineage if index else ""


def claim(store: Store) -> None:
    """Make this database the store's live index."""
    index = of_database()
    if index:
        positions.reset(store, index.position)
        store_marks.write_live_index(store, index.live)


def wrong_store() -> str:
    """Return the message for a database whose files are in another store than the configured one."""
    return (
        f"This database's files are not in {'that bucket' if settings.STORAGE_URL else settings.DATA_DIR}. Check "
        "FORUM_STORAGE_URL and FORUM_DATA_DIR. Only if the files are lost, run `forum verify --repair --backup DIR`."
    )


def _last_known_marks() -> Marks | None:
    with suppress(StoreAway):
        return store_marks.last_known()
    return None


def _require_agreement(index: Index | None, marks: Marks | None) -> None:
    """Raise `NotLive` if the index is unusable or disagrees with the marks. A lasting problem is logged only once."""
    global _last_logged
    if not index or _is_recovering:
        return
    problem = index.problem
    if not problem and marks:
        problem = _disagreement(index, marks)
    if problem and problem != _last_logged:
        logger.error("%s", problem)
    _last_logged = problem
    if problem:
        raise NotLive(problem)


def _disagreement(index: Index, marks: Marks) -> str:
    """Return why the store's marks show that this is not the live index, or "" if they do not."""
    if not index.store_mark:
        return ""
    # A mark that is merely missing is written again by the next command.
    only_lacks_mark = not marks.mark and marks.live is not None
    if marks.mark != index.store_mark and not only_lacks_mark:
        return wrong_store()
    if not marks.live:
        return ""
    if marks.live.home != index.live.home:
        return MOVED
    if marks.live.lineage != index.live.lineage or _is_behind(index, marks.position):
        return BEHIND
    return ""


def _is_behind(index: Index, store_position: Position | None) -> bool:
    """Return whether the store's position is of the index's lineage, and further on than the index."""
    if not store_position or store_position.lineage != index.live.lineage:
        return False
    return index.position.is_behind(store_position)


def _write_missing_marks(claims_store: bool) -> None:
    """Write the marks that a new store, or one from the first data format, does not have yet.

    Raise `NotLive` if the store is another database's, or is ahead of this one.
    """
    store = stores.current()
    with transaction.atomic():
        # Of two hosts that start at once with different stores, only one may be the first.
        installation = Installation.objects.select_for_update().get()
        existing_mark = store_marks.read_mark(store)
        if not installation.store_mark:
            installation.store_mark = existing_mark or secrets.token_hex(32)
            installation.save(update_fields=["store_mark"])
            store_marks.write_mark(store, installation.store_mark)
            if not existing_mark:
                claim(store)
        elif not existing_mark and (claims_store or _has_newest_file(store)):
            store_marks.write_mark(store, installation.store_mark)
        elif existing_mark != installation.store_mark:
            raise NotLive(wrong_store())
        if not store_marks.read_live_index(store):
            if _is_behind_position_or_journal(store):
                raise NotLive(BEHIND)
            claim(store)


def _has_newest_file(store: Store) -> bool:
    """Return whether the store holds the newest file that the database names."""
    path = Instance.objects.exclude(path="").order_by("pk").values_list("path", flat=True).last()
    return path is not None and stores.holds(store, stores.OBJECTS + path)


def _is_behind_position_or_journal(store: Store) -> bool:
    """Return whether the store has got further than the database. This is for a store that names no live index."""
    store_position = positions.read(store)
    stems = (storage_key.rpartition("/")[2].partition(".")[0] for storage_key in store.keys("journal/"))
    newest_entry = max((int(stem) for stem in stems if stem.isdecimal()), default=0)
    index = of_database()
    assert index
    return _is_behind(index, store_position) or newest_entry > index.position.journal_number


def _allows_jobs() -> bool:
    """Return whether background jobs may run, which they may not on an index that is not the live one."""
    try:
        check()
    except NotLive:
        return False
    return True


queue.preconditions.append(_allows_jobs)
