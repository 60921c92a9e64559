"""Looks at the archive's files from outside, and swaps its database as an administrator would."""

import io
import sqlite3
from contextlib import closing
from typing import NamedTuple

from django.conf import settings
from django.db import DEFAULT_DB_ALIAS, connection, connections
from pydicom import dcmread

from forum.db import writer
from forum.maintenance import database_copy
from tests.durability.truth import Content, content_of
from tests.support.emptying import empty_postgresql

_FOLDERS = ("objects", "journal", "lost+found")
_MARKS = ("store", "live-index", "position")


class LocalFile(NamedTuple):
    """What the simulation knows about a file in `objects/`."""

    # What it held when it was written.
    content: Content
    is_whole: bool


def _files_in(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def store_files():
    """Return the paths of the store's marks, objects, journal, and files that were set aside."""
    marks = [settings.DATA_DIR / name for name in _MARKS if (settings.DATA_DIR / name).exists()]
    return marks + [path for name in _FOLDERS for path in _files_in(settings.DATA_DIR / name)]


def fingerprint(backup):
    """Return a hash of each file of the store, the journal and the backup."""
    return {path: hash(path.read_bytes()) for path in store_files() + _files_in(backup)}


def is_set_aside(path):
    """Return whether the file that was at this path has been moved to `lost+found`."""
    return (settings.DATA_DIR / "lost+found" / path.relative_to(settings.DATA_DIR)).exists()


def lose_the_store():
    for path in store_files():
        path.unlink()


class ObjectFolder:
    """A reader of `objects/` that remembers each file as first seen, so it can tell what a damaged one was."""

    def __init__(self):
        self._first_seen = {}

    def read(self):
        """Return a `LocalFile` for each file that is there now, by its path."""
        found = {}
        for path in _files_in(settings.DATA_DIR / "objects"):
            data = path.read_bytes()
            if path not in self._first_seen:
                self._first_seen[path] = (data, content_of(dcmread(io.BytesIO(data))))
            written, content = self._first_seen[path]
            found[path] = LocalFile(content, data == written)
        return found


def put_in_place(path):
    """Make the database an exact copy of this SQLite file. It is quicker than `indexes.put_back`, which flushes."""
    writer.finish()
    if connection.vendor == "sqlite":
        connection.ensure_connection()
        with closing(sqlite3.connect(path)) as source:
            source.backup(connection.connection)
        return
    empty_postgresql()
    # A dump also brings back its own sequences, so that keys are given out a second time.
    connection.cursor().execute("SELECT setval(oid, 1, false) FROM pg_class WHERE relkind = 'S'")
    with database_copy.opened(path) as source:
        database_copy.copy(source, connections[DEFAULT_DB_ALIAS])
