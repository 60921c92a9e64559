"""Loses, copies and puts back the index of the archive in this process."""

import io

from django.core.management import call_command
from django.db import DEFAULT_DB_ALIAS, connection, connections

from forum.archive.models import Binned, FormerFile, HeldKind, Instance, StorageSettings
from forum.db import writer
from forum.maintenance import database_copy


def forum(*arguments):
    """Run a command in this process, and return what it prints."""
    output = io.StringIO()
    call_command(*map(str, arguments), stdout=output)
    return output.getvalue()


def places():
    """Return a snapshot of where everything is filed, to compare before and after a recovery."""
    patient = [f"series__study__patient__{field}" for field in ("patient_id", "name", "conflicted")]
    filed = Instance.objects.values_list(
        "uid", "checksum", "changed_hands", *Instance.EYE_FIELDS, "series__uid", "series__study__uid", *patient
    )
    binned = Binned.objects.values_list("uid", "patient__patient_id", "path")
    return sorted(filed), sorted(binned), set(FormerFile.objects.values_list("path")), HeldKind.objects.count()


def lose_database():
    """Empty the database, and leave the files as they are."""
    writer.finish()
    if connection.vendor == "sqlite":
        connection.cursor().execute("DROP TRIGGER audit_no_delete")
    call_command("flush", interactive=False)
    StorageSettings(min_free_mb=1).save()


def dump(path):
    """Copy the database to a SQLite file at this path, and return the path."""
    database_copy.snapshot(path)
    return path


def put_back(path):
    """Replace the database with a copy that `dump` made."""
    lose_database()
    with database_copy.opened(path) as older:
        database_copy.copy(older, connections[DEFAULT_DB_ALIAS])
