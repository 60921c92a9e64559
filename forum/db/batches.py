"""Walks through many rows in flat memory, without keeping a cursor open meanwhile."""

from collections.abc import Iterator
from typing import TypeVar

from django.db.models import Model, QuerySet

M = TypeVar("M", bound=Model)


def in_batches(rows: QuerySet[M], size: int = 200) -> Iterator[M]:
    """In the order of their keys."""
    rows, last = rows.order_by("pk"), 0
    while True:
        batch = list(rows.filter(pk__gt=last)[:size])
        yield from batch
        if len(batch) < size:
            return
        last = batch[-1].pk
