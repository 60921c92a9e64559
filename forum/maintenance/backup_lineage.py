"""Decides whether our database may take the place of the one that a backup holds.

A restored, copied or rolled-back archive has the same secret as the live one, so the folder's label cannot tell.
"""

import sqlite3
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from forum.archive.models import Installation, Instance
from forum.archive.storage import installation
from forum.db.keys import PrimaryKey
from forum.maintenance import database_copy, journal


class _BackedUp(NamedTuple):
    """What a backup's database says of where it comes from, and of how far it had got."""

    store_mark: str
    lineage: str
    recovered_at: datetime | None
    highest_instance_key: PrimaryKey
    journal_number: int


def may_replace(backup_index: Path) -> bool:
    """Return whether our database may replace this one of a backup, which it may unless the backup's is newer."""
    theirs = _read_backup(backup_index)
    ours = Installation.load()
    if not theirs:
        return True
    if theirs.lineage == ours.lineage:
        return (
            theirs.highest_instance_key <= database_copy.highest_key(Instance)
            and theirs.journal_number <= journal.last_number()
        )
    # Of two lineages, the one that was restored, caught up or rebuilt last is the live one.
    if theirs.recovered_at:
        return ours.recovered_at is not None and ours.recovered_at > theirs.recovered_at
    return ours.recovered_at is not None or installation.are_of_one_archive(theirs.store_mark, ours.store_mark)


def _read_backup(path: Path) -> _BackedUp | None:
    """Read the lineage and progress of a backup's database. Return None if the file is missing or damaged."""
    try:
        with closing(database_copy.read_only(path)) as database:
            database.row_factory = sqlite3.Row
            row = database.execute(
                "SELECT *, (SELECT max(id) FROM archive_instance) AS instance_key, "
                "(SELECT max(number) FROM care_journalentry) AS journal_number FROM archive_installation"
            ).fetchone()
    except sqlite3.DatabaseError:
        return None
    if not row:
        return None
    # A database of an older format has no such column.
    recovered_text = dict(row).get("recovered_at")
    recovered_at = datetime.fromisoformat(recovered_text).replace(tzinfo=UTC) if recovered_text else None
    return _BackedUp(
        store_mark=row["store_mark"],
        lineage=row["lineage"],
        recovered_at=recovered_at,
        highest_instance_key=row["instance_key"] or 0,
        journal_number=row["journal_number"] or 0,
    )
