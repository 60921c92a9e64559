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
from forum.maintenance import database_copy, journal


class _BackedUp(NamedTuple):
    store_mark: str
    lineage: str
    recovered_at: datetime | None
    instance_key: int
    journal_number: int


def may_replace(backup_index: Path) -> bool:
    theirs, ours = _read(backup_index), Installation.load()
    if not theirs:
        return True
    if theirs.lineage == ours.lineage:
        return (
            theirs.instance_key <= database_copy.highest_key(Instance)
            and theirs.journal_number <= journal.last_number()
        )
    # Of two lineages, the one that was restored, caught up or rebuilt last is the live one.
    if theirs.recovered_at:
        return ours.recovered_at is not None and ours.recovered_at > theirs.recovered_at
    return ours.recovered_at is not None or installation.are_of_one_archive(theirs.store_mark, ours.store_mark)


def _read(path: Path) -> _BackedUp | None:
    """Return None if the file is missing or damaged."""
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
    recovered = dict(row).get("recovered_at")
    recovered_at = datetime.fromisoformat(recovered).replace(tzinfo=UTC) if recovered else None
    return _BackedUp(
        row["store_mark"], row["lineage"], recovered_at, row["instance_key"] or 0, row["journal_number"] or 0
    )
