import sys
from typing import Any

from django.conf import settings
from django.core.management import CommandParser
from django.db import connection

from forum import __version__, listening
from forum.access import setup
from forum.command import ForumCommand
from forum.nodes.models import NetworkSettings
from forum.supervisor import Child, Supervisor


class Command(ForumCommand):
    help = "Run the archive: the web server, the DICOM gateway and the job workers."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument(
            "--host", default="127.0.0.1", help="where to listen; 0.0.0.0 is all of IPv4, and :: adds IPv6"
        )
        parser.add_argument("--http-port", type=listening.port_number, default=8000)
        parser.add_argument("--dicom-port", type=listening.port_number, default=11119)

    def handle(self, *args: Any, host: str, http_port: int, dicom_port: int, **options: Any) -> None:
        with (
            listening.listen(host, http_port, "--http-port") as http,
            listening.listen(host, dicom_port, "--dicom-port") as dicom,
        ):
            # -P keeps a folder named `forum` in the working directory from standing in for us.
            python = [sys.executable, "-P", "-m"]
            web = [
                "gunicorn",
                "-c",
                "python:forum.gunicorn_config",
                "-b",
                f"fd://{http.fileno()}",
                "forum.wsgi",
            ]
            gateway = ["forum", "dimse_gateway", "--fd", str(dicom.fileno())]
            supervisor = Supervisor(
                [
                    Child("DICOM gateway", python + gateway, [dicom.fileno()]),
                    Child("web server", python + web, [http.fileno()]),
                    Child("job cluster", [*python, "forum", "qcluster"]),
                ]
            )
            self._announce(settings.PUBLIC_URL or f"http://{listening.address_of(http)}", listening.address_of(dicom))
            connection.close()
            supervisor.run()

    def _announce(self, web: str, dicom: str) -> None:
        lines = [
            f"Forum Archive {__version__}",
            f"  Web    {web}/",
            f"  DICOM  {dicom}, AE title {' or '.join(NetworkSettings.load().local_titles)}",
            f"  Data   {settings.DATA_DIR}",
        ]
        if key := setup.new_key():
            lines += [
                "",
                "Create the administrator with this link, which works once:",
                f"  {web}/setup/{key}/",
            ]
        self.stdout.write("\n".join(lines))
        self.stdout.flush()
