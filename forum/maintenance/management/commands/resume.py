from typing import Any

from forum.command import ForumCommand
from forum.jobs import pause


class Command(ForumCommand):
    help = "Say that a restored archive is the live one, and start its stations, outgoing jobs, deletion and backups."

    def handle(self, *args: Any, **options: Any) -> None:
        self.stdout.write("The archive has resumed." if pause.end() else "The archive was not paused.")
