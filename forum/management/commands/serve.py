import os
import socket
import sys
from typing import Any

from django.conf import settings
from django.core.management import CommandParser
from django.db import connection

from forum import __version__
from forum.access import setup
from forum.archive.storage import volumes
from forum.command import ForumCommand
from forum.nodes.models import NetworkSettings
from forum.server import sockets
from forum.server.supervisor import Child, Supervisor

# -P keeps a folder named `forum` in the working directory from standing in for us.
_PYTHON = [sys.executable, "-P", "-m"]


def _listener_child(name: str, command: str, listener: socket.socket) -> Child:
    """Describe a child process that runs a `forum` command on a socket that we have opened."""
    return Child(name, [*_PYTHON, "forum", command, "--fd", str(listener.fileno())], [listener.fileno()])


def gunicorn(listener: socket.socket) -> list[str]:
    """Return the command line that runs the web server on this socket."""
    return [
        *_PYTHON,
        "gunicorn",
        "-c",
        "python:forum.server.gunicorn_config",
        "-b",
        f"fd://{listener.fileno()}",
        "forum.wsgi",
    ]


def web_address(listener: socket.socket) -> str:
    """Return the URL at which people reach the web server: the public URL, or else the socket's own address."""
    if settings.PUBLIC_URL:
        return str(settings.PUBLIC_URL)
    scheme = "https" if settings.SERVES_HTTPS else "http"
    return f"{scheme}://{sockets.address_of(listener)}"


class Command(ForumCommand):
    help = "Run the archive: web server, DICOM gateway, HL7 listener and job workers."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument(
            "--host", default="127.0.0.1", help="where to listen; 0.0.0.0 is all of IPv4, and :: adds IPv6"
        )
        parser.add_argument("--http-port", type=sockets.port_number, default=8000)
        parser.add_argument("--dicom-port", type=sockets.port_number, default=11119)
        parser.add_argument("--hl7-port", type=sockets.port_number, default=2575)

    def handle(self, *args: Any, host: str, http_port: int, dicom_port: int, hl7_port: int, **options: Any) -> None:
        with (
            sockets.listen(host, http_port, "--http-port") as http,
            sockets.listen(host, dicom_port, "--dicom-port") as dicom,
            sockets.listen(host, hl7_port, "--hl7-port") as hl7,
        ):
            extra_lines = self.prepare()
            supervisor = Supervisor(
                [
                    _listener_child("DICOM gateway", "dimse_gateway", dicom),
                    Child("web server", gunicorn(http), [http.fileno()]),
                    _listener_child("HL7 listener", "hl7_listener", hl7),
                    Child("job cluster", [*_PYTHON, "forum", "qcluster"]),
                ]
            )
            url = web_address(http)
            # The child processes read this for `settings.LINK_BASE`.
            os.environ["_FORUM_SERVED_URL"] = url
            self._announce(url, sockets.address_of(dicom), sockets.address_of(hl7), extra_lines)
            connection.close()
            supervisor.run()

    def prepare(self) -> list[str]:
        """Do a subclass's own set-up once the ports are open, and return further lines to print."""
        return []

    def _announce(self, web: str, dicom: str, hl7: str, extra_lines: list[str]) -> None:
        """Print where the archive listens, any warning, and a set-up link if it needs an administrator."""
        lines = [
            f"Forum Archive {__version__}",
            f"  Web    {web}/",
            f"  DICOM  {dicom}, AE title {' or '.join(NetworkSettings.load().local_titles)}",
            f"  HL7    {hl7}",
            f"  Data   {settings.DATA_DIR}",
            *extra_lines,
        ]
        warning = volumes.database_warning()
        if warning:
            lines += ["", f"Warning: {warning}"]
        setup_token = setup.new_key()
        if setup_token:
            lines += [
                "",
                "Create the administrator with this link, which works once:",
                f"  {web}/setup/{setup_token}/",
            ]
        self.stdout.write("\n".join(lines))
        self.stdout.flush()
