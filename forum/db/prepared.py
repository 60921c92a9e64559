"""Ready-made SQL for the statements that every stored object needs.

The ORM takes about 0.4 ms to build each query, which is more than SQLite takes to run all of an object's.
Nothing is prepared on the server, so the statements also work through a connection pooler.
"""

from collections.abc import Mapping
from datetime import UTC, datetime
from functools import cache, lru_cache
from typing import Any, Generic, TypeVar

from django.db import DEFAULT_DB_ALIAS, models
from django.db.backends.base.base import BaseDatabaseWrapper

from forum.db import pool

M = TypeVar("M", bound=models.Model)


def _quoted(name: str | None) -> str:
    return f'"{name}"'


class Select(Generic[M]):
    """For models whose columns need no converting from the database."""

    def __init__(self, model: type[M], where: str) -> None:
        self._model = model
        columns = ", ".join(_quoted(field.column) for field in model._meta.concrete_fields)
        self._sql = f"SELECT {columns} FROM {_quoted(model._meta.db_table)} WHERE {where}"

    def __call__(self, *parameters: Any) -> list[M]:
        found = [self._model.from_db(DEFAULT_DB_ALIAS, (), row) for row in rows(self._sql, *parameters)]
        return sorted(found, key=lambda row: row.pk)


def rows(sql: str, *parameters: Any) -> list[tuple[Any, ...]]:
    database = pool.current()
    cursor = _execute(database, sql if database.vendor == "postgresql" else _for_sqlite(sql), parameters)
    with database.wrap_database_errors:
        return list(cursor.fetchall()) if cursor.description else []


def now() -> Any:
    """The time, as the database takes it."""
    moment = datetime.now(UTC)
    return moment if pool.current().vendor == "postgresql" else str(moment.replace(tzinfo=None))


def insert(model: type[models.Model], fields: Mapping[str, Any]) -> int:
    """Gives the new row's key. No defaults apply, and values must be as the database takes them."""
    postgresql = (database := pool.current()).vendor == "postgresql"
    cursor = _execute(database, _insert_sql(model, tuple(fields), postgresql), tuple(fields.values()))
    return int(cursor.fetchone()[0] if postgresql else cursor.lastrowid)


def _execute(database: BaseDatabaseWrapper, statement: str, parameters: tuple[Any, ...]) -> Any:
    """On the driver's own connection: Django's cursor costs as much again as the statement."""
    if database.connection is None:
        database.ensure_connection()
    with database.wrap_database_errors:
        return database.connection.execute(statement, parameters)


@lru_cache(maxsize=256)
def _for_sqlite(sql: str) -> str:
    return sql.replace("%s", "?")


@cache
def _insert_sql(model: type[models.Model], columns: tuple[str, ...], postgresql: bool) -> str:
    names, marks = ", ".join(map(_quoted, columns)), ", ".join(["%s" if postgresql else "?"] * len(columns))
    sql = f"INSERT INTO {_quoted(model._meta.db_table)} ({names}) VALUES ({marks})"
    return f"{sql} RETURNING {_quoted(model._meta.pk.column)}" if postgresql else sql
