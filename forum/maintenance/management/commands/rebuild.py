import fcntl
from typing import Any

from django.core.management import CommandError, CommandParser

from forum.archive.errors import Refused
from forum.archive.models import Installation
from forum.command import ForumCommand, hold_data_folder
from forum.maintenance import database_copy, rebuild


class Command(ForumCommand):
    help = "Make the index anew from the files and the journal, when the database is lost and there is no backup."
    works_without_index = True

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--despite-gaps", action="store_true", help="go on without lost entries of the journal")

    def handle(self, *args: Any, despite_gaps: bool, **options: Any) -> None:
        hold_data_folder(fcntl.LOCK_EX)
        if database_copy.has_data() and not Installation.load().needs_rebuild:
            raise CommandError(
                "This database has data. If it is only out of date, run `forum catchup`. "
                "Otherwise move it away, or name an empty one, and run this again."
            )
        try:
            Installation.objects.update(needs_rebuild=True)
            for line in rebuild.rebuild(despite_gaps):
                self.stdout.write(line)
        except Refused as error:
            raise CommandError(f"The rebuild failed. {error}") from None
