"""A text column that compares byte by byte on both databases, and the lookups that DICOM matching needs."""

import re
from typing import Any, TypeVar

from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.sql.compiler import SQLCompiler

_Set = TypeVar("_Set", contravariant=True)
_Get = TypeVar("_Get", covariant=True)
Sql = tuple[str, tuple[Any, ...]]


class Text(models.TextField[_Set, _Get]):
    """A text column of any length that compares byte by byte.

    It has no limit because instruments exceed DICOM's lengths. Byte order lets an index serve a search by prefix.
    """

    def db_parameters(self, connection: BaseDatabaseWrapper) -> Any:
        collation = "C" if connection.vendor == "postgresql" else None
        return {**super().db_parameters(connection), "collation": collation}


@Text.register_lookup
class Wildcard(models.Lookup[str]):
    """A lookup that matches the whole value against a pattern with `*` and `?`, case-sensitively."""

    lookup_name = "wildcard"

    def as_sqlite(self, compiler: SQLCompiler, connection: BaseDatabaseWrapper) -> Sql:
        column, parameters = self.process_lhs(compiler, connection)
        return f"{column} GLOB %s", (*parameters, self.rhs.replace("[", "[[]"))

    def as_postgresql(self, compiler: SQLCompiler, connection: BaseDatabaseWrapper) -> Sql:
        column, parameters = self.process_lhs(compiler, connection)
        pattern = re.sub(r"[\\%_]", r"\\\g<0>", self.rhs).replace("*", "%").replace("?", "_")
        return f"{column} LIKE %s", (*parameters, pattern)


@Text.register_lookup
class HasValues(models.Lookup[str]):
    """A lookup for a column that holds several values with backslashes between them.

    It takes patterns, also with backslashes between them, and matches if consecutive values anywhere in the column
    fit one pattern each.
    """

    lookup_name = "has_values"

    def as_sqlite(self, compiler: SQLCompiler, connection: BaseDatabaseWrapper) -> Sql:
        column, parameters = self.process_lhs(compiler, connection)
        return f"{column} REGEXP %s", (*parameters, values_regex(self.rhs))

    def as_postgresql(self, compiler: SQLCompiler, connection: BaseDatabaseWrapper) -> Sql:
        column, parameters = self.process_lhs(compiler, connection)
        return f"{column} ~ %s", (*parameters, values_regex(self.rhs, inner=r"[^\\]*{}"))


def values_regex(patterns: str, inner: str = r"(?>[^\\]*?{})") -> str:
    """Return the regular expression for `has_values`. `inner` is the template for a star and the text after it.

    Python's engine backtracks, so by default atomic groups keep a pattern with many stars from taking for ever.
    """
    values = r"\\".join(_value_regex(pattern, inner) for pattern in patterns.split("\\"))
    return rf"(^|\\){values}(\\|$)"


def _value_regex(pattern: str, inner: str) -> str:
    """Translate one pattern with `*` and `?` into a regular expression that never matches past a backslash."""
    first, *rest = (re.escape(part).replace(r"\?", r"[^\\]") for part in pattern.split("*"))
    if not rest:
        return first
    return first + "".join(inner.format(part) for part in rest[:-1]) + r"[^\\]*" + rest[-1]


def index_where_set(field: str, name: str) -> models.Index:
    """Return an index for a field that most rows leave null. Those rows cost the index nothing."""
    return models.Index(fields=[field], name=name, condition=models.Q(**{f"{field}__isnull": False}))
