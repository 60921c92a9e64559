from typing import Any

from forum.archive.models import Instance
from forum.command import ForumCommand
from forum.measurements import extraction
from forum.measurements.readers import registry
from forum.server.progress import with_progress


class Command(ForumCommand):
    help = "Read the measurements of the whole archive again."

    def handle(self, *args: Any, **options: Any) -> None:
        instance_keys = list(Instance.objects.filter(sop_class_uid__in=registry.READERS).values_list("pk", flat=True))
        starts = range(0, len(instance_keys), extraction.BATCH)
        count = 0
        for start in with_progress(starts, "Reading", len(starts)):
            count += extraction.read(instance_keys[start : start + extraction.BATCH])
        self.stdout.write(f"{count:,} measurements read from {len(instance_keys):,} instances.")
