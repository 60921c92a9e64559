"""Database connections that threads borrow. Django's own belong to a thread, and only requests close them."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from django.db import DEFAULT_DB_ALIAS, connections
from django.db.backends.base.base import BaseDatabaseWrapper

# PostgreSQL allows 100 connections by default, and we allow more associations than that.
_slots = threading.BoundedSemaphore(8)
_idle: list[BaseDatabaseWrapper] = []
_in_use: ContextVar[BaseDatabaseWrapper] = ContextVar("connection")


def new_connection() -> BaseDatabaseWrapper:
    """Return a new connection to the default database, which any thread may use."""
    connection = connections.create_connection(DEFAULT_DB_ALIAS)
    connection.inc_thread_sharing()
    return connection


@contextmanager
def using(connection: BaseDatabaseWrapper) -> Iterator[None]:
    """Make the ORM use this connection in this thread, until the block ends."""
    previous = connections[DEFAULT_DB_ALIAS]
    connections[DEFAULT_DB_ALIAS] = connection
    token = _in_use.set(connection)
    try:
        yield
    finally:
        _in_use.reset(token)
        connections[DEFAULT_DB_ALIAS] = previous


def current() -> BaseDatabaseWrapper:
    """Return the ORM's connection in this thread. Asking Django for it takes as long as a small statement."""
    return _in_use.get(None) or connections[DEFAULT_DB_ALIAS]


@contextmanager
def reading() -> Iterator[None]:
    """Lend this thread a connection for the ORM's reads, until the block ends.

    There are only a few, so never wait on the network inside the block. Writes go through `forum.db.writer`.
    """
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
    """Close the pool's connections that no thread has borrowed."""
    while _idle:
        _idle.pop().close()
