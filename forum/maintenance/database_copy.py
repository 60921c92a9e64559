"""Copies all rows from one database to another, whichever kinds they are."""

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
from forum.db.upgrade import migrate
from forum.nodes.models import Node

BATCH = 1000


@contextmanager
def opened(where: Path | str) -> Iterator[Database]:
    """A SQLite file or a URL, brought up to this version's tables."""
    config = environment.database(settings.DATA_DIR, "" if isinstance(where, Path) else where)
    with closing(
        ConnectionHandler({DEFAULT_DB_ALIAS: config | ({"NAME": str(where)} if isinstance(where, Path) else {})})[
            DEFAULT_DB_ALIAS
        ]
    ) as database:
        with pool.using(database):
            migrate()
        yield database


def read_only(path: Path) -> sqlite3.Connection:
    """Open a backup's database for plain SQL, which leaves one of an older format as it is."""
    return sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro&immutable=1", uri=True)


def has_data() -> bool:
    return any(model.objects.exists() for model in (Patient, User, Node))


def snapshot(path: Path) -> None:
    """Our database as it is at one moment, as a new SQLite file. Nothing waits for it."""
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
    """In one transaction, in place of what the target's migrations put there."""
    tables = [model for model in apps.get_models(include_auto_created=True) if not model._meta.proxy]
    with pool.using(source), transaction.atomic():
        if source.vendor == "postgresql":
            source.cursor().execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY")
        with pool.using(target), transaction.atomic():
            for model in tables:
                if model._base_manager.exists():
                    target.cursor().execute(f'DELETE FROM "{model._meta.db_table}"')
            for model in tables:
                for rows in _rows(source, model):
                    _insert(target, model, rows)
                if isinstance(model._meta.pk, models.AutoField):
                    reserve_keys(target, model, _last_key(source, model))
    if target.vendor == "postgresql":
        target.cursor().execute("ANALYZE")


def _rows(source: Database, model: type[models.Model]) -> Iterator[list[tuple[Any, ...]]]:
    fields, after = [field.attname for field in model._meta.concrete_fields], models.Q()
    while True:
        with pool.using(source):
            rows = list(model._base_manager.filter(after).order_by("pk").values_list(*fields, "pk")[:BATCH])
        if not rows:
            return
        yield [row[:-1] for row in rows]
        after = models.Q(pk__gt=rows[-1][-1])


def _insert(target: Database, model: type[models.Model], rows: list[tuple[Any, ...]]) -> None:
    fields = model._meta.concrete_fields
    into = f'"{model._meta.db_table}" ({", ".join(target.ops.quote_name(str(field.column)) for field in fields)})'
    ready = [
        [
            value
            if value is None or (type(value) in (str, int) and not isinstance(field, models.JSONField))
            else field.get_db_prep_save(value, target)
            for field, value in zip(fields, row, strict=True)
        ]
        for row in rows
    ]
    with target.cursor() as cursor:
        cursor.executemany(f"INSERT INTO {into} VALUES ({', '.join(['%s'] * len(fields))})", ready)


def highest_key(model: type[models.Model]) -> int:
    return _last_key(connections[DEFAULT_DB_ALIAS], model)


def _last_key(database: Database, model: type[models.Model]) -> int:
    """The highest that was ever given out. The bin, the audit trail and undo all name rows that are gone."""
    with database.cursor() as cursor:
        if database.vendor == "sqlite":
            cursor.execute("SELECT max(seq) FROM sqlite_sequence WHERE name = %s", [model._meta.db_table])
        else:
            cursor.execute("SELECT pg_sequence_last_value(pg_get_serial_sequence(%s, 'id'))", [model._meta.db_table])
        return int(cursor.fetchone()[0] or 0)


def reserve_keys(database: Database, model: type[models.Model], up_to: int) -> None:
    table = model._meta.db_table
    with database.cursor() as cursor:
        if up_to <= _last_key(database, model):
            return
        if database.vendor == "sqlite":
            cursor.execute("DELETE FROM sqlite_sequence WHERE name = %s", [table])
            cursor.execute("INSERT INTO sqlite_sequence VALUES (%s, %s)", [table, up_to])
        else:
            cursor.execute("SELECT setval(pg_get_serial_sequence(%s, 'id'), %s)", [table, up_to])
