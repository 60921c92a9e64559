"""Takes the last backup's folder, and the times of clean runs, from the runs that are on record."""

from typing import Any

from django.db import migrations
from django.db.models import F


def take_from_runs(apps: Any, schema_editor: Any) -> None:
    runs = apps.get_model("care", "Run").objects
    runs.filter(is_clean=True).update(succeeded_at=F("finished_at"))
    for summary in runs.filter(kind="backup").values_list("summary", flat=True):
        folder = summary.rpartition(" holds ")[0]
        if folder:
            apps.get_model("care", "BackupTarget").objects.get_or_create(path=folder)


class Migration(migrations.Migration):
    dependencies = [("care", "0002_backup_targets")]

    operations = [migrations.RunPython(take_from_runs, migrations.RunPython.noop)]
