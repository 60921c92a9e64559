import os
import sys
from typing import Any

from django.core.management import CommandParser

from forum.command import ForumCommand
from forum.management.commands.serve import gunicorn, web_address
from forum.server import sockets


class Command(ForumCommand):
    help = "Run the web server alone."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--host", default="127.0.0.1")
        parser.add_argument("--port", "--http-port", type=sockets.port_number, default=8000)

    def handle(self, *args: Any, host: str, port: int, **options: Any) -> None:
        listener = sockets.listen(host, port, "--port")
        listener.set_inheritable(True)
        self.stdout.write(f"Web  {web_address(listener)}/")
        self.stdout.flush()
        os.execv(sys.executable, gunicorn(listener))
