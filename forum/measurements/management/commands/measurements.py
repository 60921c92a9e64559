from typing import Any

from forum.archive.models import Instance
from forum.command import ForumCommand, with_progress
from forum.measurements import reading, storing


class Command(ForumCommand):
    help = "Read the measurements of the whole archive again."

    def handle(self, *args: Any, **options: Any) -> None:
        keys = list(Instance.objects.filter(sop_class_uid__in=reading.READERS).values_list("pk", flat=True))
        starts = range(0, len(keys), storing.BATCH)
        count = sum(
            storing.read(keys[start : start + storing.BATCH]) for start in with_progress(starts, "Reading", len(starts))
        )
        self.stdout.write(f"{count:,} measurements read from {len(keys):,} instances.")
