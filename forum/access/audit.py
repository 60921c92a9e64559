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
from forum.db.keys import PrimaryKey

# A worklist that is polled, or a scan that is scrolled through, would otherwise bury the trail.
REPEAT_SECONDS = 600
_ROWS_IN_AN_INSERT = 500
_TABLE = AuditEvent._meta.db_table

# The patients for whom this process has lately recorded a reading, by its actor, action and detail.
_recent: dict[tuple["Actor", str, str], set[PrimaryKey]] = {}
_recent_until = 0.0
_recent_lock = threading.Lock()


@dataclass(frozen=True, slots=True)
class Actor:
    """The person, program or node that does something, and the door through which it came."""

    name: str
    door: str
    # The IP address of the client, if there is one.
    address: str = ""

    @classmethod
    def of(cls, request: HttpRequest, door: str = Door.PAGE) -> "Actor":
        """Return the actor for the user who made a web request."""
        return cls(request.user.get_username(), door, request.META.get("REMOTE_ADDR", ""))


def record(actor: Actor, action: str, patient_keys: Iterable[PrimaryKey], detail: str = "") -> None:
    """Add one event to the audit trail for each of these patients.

    Call this in the transaction of the change, or before the data leaves.
    """
    distinct_patients = list(dict.fromkeys(patient_keys))
    shared_values = (prepared.now(), actor.name, actor.address or None, str(actor.door), str(action), detail)
    for start in range(0, len(distinct_patients), _ROWS_IN_AN_INSERT):
        batch = distinct_patients[start : start + _ROWS_IN_AN_INSERT]
        placeholders = ", ".join(["(%s)"] * len(batch))
        prepared.rows(
            f"INSERT INTO {_TABLE} (at, actor, address, door, action, detail, patient_key) "
            f"SELECT %s, %s, %s, %s, %s, %s, column1 FROM (VALUES {placeholders}) AS patients",
            *shared_values,
            *batch,
        )


def seen(actor: Actor, action: str, patient_keys: Iterable[PrimaryKey], detail: str = "") -> None:
    """Record that the actor has read these patients' data, unless this process has lately recorded the same."""
    seen_each(actor, action, {detail: patient_keys})


def seen_each(actor: Actor, action: str, keys_by_detail: Mapping[str, Iterable[PrimaryKey]]) -> None:
    """Record several readings as `seen` does, in one commit. Each is given as its detail and its patients."""
    unrecorded = {
        detail: set(patient_keys) - _recorded(actor, action, detail) for detail, patient_keys in keys_by_detail.items()
    }
    if not any(unrecorded.values()):
        return

    def write() -> None:
        for detail, patient_keys in unrecorded.items():
            record(actor, action, sorted(patient_keys), detail)

    def remember() -> None:
        for detail, patient_keys in unrecorded.items():
            _recorded(actor, action, detail).update(patient_keys)

    # The writer would wait for ever on a transaction of this thread.
    if connection.in_atomic_block:
        write()
        transaction.on_commit(remember)
    else:
        writer.run(write)
        remember()


def _recorded(actor: Actor, action: str, detail: str) -> set[PrimaryKey]:
    """Return the patients for whom this process has lately recorded this reading."""
    global _recent_until
    with _recent_lock:
        if time.monotonic() > _recent_until:
            _recent.clear()
            _recent_until = time.monotonic() + REPEAT_SECONDS
        return _recent.setdefault((actor, action, detail), set())


def listed(actor: Actor, patient_keys: Iterable[PrimaryKey], where: str) -> None:
    """Record that these patients were shown to the actor in a list, which `where` names."""
    seen(actor, Action.LISTED, patient_keys, where)


def protect(using: str, **_: Any) -> None:
    """Create the triggers with which the database refuses to change or delete audit events.

    This runs after each migration, because SQLite drops a table's triggers when its columns change.
    """
    database = connections[using]
    message = "'The audit trail cannot be changed.'"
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
