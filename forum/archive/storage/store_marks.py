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

# Names the archive, and then this store among those that the archive has had.
MARK = "store"
LIVE_INDEX = "live-index"
# How long what a bucket has said is believed.
BUCKET_SECONDS = 10


class LiveIndex(NamedTuple):
    """The values of `Installation` that only the live index has."""

    home: str
    lineage: str


class Marks(NamedTuple):
    mark: str
    live: LiveIndex | None
    position: Position | None


def read_mark(store: Store) -> str:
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
    """Return None if the file is missing or damaged, or the store is from the first data format."""
    try:
        with store.opened(LIVE_INDEX) as source:
            values = json.loads(source.read(0, source.size))
            return LiveIndex(values["home"], values["lineage"])
    except StoreAway:
        raise
    except (Unavailable, ValueError, KeyError, TypeError):
        return None


def write_live_index(store: Store, live: LiveIndex) -> None:
    store.put(LIVE_INDEX, BytesSource(json.dumps(live._asdict()).encode()))
    _of_buckets.clear()


def read() -> Marks:
    """Ask the store now. Raises `StoreAway`."""
    return _read(settings.STORAGE_URL)


def last_known() -> Marks | None:
    """Never wait for a bucket: return what it said last, and ask it again in the background."""
    url = settings.STORAGE_URL
    if not url:
        return read()
    if time.monotonic() >= _next_asked_at.get(url, 0):
        _next_asked_at[url] = float("inf")
        threading.Thread(target=_refresh, args=[url], name="marks", daemon=True).start()
    return _of_buckets.get(url)


# Both by the bucket's URL.
_of_buckets: dict[str, Marks] = {}
_next_asked_at: dict[str, float] = {}
os.register_at_fork(after_in_child=_next_asked_at.clear)


def _read(url: str) -> Marks:
    store = stores.at(url)
    marks = Marks(read_mark(store), read_live_index(store), positions.read(store))
    if url:
        _of_buckets[url] = marks
    return marks


def _refresh(url: str) -> None:
    try:
        with suppress(StoreAway):
            _read(url)
    finally:
        _next_asked_at[url] = time.monotonic() + BUCKET_SECONDS
