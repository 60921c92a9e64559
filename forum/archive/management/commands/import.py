from collections import Counter
from pathlib import Path
from typing import Any

from django.core.management import CommandError, CommandParser

from forum.access.audit import Actor
from forum.access.models import Door
from forum.archive import importing
from forum.archive.errors import OutOfSpace, Refused
from forum.archive.ingest import Intake, Outcome
from forum.command import ForumCommand, with_progress
from forum.imaging.errors import Unreadable
from forum.nodes.models import DuplicatePolicy


class Command(ForumCommand):
    help = "Store DICOM files, folders, ZIPs and DICOMDIRs. It is safe to run again."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("paths", metavar="PATH", nargs="+", type=Path)

    def handle(self, *args: Any, paths: list[Path], **options: Any) -> None:
        for path in paths:
            if not path.exists():
                raise CommandError(f"{_printable(str(path))} does not exist.")
        intake = Intake(Actor("import", Door.COMMAND), DuplicatePolicy.IDENTICAL, invent_instance_uids=True)
        outcomes: Counter[Outcome] = Counter()
        skipped: list[str] = []
        failures = 0
        total = sum(1 for path in paths for _ in importing.candidates(path))
        found = (candidate for path in paths for candidate in importing.candidates(path))
        try:
            for candidate in with_progress(found, "Importing", total):
                try:
                    outcomes[importing.store(candidate, intake)] += 1
                except OutOfSpace as error:
                    raise CommandError(f"{error} Make room, and run this again.") from None
                except (importing.NotAnObject, Refused, Unreadable) as error:
                    skipped.append(f"Skipped {_printable(candidate.name)}: {error}")
                    failures += not isinstance(error, importing.NotAnObject)
        finally:
            counts = [
                f"{outcomes[kind]:,} {kind.value}" for kind in Outcome if outcomes[kind] or kind == Outcome.STORED
            ]
            self.stdout.write("\n".join([*skipped, f"{', '.join(counts)}, {len(skipped):,} skipped."]))
        if failures:
            raise CommandError(f"{failures:,} of {total:,} files could not be stored.")
        if not outcomes:
            raise CommandError("No DICOM object was found.")


def _printable(name: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in name)
