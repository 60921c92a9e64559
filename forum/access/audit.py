"""The audit trail: who did what with which patient's data, through which door, and from which address."""

import threading
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from django.db import connection, connections, transaction
from django.http import HttpRequest

from forum.access.models import Action, AuditEvent, Door
from forum.db import prepared, writer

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
    # The IP address of the client, if there is one.
    address: str = ""

    @classmethod
    def of(cls, request: HttpRequest, door: str = Door.PAGE) -> "Actor":
        return cls(request.user.get_username(), door, request.META.get("REMOTE_ADDR", ""))


def record(actor: Actor, action: str, patient_keys: Iterable[int], detail: str = "") -> None:
    """Call this in the transaction of the change, or before the data leaves."""
    keys = list(dict.fromkeys(patient_keys))
    fixed = (prepared.now(), actor.name, actor.address or None, str(actor.door), str(action), detail)
    for start in range(0, len(keys), _BATCH):
        batch = keys[start : start + _BATCH]
        prepared.rows(
            f"INSERT INTO {_TABLE} (at, actor, address, door, action, detail, patient_key) "
            f"SELECT %s, %s, %s, %s, %s, %s, column1 FROM (VALUES {', '.join(['(%s)'] * len(batch))}) AS patients",
            *fixed,
            *batch,
        )


def seen(actor: Actor, action: str, patient_keys: Iterable[int], detail: str = "") -> None:
    """Records reading, unless this process has just recorded the same."""
    seen_each(actor, action, {detail: patient_keys})


def seen_each(actor: Actor, action: str, keys_by_detail: Mapping[str, Iterable[int]]) -> None:
    """Record several readings as `seen` does, in one commit."""
    new = {detail: set(keys) - _recorded(actor, action, detail) for detail, keys in keys_by_detail.items()}
    if not any(new.values()):
        return

    def write() -> None:
        for detail, keys in new.items():
            record(actor, action, sorted(keys), detail)

    def remember() -> None:
        for detail, keys in new.items():
            _recorded(actor, action, detail).update(keys)

    # The writer would wait for ever on a transaction of this thread.
    if connection.in_atomic_block:
        write()
        transaction.on_commit(remember)
    else:
        writer.run(write)
        remember()


def _recorded(actor: Actor, action: str, detail: str) -> set[int]:
    """Return the patients for whom this process has lately recorded this reading."""
    global _recent_until
    with _remembering:
        if time.monotonic() > _recent_until:
            _recent.clear()
            _recent_until = time.monotonic() + REPEAT_SECONDS
        return _recent.setdefault((actor, action, detail), set())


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
