import argparse
import signal
import socket
from typing import Any

from django.core.management import CommandParser

from dimse_gateway.server import Server
from forum import listening
from forum.command import ForumCommand


class Command(ForumCommand):
    help = "Run the DICOM gateway alone."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--host", default="127.0.0.1")
        parser.add_argument("--port", "--dicom-port", type=listening.port_number, default=11119)
        parser.add_argument("--fd", type=int, help=argparse.SUPPRESS)

    def handle(self, *args: Any, host: str, port: int, fd: int | None, **options: Any) -> None:
        with listening.listen(host, port, "--port") if fd is None else socket.socket(fileno=fd) as listener:
            server = Server(listener)
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda *_: server.stopping.set())
            if fd is None:
                self.stdout.write(f"DICOM  {listening.address_of(listener)}")
                self.stdout.flush()
            server.run()
