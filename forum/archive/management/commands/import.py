from collections import Counter
from datetime import datetime
from pathlib import Path
from typing import Any

from django.core.management import CommandError, CommandParser
from django.utils import timezone

from forum.access.audit import Actor
from forum.access.models import Door
from forum.archive import file_import
from forum.archive.errors import OutOfSpace, Refused
from forum.archive.ingest import Intake
from forum.archive.management.patients import patient_named
from forum.archive.secondary_capture import Details
from forum.archive.signals import Outcome
from forum.command import ForumCommand
from forum.imaging import kinds
from forum.imaging.errors import Unreadable
from forum.nodes.models import DuplicatePolicy
from forum.server.progress import with_progress


class Command(ForumCommand):
    help = "Store DICOM files, folders, ZIPs and DICOMDIRs, and a patient's pictures and PDFs. It is safe to run again."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("paths", metavar="PATH", nargs="+", type=Path)
        parser.add_argument("--patient-id", help="whose the pictures and PDFs are; DICOM files name their own patient")
        parser.add_argument("--issuer", default="", help="of that ID")
        parser.add_argument("--eye", choices=["R", "L", "B"], type=str.upper, default="")
        parser.add_argument("--modality", choices=kinds.MODALITIES, type=str.upper, default="", metavar="M")
        parser.add_argument("--date", type=datetime.fromisoformat, help="when they were taken: 2026-01-05T10:15")

    def handle(self, *args: Any, paths: list[Path], **options: Any) -> None:
        for path in paths:
            if not path.exists():
                raise CommandError(
                    f"{_printable(str(path))} does not exist. Check the path, and that its disc is mounted."
                )
        details = _details_from(options)
        intake = Intake(Actor("import", Door.COMMAND), DuplicatePolicy.IDENTICAL, invent_instance_uids=True)
        outcomes: Counter[Outcome] = Counter()
        skipped: list[str] = []
        failures = 0
        total = sum(1 for path in paths for _ in file_import.candidates(path))
        candidates = (candidate for path in paths for candidate in file_import.candidates(path))
        try:
            for candidate in with_progress(candidates, "Importing", total):
                try:
                    outcome, patient_key = file_import.store(candidate, intake, details)
                    outcomes[outcome] += 1
                    if details and patient_key != details.patient.pk:
                        self.stdout.write(f"{_printable(candidate.name)} names another patient, and is filed there.")
                except file_import.Extra:
                    pass
                except OutOfSpace as error:
                    raise CommandError(f"{error} Make room or repair the storage, and run this again.") from None
                except (file_import.NotAnObject, Refused, Unreadable) as error:
                    skipped.append(f"Skipped {_printable(candidate.name)}: {error}")
                    # A stray file is no failure, unless it was itself given as a PATH to import for a patient.
                    was_meant = bool(details) and Path(candidate.name) in paths
                    if was_meant or not isinstance(error, file_import.NotAnObject):
                        failures += 1
        finally:
            self.stdout.write("\n".join([*skipped, _summary(outcomes, len(skipped))]))
        if failures:
            raise CommandError(f"{failures:,} of {total:,} files could not be stored. The lines above say what to do.")
        if not outcomes:
            raise CommandError("Nothing to store was found. For pictures and PDFs, add --patient-id.")


def _details_from(options: dict[str, Any]) -> Details | None:
    """Return what the options say about pictures and PDFs, or None if they name no patient."""
    if options["patient_id"] is None:
        return None
    patient = patient_named(options["patient_id"], options["issuer"])
    taken_at = options["date"] or timezone.localtime()
    return Details(patient, taken_at=taken_at, modality=options["modality"], eye=options["eye"])


def _summary(outcomes: Counter[Outcome], skipped_count: int) -> str:
    """Return the closing line, such as "3 stored, 1 already there, 0 skipped"."""
    counts = []
    for outcome in Outcome:
        if outcomes[outcome] or outcome == Outcome.STORED:
            counts.append(f"{outcomes[outcome]:,} {outcome.value}")
    return f"{', '.join(counts)}, {skipped_count:,} skipped."


def _printable(name: str) -> str:
    """Return a file's name with `?` for each character that a terminal should not be sent."""
    return "".join(character if character.isprintable() else "?" for character in name)
