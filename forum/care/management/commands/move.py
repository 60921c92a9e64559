import fcntl
from contextlib import ExitStack
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.core.management import CommandError, CommandParser
from django.db import DEFAULT_DB_ALIAS, connections

from forum import environment, installation, pool
from forum.archive import stores
from forum.archive.errors import Refused
from forum.archive.models import Installation
from forum.care import databases, journal
from forum.care.copying import copy_files
from forum.command import ForumCommand, hold_data_folder


class Command(ForumCommand):
    help = "Copy the stopped archive to PostgreSQL, to a bucket, or to both. The files stay here too."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--database-url", metavar="URL", default="", help="of an empty database")
        parser.add_argument("--storage-url", metavar="URL", default="")

    def handle(self, *args: Any, database_url: str, storage_url: str, **options: Any) -> None:
        if not database_url and not storage_url:
            raise CommandError("Give --database-url, --storage-url, or both.")
        hold_data_folder(fcntl.LOCK_EX)
        journal.write_pending()
        try:
            with ExitStack() as stack:
                if database := stack.enter_context(databases.opened(database_url)) if database_url else None:
                    with pool.using(database):
                        if databases.has_data():
                            raise CommandError("That database has data. Name an empty one.")
                mark = Installation.load().store_mark
                if environment.storage_url(storage_url):
                    mark = self._copy_files(stores.at(storage_url), mark)
                if database:
                    databases.copy(connections[DEFAULT_DB_ALIAS], database)
                    stack.enter_context(pool.using(database))
                Installation.objects.update(store_mark=mark)
        except (ImproperlyConfigured, Refused) as error:
            raise CommandError(str(error)) from None
        changed = ["FORUM_DATABASE_URL"] * bool(database_url) + ["FORUM_STORAGE_URL"] * bool(storage_url)
        self.stdout.write(f"Done. Set {' and '.join(changed)}, run `forum verify`, and start the archive.")

    def _copy_files(self, target: stores.Store, mark: str) -> str:
        if (found := installation.mark_of(target)) and not installation.are_of_one_archive(found, mark):
            raise CommandError("That bucket holds another archive. Name an empty one, or another prefix.")
        copied = copy_files(stores.current(), target)
        self.stdout.write("\n".join([*copied.problems, f"The bucket holds {copied}."]))
        if copied.failed:
            raise CommandError("Some files are damaged or missing. Run `forum verify --repair`, and then this again.")
        installation.write_mark(target, mark := installation.next_mark(mark))
        return mark
