import fcntl
import secrets
from typing import Any

from django.core.management import CommandError, CommandParser

from forum.archive.errors import Refused
from forum.archive.models import Installation
from forum.archive.storage import installation, live_index, store_marks
from forum.command import ForumCommand, hold_data_folder
from forum.maintenance import database_copy, rebuild


class Command(ForumCommand):
    help = "Bring an older copy of the database up to date with the files and the journal."
    works_without_index = True

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--despite-gaps", action="store_true", help="go on without lost entries of the journal")
        parser.add_argument(
            "--take-over", action="store_true", help="use this database, although the archive was moved away from it"
        )

    def handle(self, *args: Any, despite_gaps: bool, take_over: bool, **options: Any) -> None:
        hold_data_folder(fcntl.LOCK_EX)
        ours = Installation.load()
        marks = store_marks.read()
        if not ours.store_mark and not database_copy.has_data():
            raise CommandError("This database is empty. Run `forum restore DIR --keep-files`, or `forum rebuild`.")
        if ours.store_mark and marks.mark != ours.store_mark:
            raise CommandError(live_index.wrong_store())
        store_names_another = marks.live is not None and marks.live.home != ours.home
        is_moved = ours.home == live_index.MOVED_AWAY or store_names_another
        if is_moved and not take_over and not ours.needs_rebuild:
            raise CommandError(live_index.MOVED)
        installation.require_objects_folder()
        try:
            Installation.objects.update(needs_rebuild=True, is_restored=True)
            new_home = secrets.token_hex(8) if is_moved else ""
            for line in rebuild.rebuild(despite_gaps, new_home=new_home):
                self.stdout.write(line)
        except Refused as error:
            raise CommandError(f"The database cannot catch up. {error}") from None
        self.stdout.write(
            "The database has caught up. Orders, users, tokens and settings are as they were in this copy: check them."
        )
