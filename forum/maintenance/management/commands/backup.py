import sqlite3
from pathlib import Path
from typing import Any

from django.core.management import CommandError, CommandParser

from forum.archive.errors import Refused
from forum.archive.storage import installation
from forum.command import ForumCommand
from forum.jobs import pause
from forum.maintenance import backups
from forum.maintenance.models import Run


class Command(ForumCommand):
    help = (
        "Copy the files, the database and the settings to a folder, while the archive runs. Only new files are copied."
    )

    # It checks the files itself, so that a refusal is on record.
    works_without_files = True

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("folder", metavar="DIR", type=Path)
        parser.add_argument("--recheck", action="store_true", help="also read what the backup has, and mend it")
        parser.add_argument("--start-anew", action="store_true", help="the folder's earlier backup is gone on purpose")

    def handle(self, *args: Any, folder: Path, recheck: bool, start_anew: bool = False, **options: Any) -> None:
        if pause.is_on():
            raise CommandError(pause.REFUSAL)
        with Run.recorded(Run.BACKUP):
            installation.require_objects_folder()
            installation.require_newest_file()
            try:
                copied = backups.make(folder.absolute(), recheck, start_anew)
            except (Refused, OSError, ValueError, sqlite3.Error) as error:
                raise CommandError(f"The backup failed. {error}") from None
        summary = f"{folder.absolute()} holds {copied}."
        if copied.failed:
            summary += f" {len(copied.failed):,} could not be read, so the backup is incomplete."
        Run.note(Run.BACKUP, summary, not copied.failed)
        self.stdout.write("\n".join([*copied.problems, summary]))
        if copied.failed:
            raise CommandError("The backup lacks files that cannot be read here. Run `forum verify`.")
