"""Database reads from association threads."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from django.db import connection

# PostgreSQL allows 100 connections by default, and we allow more associations than that.
_slots = threading.BoundedSemaphore(16)


@contextmanager
def reading() -> Iterator[None]:
    """Never wait on the network inside this. Writes go through `forum.writer`."""
    with _slots:
        try:
            yield
        finally:
            # SQLite's stays open for the thread's life: it holds nobody up, and opening it parses the schema.
            if connection.vendor != "sqlite":
                connection.close()
