"""Copies all rows from one database to another, each of which may be SQLite or PostgreSQL."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from django.apps import apps
from django.conf import settings
from django.db import DEFAULT_DB_ALIAS, connections, models, transaction
from django.db.backends.base.base import BaseDatabaseWrapper as Database
from django.db.utils import ConnectionHandler

from forum import environment
from forum.access.models import User
from forum.archive.models import Patient
from forum.db import pool
from forum.db.keys import PrimaryKey
from forum.db.upgrade import migrate
from forum.nodes.models import Node

BATCH = 1000


@contextmanager
def opened(where: Path | str) -> Iterator[Database]:
    """Connect to a SQLite file or to a database URL, migrate it to this version's tables, and yield the connection."""
    if isinstance(where, Path):
        config = environment.database(settings.DATA_DIR, "") | {"NAME": str(where)}
    else:
        config = environment.database(settings.DATA_DIR, where)
    handler = ConnectionHandler({DEFAULT_DB_ALIAS: config})
    with closing(handler[DEFAULT_DB_ALIAS]) as database:
        with pool.using(database):
            migrate()
        yield database


def read_only(path: Path) -> sqlite3.Connection:
    """Open a backup's database for plain SQL, which leaves one of an older format as it is."""
    return sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro&immutable=1", uri=True)


def has_data() -> bool:
    """Return whether the database in use has any patient, user or node."""
    return any(model.objects.exists() for model in (Patient, User, Node))


def snapshot(path: Path) -> None:
    """Write our database, as it is at one moment, to a new SQLite file. The archive need not wait meanwhile."""
    ours = connections[DEFAULT_DB_ALIAS]
    path.touch(0o600)
    if ours.vendor == "sqlite":
        ours.ensure_connection()
        with closing(sqlite3.connect(path)) as target:
            ours.connection.backup(target)
    else:
        with opened(path) as target:
            copy(ours, target)


def copy(source: Database, target: Database) -> None:
    """Replace all rows of `target` with those of `source`, in one transaction.

    That also removes the rows that the target's migrations put there.
    """
    tables = [model for model in apps.get_models(include_auto_created=True) if not model._meta.proxy]
    with pool.using(source), transaction.atomic():
        if source.vendor == "postgresql":
            source.cursor().execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY")
        with pool.using(target), transaction.atomic():
            for model in tables:
                if model._base_manager.exists():
                    target.cursor().execute(f'DELETE FROM "{model._meta.db_table}"')
            for model in tables:
                for rows in _batches_of_rows(source, model):
                    _insert(target, model, rows)
                if isinstance(model._meta.pk, models.AutoField):
                    reserve_keys(target, model, _highest_key_in(source, model))
    if target.vendor == "postgresql":
        target.cursor().execute("ANALYZE")


def _batches_of_rows(source: Database, model: type[models.Model]) -> Iterator[list[tuple[Any, ...]]]:
    """Yield all rows of a model in batches, by primary key. Each row is a tuple of its columns' values."""
    fields = [field.attname for field in model._meta.concrete_fields]
    after = models.Q()
    while True:
        with pool.using(source):
            rows = list(model._base_manager.filter(after).order_by("pk").values_list(*fields, "pk")[:BATCH])
        if not rows:
            return
        # The extra "pk" at the end of each row only says where the next batch starts.
        yield [row[:-1] for row in rows]
        last_pk = rows[-1][-1]
        after = models.Q(pk__gt=last_pk)


def _insert(target: Database, model: type[models.Model], rows: list[tuple[Any, ...]]) -> None:
    """Insert rows into a model's table with plain SQL, converting each value for the target database."""
    fields = model._meta.concrete_fields
    columns = ", ".join(target.ops.quote_name(str(field.column)) for field in fields)
    placeholders = ", ".join(["%s"] * len(fields))
    converted_rows = []
    for row in rows:
        converted = []
        for field, value in zip(fields, row, strict=True):
            # Most values need no conversion, and are spared the call.
            if value is None or (type(value) in (str, int) and not isinstance(field, models.JSONField)):
                converted.append(value)
            else:
                converted.append(field.get_db_prep_save(value, target))
        converted_rows.append(converted)
    with target.cursor() as cursor:
        cursor.executemany(f'INSERT INTO "{model._meta.db_table}" ({columns}) VALUES ({placeholders})', converted_rows)


def highest_key(model: type[models.Model]) -> PrimaryKey:
    """Return the highest primary key that our database has ever given out for a model, or 0."""
    return _highest_key_in(connections[DEFAULT_DB_ALIAS], model)


def _highest_key_in(database: Database, model: type[models.Model]) -> PrimaryKey:
    """Return the highest primary key that a database has ever given out for a model, or 0.

    Deleted rows count, because the bin, the audit trail and undo all name rows that are gone.
    """
    with database.cursor() as cursor:
        if database.vendor == "sqlite":
            cursor.execute("SELECT max(seq) FROM sqlite_sequence WHERE name = %s", [model._meta.db_table])
        else:
            cursor.execute("SELECT pg_sequence_last_value(pg_get_serial_sequence(%s, 'id'))", [model._meta.db_table])
        return int(cursor.fetchone()[0] or 0)


def reserve_keys(database: Database, model: type[models.Model], up_to: PrimaryKey) -> None:
    """Advance a model's sequence if need be, so that new rows get primary keys above `up_to`."""
    table = model._meta.db_table
    with database.cursor() as cursor:
        if up_to <= _highest_key_in(database, model):
            return
        if database.vendor == "sqlite":
            cursor.execute("DELETE FROM sqlite_sequence WHERE name = %s", [table])
            cursor.execute("INSERT INTO sqlite_sequence VALUES (%s, %s)", [table, up_to])
        else:
            cursor.execute("SELECT setval(pg_get_serial_sequence(%s, 'id'), %s)", [table, up_to])
