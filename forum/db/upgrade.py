"""Brings the database's tables up to this version, in one process at a time."""

import fcntl
from typing import Any

from django.conf import settings
from django.core.management import CommandError, call_command
from django.core.management.commands.migrate import Command as MigrateCommand
from django.db import connection, transaction
from django.db.migrations.executor import MigrationExecutor

_MIGRATION_LOCK = 0x464F52554E


def migrate() -> bool:
    """Apply the migrations that the database lacks, and return whether it lacked any. If not, no lock is taken."""
    if not _is_behind():
        return False
    if connection.vendor == "postgresql":
        _migrate_postgresql()
    else:
        _migrate_sqlite()
    return True


def _is_behind() -> bool:
    """Return whether the database lacks migrations. Raise `CommandError` if a later version has migrated it."""
    executor = MigrationExecutor(connection)
    if set(executor.loader.applied_migrations) - set(executor.loader.disk_migrations):
        raise CommandError("This database was written by a later version. Upgrade this installation.")
    return bool(executor.migration_plan(executor.loader.graph.leaf_nodes()))


def _migrate_sqlite() -> None:
    """Apply all migrations, while a file lock keeps other processes from doing the same."""
    with (settings.DATA_DIR / "migrate.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if _is_behind():
            call_command("migrate", interactive=False, verbosity=0)


def _migrate_postgresql() -> None:
    """Apply all migrations in one transaction, which holds the lock.

    Behind a pooler such as PgBouncer, only a transaction keeps its server connection. A session's lock would stay
    behind there, and a lock on a second connection could take the pool's last. So a migration cannot use what
    PostgreSQL forbids in a transaction, such as CREATE INDEX CONCURRENTLY.
    """
    with transaction.atomic(), connection.cursor() as cursor:
        cursor.execute("SELECT pg_advisory_xact_lock(%s)", [_MIGRATION_LOCK])
        if _is_behind():
            call_command(_MigrateInTransaction(), interactive=False, verbosity=0, skip_checks=True)


class _MigrateInTransaction(MigrateCommand):
    """Django's `migrate` command, adapted to run all migrations inside one transaction."""

    def migration_progress_callback(self, action: str, migration: Any = None, fake: bool = False) -> None:
        """Check deferred foreign keys after each migration, as its commit would have.

        PostgreSQL refuses to alter a table that still has such checks pending.
        """
        if action == "apply_success":
            connection.check_constraints()
