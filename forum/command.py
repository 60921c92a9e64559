"""The base of our commands: each works on a new data folder, and fails with one line."""

import argparse
import fcntl
import signal
import socket
from collections.abc import Iterable
from typing import Any, TypeVar

from django.conf import settings
from django.core.management import BaseCommand, CommandError, CommandParser, call_command
from django.db import InterfaceError, OperationalError, connection
from django.db.migrations.executor import MigrationExecutor
from rich.console import Console
from rich.progress import track

from forum import listening
from forum.thread_server import ThreadServer

T = TypeVar("T")


class ForumCommand(BaseCommand):
    requires_system_checks = []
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
            migrate()
            return super().execute(*args, **options)
        except (OperationalError, InterfaceError) as error:
            raise CommandError(f"The database cannot be used: {str(error).splitlines()[0]}") from error


def with_progress(things: Iterable[T], what: str, total: int) -> Iterable[T]:
    console = Console(stderr=True)
    return track(things, what, total, console=console, disable=not console.is_terminal)


def migrate() -> None:
    with (settings.DATA_DIR / "migrate.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        executor = MigrationExecutor(connection)
        if executor.migration_plan(executor.loader.graph.leaf_nodes()):
            call_command("migrate", interactive=False, verbosity=0)


class ListenerCommand(ForumCommand):
    """Serves one port: its own, or one that `forum serve` hands it."""

    protocol: str
    default_port: int

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--host", default="127.0.0.1")
        option = f"--{self.protocol.lower()}-port"
        parser.add_argument("--port", option, type=listening.port_number, default=self.default_port)
        parser.add_argument("--fd", type=int, help=argparse.SUPPRESS)

    def handle(self, *args: Any, host: str, port: int, fd: int | None, **options: Any) -> None:
        with listening.listen(host, port, "--port") if fd is None else socket.socket(fileno=fd) as listener:
            server = self.server(listener)
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda *_: server.stopping.set())
            if fd is None:
                self.stdout.write(f"{self.protocol}  {listening.address_of(listener)}")
                self.stdout.flush()
            connection.close()
            server.run()

    def server(self, listener: socket.socket) -> ThreadServer:
        raise NotImplementedError
