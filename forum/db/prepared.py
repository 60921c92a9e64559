"""Runs ready-made SQL, for the few statements that every stored object or HL7 message needs.

The ORM takes longer to build a query than SQLite takes to run it. `make bench ARGS="--only shortcuts"` measures what
each user of this module saves, and import-linter lists the modules that may use it. All other code uses the ORM.

Nothing is prepared on the server, so the statements also work through a connection pooler.
"""

from collections.abc import Mapping
from datetime import UTC, datetime
from functools import cache, lru_cache
from typing import Any, Generic, TypeVar

from django.db import DEFAULT_DB_ALIAS, models
from django.db.backends.base.base import BaseDatabaseWrapper

from forum.db import pool
from forum.db.keys import PrimaryKey

M = TypeVar("M", bound=models.Model)


def _quoted(name: str | None) -> str:
    return f'"{name}"'


class Select(Generic[M]):
    """A ready-made query for the model instances that meet one condition, in the order of their primary keys.

    Call it with the parameters of the condition. It only suits models whose columns need no converting from the
    database, so none with a time or JSON.
    """

    def __init__(self, model: type[M], where: str) -> None:
        self._model = model
        columns = ", ".join(_quoted(field.column) for field in model._meta.concrete_fields)
        self._sql = f"SELECT {columns} FROM {_quoted(model._meta.db_table)} WHERE {where}"

    def __call__(self, *parameters: Any) -> list[M]:
        objects = [self._model.from_db(DEFAULT_DB_ALIAS, (), row) for row in rows(self._sql, *parameters)]
        return sorted(objects, key=lambda row: row.pk)


def rows(sql: str, *parameters: Any) -> list[tuple[Any, ...]]:
    """Run a statement that has `%s` for each parameter, and return its rows."""
    database = pool.current()
    statement = sql if database.vendor == "postgresql" else _with_sqlite_placeholders(sql)
    cursor = _execute(database, statement, parameters)
    with database.wrap_database_errors:
        return list(cursor.fetchall()) if cursor.description else []


def now() -> Any:
    """Return the present time, in the form that the database's driver takes."""
    moment = datetime.now(UTC)
    return moment if pool.current().vendor == "postgresql" else str(moment.replace(tzinfo=None))


def insert(model: type[models.Model], fields: Mapping[str, Any]) -> PrimaryKey:
    """Insert a row, and return its primary key. The model's defaults do not apply, and no value is converted."""
    database = pool.current()
    is_postgresql = database.vendor == "postgresql"
    cursor = _execute(database, _insert_sql(model, tuple(fields), is_postgresql), tuple(fields.values()))
    return int(cursor.fetchone()[0] if is_postgresql else cursor.lastrowid)


def _execute(database: BaseDatabaseWrapper, statement: str, parameters: tuple[Any, ...]) -> Any:
    """Run a statement on the driver's own connection, because Django's cursor costs as much again as the statement."""
    if database.connection is None:
        database.ensure_connection()
    with database.wrap_database_errors:
        return database.connection.execute(statement, parameters)


@lru_cache(maxsize=256)
def _with_sqlite_placeholders(sql: str) -> str:
    return sql.replace("%s", "?")


@cache
def _insert_sql(model: type[models.Model], columns: tuple[str, ...], is_postgresql: bool) -> str:
    names = ", ".join(map(_quoted, columns))
    placeholders = ", ".join(["%s" if is_postgresql else "?"] * len(columns))
    sql = f"INSERT INTO {_quoted(model._meta.db_table)} ({names}) VALUES ({placeholders})"
    return f"{sql} RETURNING {_quoted(model._meta.pk.column)}" if is_postgresql else sql
