import fcntl
from datetime import date
from pathlib import Path
from typing import Any

from django.conf import settings
from django.core.management import CommandError, CommandParser

from forum.archive.errors import Refused
from forum.archive.models import Installation
from forum.archive.storage import installation, positions, store_marks, stores
from forum.command import ForumCommand, hold_data_folder
from forum.maintenance import backups, database_copy, journal, rebuild

# What any command leaves in a new data folder.
_FRESH = (
    "secret",
    store_marks.MARK,
    store_marks.LIVE_INDEX,
    positions.KEY,
    installation.USES_BUCKET,
    "index.sqlite3",
    "migrate.lock",
    "running.lock",
    "incoming",
    "lost+found",
    # A volume of its own may be mounted there. A separate check makes sure that it holds no file.
    "objects",
)


def _is_data_folder_fresh() -> bool:
    """Return whether the data folder holds only what any command leaves in a new one."""
    return all(path.name.startswith(_FRESH) for path in settings.DATA_DIR.iterdir())


class Command(ForumCommand):
    help = "Restore a backup into an empty data folder and an empty database."
    works_without_index = True

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("folder", metavar="DIR", type=Path)
        parser.add_argument(
            "--keep-files",
            action="store_true",
            help="only the database is lost: also index what has come since the backup",
        )
        parser.add_argument(
            "--generation", metavar="YYYY-MM-DD", type=date.fromisoformat, help="start from that day's database"
        )

    def handle(
        self, *args: Any, folder: Path, keep_files: bool, generation: date | None = None, **options: Any
    ) -> None:
        hold_data_folder(fcntl.LOCK_EX)
        if database_copy.has_data():
            raise CommandError("This archive has data. Restore into an empty data folder and an empty database.")
        has_files = any(stores.current().keys(stores.OBJECTS)) or any(stores.current().keys(journal.FOLDER))
        if not keep_files and (has_files or not _is_data_folder_fresh()):
            place = "bucket" if has_files and settings.STORAGE_URL else "data folder"
            raise CommandError(
                f"The {place} is not empty. For a drill, "
                "name an empty one. If the files are this archive's and its database is lost, add --keep-files."
            )
        try:
            copied = backups.restore(folder, needs_rebuild=has_files, day=generation)
            self.stdout.write("\n".join([*copied.problems, f"Restored {copied}."]))
            if Installation.load().needs_rebuild:
                for line in rebuild.rebuild(despite_gaps=False):
                    self.stdout.write(line)
        except (Refused, OSError, ValueError) as error:
            raise CommandError(f"The restore failed. {error}") from None
        self.stdout.write(
            "Stations, outgoing jobs, deletion and backups are paused. If this is the live archive, run `forum resume`."
        )
        if copied.failed:
            raise CommandError(f"{len(copied.failed):,} files of the backup are damaged or missing.")
