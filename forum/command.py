"""The base classes of our commands. A command can start on an empty data folder, and reports failure in one line."""

import argparse
import fcntl
import gc
import os
import signal
import socket
from functools import cache
from typing import Any

from django.conf import settings
from django.core.management import BaseCommand, CommandError, CommandParser
from django.db import DatabaseError, InterfaceError, connection

from forum.archive import signals
from forum.archive.errors import NotLive, StoreAway
from forum.archive.storage import installation
from forum.db.upgrade import migrate
from forum.server import sockets
from forum.server.thread_server import ThreadServer


class ForumCommand(BaseCommand):
    """A management command that gets the archive ready before it runs."""

    requires_system_checks = []
    # Set by the commands that restore or rebuild a lost index, which skip the checks that need one.
    works_without_index = False
    # Set by the commands that bring lost files back or report their loss, which must run while files are missing.
    works_without_files = False
    suppressed_base_arguments = {
        "--version",
        "--verbosity",
        "--settings",
        "--pythonpath",
        "--traceback",
        "--no-color",
        "--force-color",
    }

    def execute(self, *args: Any, **options: Any) -> Any:
        """Migrate the database, check that it and the files belong together, and run the command.

        An unusable database or store becomes a `CommandError`, which Django prints without a traceback.
        """
        try:
            was_behind = migrate()
            installation.join(self.works_without_index, self.claims_store(options))
            if not self.works_without_index and not self.works_without_files:
                installation.require_objects_folder()
            if not self.works_without_index:
                installation.require_newest_file(only_notes=self.works_without_files)
            hold_data_folder(fcntl.LOCK_SH)
            if was_behind and not self.works_without_index:
                signals.upgraded.send(type(self))
            return super().execute(*args, **options)
        except (NotLive, StoreAway) as error:
            raise CommandError(str(error)) from None
        except (DatabaseError, InterfaceError) as error:
            raise CommandError(f"The database cannot be used: {str(error).splitlines()[0]}") from error

    def claims_store(self, options: dict[str, Any]) -> bool:
        """Return whether this run may adopt an empty store as the archive's, because it will fill it."""
        return False


@cache
def _running_lock() -> int:
    """Open the data folder's lock file once, and return a descriptor that stays open across `exec`."""
    descriptor = os.open(settings.DATA_DIR / "running.lock", os.O_RDWR | os.O_CREAT, 0o600)
    os.set_inheritable(descriptor, True)
    return descriptor


def hold_data_folder(how: int) -> None:
    """Lock the data folder until this process ends, or raise `CommandError` if another process is in the way.

    Every command takes `fcntl.LOCK_SH`. One that needs the archive stopped also takes `fcntl.LOCK_EX`.
    """
    try:
        fcntl.flock(_running_lock(), how | fcntl.LOCK_NB)
    except BlockingIOError:
        reason = "Stop the archive first." if how == fcntl.LOCK_EX else "A restore, rebuild or move is running."
        raise CommandError(reason) from None


class ListenerCommand(ForumCommand):
    """A command that serves one port: either its own, or a socket that `forum serve` hands it."""

    protocol: str
    default_port: int

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--host", default="127.0.0.1")
        option = f"--{self.protocol.lower()}-port"
        parser.add_argument("--port", option, type=sockets.port_number, default=self.default_port)
        parser.add_argument("--fd", type=int, help=argparse.SUPPRESS)

    def handle(self, *args: Any, host: str, port: int, fd: int | None, **options: Any) -> None:
        listener = sockets.listen(host, port, "--port") if fd is None else socket.socket(fileno=fd)
        with listener:
            server = self.server(listener)
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda *_: server.stopping.set())
            if fd is None:
                self.stdout.write(f"{self.protocol}  {sockets.address_of(listener)}")
                self.stdout.flush()
            connection.close()
            # The objects made during start-up live for good, so the garbage collector can skip them.
            gc.freeze()
            server.run()

    def server(self, listener: socket.socket) -> ThreadServer:
        """Return the server that takes this socket's connections. Each subclass supplies its own."""
        raise NotImplementedError
