import fcntl
import secrets
from contextlib import ExitStack
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.core.management import CommandError, CommandParser
from django.db import DEFAULT_DB_ALIAS, connections

from forum import environment
from forum.archive.errors import Refused
from forum.archive.models import Installation
from forum.archive.storage import installation, live_index, store_marks, stores
from forum.archive.storage.store_marks import LiveIndex
from forum.command import ForumCommand, hold_data_folder
from forum.db import pool
from forum.maintenance import database_copy, journal
from forum.maintenance.file_copy import Copied, copy_files
from forum.maintenance.models import Damage


class Command(ForumCommand):
    help = "Copy the stopped archive to PostgreSQL, to a bucket, or to both. The files stay here too."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--database-url", metavar="URL", default="", help="of an empty database")
        parser.add_argument("--storage-url", metavar="URL", default="")
        parser.add_argument("--despite-damage", action="store_true", help="leave behind files that cannot be read")

    def handle(
        self, *args: Any, database_url: str, storage_url: str, despite_damage: bool = False, **options: Any
    ) -> None:
        if not database_url and not storage_url:
            raise CommandError("Give --database-url, --storage-url, or both.")
        hold_data_folder(fcntl.LOCK_EX)
        try:
            live_index.require()
            journal.write_pending()
            self._move(database_url, storage_url, despite_damage)
        except (ImproperlyConfigured, Refused) as error:
            raise CommandError(str(error)) from None
        given = {"FORUM_DATABASE_URL": database_url, "FORUM_STORAGE_URL": storage_url}
        names = " and ".join(name for name, url in given.items() if url)
        self.stdout.write(f"Done. Set {names}, also for scheduled commands. Run `forum verify`, and start the archive.")

    def _move(self, database_url: str, storage_url: str, despite_damage: bool) -> None:
        """Copy the files, the database or both, and then mark the new as live and the old as moved away."""
        before = Installation.load()
        old_store = stores.current()
        with ExitStack() as stack:
            database = stack.enter_context(database_copy.opened(database_url)) if database_url else None
            if database:
                with pool.using(database):
                    if database_copy.has_data():
                        raise CommandError("That database has data. Name an empty one.")
            new_store = old_store
            mark = before.store_mark
            home = secrets.token_hex(8)
            if environment.storage_url(storage_url):
                new_store = stores.at(storage_url)
                mark = installation.next_mark(mark)
                self._copy_files(new_store, before, despite_damage)
                installation.write_mark(new_store, mark)
            if database:
                database_copy.copy(connections[DEFAULT_DB_ALIAS], database)
                # The old index is retired before the new one is named, so that two are never live.
                Installation.objects.update(home=live_index.MOVED_AWAY)
                stack.enter_context(pool.using(database))
            Installation.objects.update(store_mark=mark, home=home)
            if new_store is not old_store:
                # An older copy of the database must not take the old store for the archive's.
                store_marks.write_live_index(old_store, LiveIndex(live_index.MOVED_AWAY, before.lineage))
            live_index.claim(new_store)

    def _copy_files(self, target: stores.Store, ours: Installation, despite_damage: bool) -> None:
        """Copy the files and the journal to a bucket, unless it holds another archive or is in use."""
        target_mark = installation.mark_of(target)
        live = store_marks.read_live_index(target)
        if target_mark and not installation.are_of_one_archive(target_mark, ours.store_mark):
            raise CommandError("That bucket holds another archive. Name an empty one, or another prefix.")
        if live and live.home != live_index.MOVED_AWAY:
            raise CommandError("That bucket is in use by this archive or a copy of it. Name an empty one.")
        copied = copy_files(stores.current(), target)
        self.stdout.write("\n".join([*copied.problems, f"The bucket holds {copied}."]))
        if copied.failed:
            self._leave_behind(copied, despite_damage)

    def _leave_behind(self, copied: Copied, despite_damage: bool) -> None:
        """Record the files that could not be copied as damaged, or stop the move if any of that damage is new.

        Damage that `verify` has already reported does not hold up the move, and with `despite_damage` none does.
        """
        known_damage = set(Damage.objects.values_list("path", flat=True))
        if not despite_damage and any(file.path not in known_damage for file, _ in copied.failed):
            raise CommandError(
                "Some files cannot be read. Run `forum verify --repair`, or bring them back from cold storage, and "
                "then this again. To move without them, add --despite-damage."
            )
        for file, problem in copied.failed:
            Damage.objects.get_or_create(path=file.path, defaults={"problem": problem})
        self.stdout.write(
            f"Files that were left behind: {len(copied.failed):,}. Their instances stay in the index, and a resend "
            "restores them. Keep the old files, in case they can be read later."
        )
