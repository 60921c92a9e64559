"""Database connections that threads borrow. Django's own belong to a thread, and only requests close them."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from django.db import DEFAULT_DB_ALIAS, connections
from django.db.backends.base.base import BaseDatabaseWrapper

# PostgreSQL allows 100 connections by default, and we allow more associations than that.
_slots = threading.BoundedSemaphore(8)
_idle: list[BaseDatabaseWrapper] = []


def new_connection() -> BaseDatabaseWrapper:
    connection = connections.create_connection(DEFAULT_DB_ALIAS)
    connection.inc_thread_sharing()
    return connection


@contextmanager
def using(connection: BaseDatabaseWrapper) -> Iterator[None]:
    """The ORM uses this connection in this thread, until the block ends."""
    own, connections[DEFAULT_DB_ALIAS] = connections[DEFAULT_DB_ALIAS], connection
    try:
        yield
    finally:
        connections[DEFAULT_DB_ALIAS] = own


@contextmanager
def reading() -> Iterator[None]:
    """Never wait on the network inside this. Writes go through `forum.writer`."""
    with _slots:
        try:
            connection = _idle.pop()
        except IndexError:
            connection = new_connection()
        try:
            if connection.connection and not connection.is_usable():
                connection.close()
            with using(connection):
                yield
        finally:
            _idle.append(connection)


def close_idle() -> None:
    while _idle:
        _idle.pop().close()
