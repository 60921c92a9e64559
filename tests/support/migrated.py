"""Makes databases with this version's tables and no archive in them. Copying one is far quicker than migrating.

Django's own `migrate` makes them. It creates no Installation row, so each copy becomes an archive with its own secret.
"""

import fcntl
import shutil
import sqlite3
from contextlib import closing, contextmanager
from functools import cached_property
from pathlib import Path

from forum.maintenance import database_copy
from tests.support.processes import Archive
from tests.support.servers import scratch_database


class SqliteTemplate:
    """A migrated SQLite file in a folder that all workers share. The first worker to need it makes it."""

    def __init__(self, folder):
        self._folder = folder

    def copy_to(self, target):
        shutil.copyfile(self._path, target)

    @cached_property
    def _path(self):
        self._folder.mkdir(exist_ok=True)
        path = self._folder / "template.sqlite3"
        with (self._folder / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not path.exists():
                archive = Archive(self._folder)
                archive.forum("migrate", "--skip-checks")
                with closing(sqlite3.connect(archive.data / "index.sqlite3")) as database:
                    database.execute("VACUUM INTO ?", [str(path)])
        return path


@contextmanager
def postgresql_template(folder):
    """Yield the URL of a migrated database on the test run's PostgreSQL server, or an empty string on SQLite."""
    with scratch_database() as url:
        if url:
            Archive(folder, url).forum("migrate", "--skip-checks")
        yield url


def start_backups_from(template, monkeypatch):
    """Make backups in this process start from the template, so that they need not migrate a new file.

    A backup from PostgreSQL otherwise begins by migrating a new SQLite file. Those that the `forum` command makes still
    do.
    """
    opened = database_copy.opened

    def opened_with_tables(where):
        if isinstance(where, Path) and where.exists() and where.stat().st_size == 0:
            template.copy_to(where)
        return opened(where)

    monkeypatch.setattr(database_copy, "opened", opened_with_tables)
