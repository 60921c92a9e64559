from typing import Any

from django.core.management import CommandError, CommandParser

from forum.archive import thumbnails
from forum.archive.errors import Unavailable
from forum.archive.models import Instance
from forum.command import ForumCommand
from forum.db.batches import in_batches
from forum.server.progress import with_progress


class Command(ForumCommand):
    help = "Make the missing thumbnails now, and not when they are first shown."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--rebuild", action="store_true", help="make all of them anew")

    def handle(self, *args: Any, rebuild: bool, **options: Any) -> None:
        instances = Instance.objects.exclude(path="")
        if not rebuild:
            instances = instances.filter(thumbnail=None)
        made = failed = 0
        for instance in with_progress(in_batches(instances), "Rendering", instances.count()):
            try:
                if thumbnails.make(instance):
                    made += 1
            except Unavailable as error:
                self.stdout.write(f"Instance {instance.uid}: {error}")
                failed += 1
        self.stdout.write(f"{made:,} thumbnails made.")
        if failed:
            raise CommandError(f"{failed:,} files could not be read.")
