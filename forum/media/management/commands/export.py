from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from django.core.management import CommandError, CommandParser
from django.db.models import QuerySet

from forum.access.audit import Actor
from forum.access.models import Door
from forum.archive.errors import Refused
from forum.archive.management.patients import patient_named
from forum.archive.models import Instance, Study
from forum.command import ForumCommand
from forum.media import profiles, writers
from forum.media.filesets import Entry, Export
from forum.server.progress import with_progress

# The names of so many discs are checked to be free before anything is written.
_DISCS_CHECKED = 999


class Command(ForumCommand):
    help = "Write studies with a DICOMDIR to a folder, a .zip or an .iso. With no choice, the whole archive."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("out", metavar="OUT", type=Path)
        parser.add_argument("--study", metavar="UID", action="append", default=[], help="may be repeated")
        parser.add_argument("--patient-id", metavar="ID", action="append", default=[], help="may be repeated")
        parser.add_argument("--issuer", default="", help="of those IDs")
        parser.add_argument(
            "--profile", choices=profiles.PROFILES, type=str.upper, help="default: the DVD one that changes least"
        )
        parser.add_argument("--capacity-mb", type=int, help="of a disc; further ones are named OUT-2 and so on")

    def handle(self, *args: Any, out: Path, capacity_mb: int | None, **options: Any) -> None:
        suffix = out.suffix.lower()
        instances = self._chosen_instances(options)
        if capacity_mb is not None and (suffix == ".zip" or capacity_mb < 2):
            raise CommandError("--capacity-mb is at least 2, and is for folders and disc images.")
        if suffix == ".iso" or capacity_mb:
            for disc in range(1, _DISCS_CHECKED + 1):
                _check_unused(writers.numbered(out.absolute(), disc))
        else:
            _check_unused(out)
        export = Export(instances, options["profile"] or profiles.AUTOMATIC, Actor("export", Door.COMMAND))
        if capacity_mb:
            export.capacity = capacity_mb << 20
        elif suffix == ".iso":
            export.capacity = export.profile.capacity
        try:
            out.parent.mkdir(parents=True, exist_ok=True)
            paths = self._write(export, _with_progress_bar(export.entries(), instances.count()), out.absolute())
        except (OSError, Refused) as error:
            reason = getattr(error, "strerror", None) or error
            raise CommandError(f"{out} could not be written: {reason}") from None
        summary = f"{export.exported:,} instances as {export.profile.name}: {', '.join(map(str, paths))}"
        self.stdout.write("\n".join([*export.notes, summary]))
        if export.left_out:
            raise CommandError(f"{export.left_out:,} instances were left out.")

    def _chosen_instances(self, options: dict[str, Any]) -> QuerySet[Instance]:
        """Return the instances of the patients and studies that the options name, or all if they name none."""
        patients = [patient_named(patient_id, options["issuer"]) for patient_id in options["patient_id"]]
        studies = Study.objects.filter(patient__in=patients) if patients else Study.objects.all()
        for uid in options["study"]:
            if not uid.isascii() or not studies.filter(uid=uid).exists():
                whose = " of this patient" if patients else ""
                raise CommandError(f"There is no study {uid!a}{whose}.")
        if options["study"]:
            studies = studies.filter(uid__in=options["study"])
        instances = Instance.objects.filter(series__study__in=studies)
        if not instances.exists():
            raise CommandError("There is nothing to export.")
        return instances

    def _write(self, export: Export, entries: Iterable[Entry], out: Path) -> list[Path]:
        """Write disc images, a ZIP or folders, as the suffix of `out` asks. Return the paths that were written."""
        if out.suffix.lower() == ".iso":
            return writers.to_images(entries, export.profile.has_udf, out)
        if out.suffix.lower() != ".zip":
            return writers.to_folder(entries, out)
        with out.open("xb") as file:
            file.writelines(writers.zipped(entries))
        return [out]


def _check_unused(path: Path) -> None:
    """Raise `CommandError` if anything but an empty folder is at the path."""
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise CommandError(f"{path} already exists. Choose another name.")


def _with_progress_bar(entries: Iterable[Entry], total: int) -> Iterator[Entry]:
    """Yield the entries, and advance a progress bar of `total` steps at each DICOM file."""
    ticks = iter(with_progress(range(total), "Exporting", total))
    for entry in entries:
        if entry.path.startswith("DICOM/"):
            next(ticks, None)
        yield entry
    next(ticks, None)
