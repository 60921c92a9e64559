"""Walks through many rows in flat memory, without keeping a cursor open meanwhile."""

from collections.abc import Iterator
from typing import TypeVar

from django.db.models import Model, QuerySet

M = TypeVar("M", bound=Model)


def in_batches(rows: QuerySet[M], size: int = 200) -> Iterator[M]:
    """Yield the rows in the order of their primary keys, and fetch `size` of them with each query."""
    rows = rows.order_by("pk")
    last_pk = 0
    while True:
        batch = list(rows.filter(pk__gt=last_pk)[:size])
        yield from batch
        if len(batch) < size:
            return
        last_pk = batch[-1].pk
