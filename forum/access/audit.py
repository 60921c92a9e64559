"""The audit trail: who did what with which patient's data, through which door."""

import threading
import time
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

from django.db import connection, connections, transaction
from django.http import HttpRequest

from forum import prepared, writer
from forum.access.models import Action, AuditEvent, Door

# A worklist that is polled, or a scan that is scrolled through, would otherwise bury the trail.
REPEAT_SECONDS = 600
_BATCH = 500
_TABLE = AuditEvent._meta.db_table

_recent: dict[tuple["Actor", str, str], set[int]] = {}
_recent_until = 0.0
_remembering = threading.Lock()


@dataclass(frozen=True, slots=True)
class Actor:
    name: str
    door: str

    @classmethod
    def of(cls, request: HttpRequest, door: str = Door.PAGE) -> "Actor":
        return cls(request.user.get_username(), door)


def record(actor: Actor, action: str, patient_keys: Iterable[int], detail: str = "") -> None:
    """Call this in the transaction of the change, or before the data leaves."""
    keys, fixed = list(dict.fromkeys(patient_keys)), (prepared.now(), actor.name, str(actor.door), str(action), detail)
    for start in range(0, len(keys), _BATCH):
        batch = keys[start : start + _BATCH]
        prepared.rows(
            f"INSERT INTO {_TABLE} (at, actor, door, action, detail, patient_key) "
            f"SELECT %s, %s, %s, %s, %s, column1 FROM (VALUES {', '.join(['(%s)'] * len(batch))}) AS patients",
            *fixed,
            *batch,
        )


def seen(actor: Actor, action: str, patient_keys: Iterable[int], detail: str = "") -> None:
    """Records reading, unless this process has just recorded the same."""
    global _recent_until
    with _remembering:
        if time.monotonic() > _recent_until:
            _recent.clear()
            _recent_until = time.monotonic() + REPEAT_SECONDS
        known = _recent.setdefault((actor, action, detail), set())
    if new := set(patient_keys) - known:
        write = partial(record, actor, action, sorted(new), detail)
        # The writer would wait for ever on a transaction of this thread.
        if connection.in_atomic_block:
            write()
        else:
            writer.run(write)
        known |= new


def listed(actor: Actor, patient_keys: Iterable[int], where: str) -> None:
    seen(actor, Action.LISTED, patient_keys, where)


def protect(using: str, **_: Any) -> None:
    """Runs after each migration, because SQLite drops a table's triggers when its columns change."""
    database, message = connections[using], "'The audit trail cannot be changed.'"
    if _TABLE not in database.introspection.table_names():
        return
    if database.vendor == "postgresql":
        statements = [
            "CREATE OR REPLACE FUNCTION audit_refusal() RETURNS trigger LANGUAGE plpgsql "
            f"AS $$ BEGIN RAISE EXCEPTION {message}; END $$",
            f"CREATE OR REPLACE TRIGGER audit_kept BEFORE UPDATE OR DELETE ON {_TABLE} "
            "EXECUTE FUNCTION audit_refusal()",
        ]
    else:
        statements = [
            f"CREATE TRIGGER IF NOT EXISTS audit_no_{verb} BEFORE {verb} ON {_TABLE} "
            f"BEGIN SELECT RAISE(ABORT, {message}); END"
            for verb in ("update", "delete")
        ]
    with transaction.atomic(using), database.cursor() as cursor:
        for statement in statements:
            cursor.execute(statement)
