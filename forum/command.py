"""The base of our commands: each works on a new data folder, and fails with one line."""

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
    requires_system_checks = []
    # For the commands that bring a lost index back.
    works_without_index = False
    # For the commands that bring lost files back, or report their loss.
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
        """Whether it may take an empty store for the archive's, because it will fill it."""
        return False


@cache
def _running_lock() -> int:
    os.set_inheritable(descriptor := os.open(settings.DATA_DIR / "running.lock", os.O_RDWR | os.O_CREAT, 0o600), True)
    return descriptor


def hold_data_folder(how: int) -> None:
    """Every command holds it shared, and one that needs the archive stopped holds it alone."""
    try:
        fcntl.flock(_running_lock(), how | fcntl.LOCK_NB)
    except BlockingIOError:
        is_alone = how == fcntl.LOCK_EX
        raise CommandError(
            "Stop the archive first." if is_alone else "A restore, rebuild or move is running."
        ) from None


class ListenerCommand(ForumCommand):
    """Serves one port: its own, or one that `forum serve` hands it."""

    protocol: str
    default_port: int

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--host", default="127.0.0.1")
        option = f"--{self.protocol.lower()}-port"
        parser.add_argument("--port", option, type=sockets.port_number, default=self.default_port)
        parser.add_argument("--fd", type=int, help=argparse.SUPPRESS)

    def handle(self, *args: Any, host: str, port: int, fd: int | None, **options: Any) -> None:
        with sockets.listen(host, port, "--port") if fd is None else socket.socket(fileno=fd) as listener:
            server = self.server(listener)
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda *_: server.stopping.set())
            if fd is None:
                self.stdout.write(f"{self.protocol}  {sockets.address_of(listener)}")
                self.stdout.flush()
            connection.close()
            # What start-up made stays for good, so no collection need look at it again.
            gc.freeze()
            server.run()

    def server(self, listener: socket.socket) -> ThreadServer:
        raise NotImplementedError
