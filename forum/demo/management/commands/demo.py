import secrets

from django.conf import settings
from django.core.management import CommandError, CommandParser

from forum.access.models import User
from forum.access.roles import Role
from forum.archive.models import StorageSettings
from forum.cli import DEMO_PREFIX
from forum.db import writer
from forum.demo import clinic
from forum.management.commands import serve
from forum.server.progress import with_progress


class Command(serve.Command):
    help = "Run a separate archive with a synthetic eye clinic, which is deleted when it stops."

    def add_arguments(self, parser: CommandParser) -> None:
        super().add_arguments(parser)
        # Other ports than `serve`, so that it can run beside a real archive and gets none of its instruments' calls.
        parser.set_defaults(http_port=8001, dicom_port=11120, hl7_port=2576)

    def prepare(self) -> list[str]:
        """Fill the temporary archive with the synthetic clinic, and return the line that gives the login."""
        if not settings.DATA_DIR.name.startswith(DEMO_PREFIX):
            raise CommandError("Start the demo as `forum demo`, which gives it a folder of its own.")
        self.stdout.write("Drawing a synthetic clinic.")
        StorageSettings(min_free_mb=100).save()
        # The most telling records are first in the list, and arrive late. Last comes the extra person with the
        # wrong ID, who makes an identity conflict.
        extra_person = len(clinic.PEOPLE)
        numbers = [*reversed(range(len(clinic.PEOPLE))), extra_person]
        for number in with_progress(numbers, "Patients", len(numbers)):
            clinic.admit(number)
        clinic.open_for_today()
        writer.finish()
        password = secrets.token_hex(5)
        User.objects.create_user("demo", password=password, role=Role.ADMIN)
        return [f"Log in as demo, with the password {password}"]
