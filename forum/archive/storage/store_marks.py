"""The small files in which a store says whose it is, and which index is the live one."""

import json
import os
import threading
import time
from contextlib import suppress
from typing import NamedTuple

from django.conf import settings

from forum.archive.errors import FileLost, StoreAway, Unavailable
from forum.archive.storage import positions, stores
from forum.archive.storage.positions import Position
from forum.archive.storage.stores import Store
from forum.imaging.dataset import BytesSource

# The file that identifies the store. It holds the archive's ID and, after a move, a space and the new store's own ID.
MARK = "store"
LIVE_INDEX = "live-index"
# How long a bucket's marks are cached before they are read again.
BUCKET_SECONDS = 10


class LiveIndex(NamedTuple):
    """The values of `Installation` that only the live index has."""

    home: str
    lineage: str


class Marks(NamedTuple):
    """The contents of a store's three small files: `store`, `live-index` and `position`."""

    mark: str
    live: LiveIndex | None
    position: Position | None


# Both are looked up by the bucket's URL.
_cached_marks: dict[str, Marks] = {}
_next_refresh_at: dict[str, float] = {}
os.register_at_fork(after_in_child=_next_refresh_at.clear)


def read_mark(store: Store) -> str:
    """Return the text that identifies a store, or "" if it has none. Raise `StoreAway` if it cannot be read."""
    try:
        with store.opened(MARK) as source:
            return source.read(0, source.size).decode(errors="replace")
    except FileLost:
        return ""
    except StoreAway:
        raise
    except Unavailable as error:
        raise StoreAway(f"The store's file `{MARK}` cannot be read. {error}") from None


def write_mark(store: Store, mark: str) -> None:
    store.put(MARK, BytesSource(mark.encode()))


def read_live_index(store: Store) -> LiveIndex | None:
    """Return which index the store names as the live one.

    Return None if the file is damaged or missing, as in a store from the first data format.
    """
    try:
        with store.opened(LIVE_INDEX) as source:
            values = json.loads(source.read(0, source.size))
            return LiveIndex(values["home"], values["lineage"])
    except StoreAway:
        raise
    except (Unavailable, ValueError, KeyError, TypeError):
        return None


def write_live_index(store: Store, live: LiveIndex) -> None:
    """Name the live index in the store, and forget the cached marks."""
    store.put(LIVE_INDEX, BytesSource(json.dumps(live._asdict()).encode()))
    _cached_marks.clear()


def read() -> Marks:
    """Read the current store's marks, without using the cache. Raises `StoreAway`."""
    return _read_and_cache(settings.STORAGE_URL)


def last_known() -> Marks | None:
    """Return the current store's marks without waiting for a bucket.

    A folder is read at once. A bucket's marks come from the cache, which a thread refreshes, and are None at first.
    """
    url = settings.STORAGE_URL
    if not url:
        return read()
    if time.monotonic() >= _next_refresh_at.get(url, 0):
        # No other thread starts until this one has set the next time.
        _next_refresh_at[url] = float("inf")
        threading.Thread(target=_refresh, args=[url], name="marks", daemon=True).start()
    return _cached_marks.get(url)


def _read_and_cache(url: str) -> Marks:
    store = stores.at(url)
    marks = Marks(read_mark(store), read_live_index(store), positions.read(store))
    if url:
        _cached_marks[url] = marks
    return marks


def _refresh(url: str) -> None:
    """Read a bucket's marks into the cache, unless it is away, and set when to do so again."""
    try:
        with suppress(StoreAway):
            _read_and_cache(url)
    finally:
        _next_refresh_at[url] = time.monotonic() + BUCKET_SECONDS
