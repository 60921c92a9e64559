from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from django.core.management import CommandError, CommandParser

from forum.access.audit import Actor
from forum.access.models import Door
from forum.archive import signals
from forum.archive.errors import Refused
from forum.archive.identity import corrections, former_identities
from forum.archive.models import Binned, Instance, Study
from forum.archive.signals import Arrival, Outcome
from forum.archive.storage import files, live_index, nearline, positions, stores, volumes
from forum.command import ForumCommand
from forum.db.batches import in_batches
from forum.db.keys import PrimaryKey
from forum.maintenance import backups, journal, journal_entries, verification, vna_sampling
from forum.maintenance.models import Run
from forum.server.progress import with_progress
from forum.web import links

ACTOR = Actor("verify", Door.COMMAND)
_ROWS_AT_ONCE = 1000


class _Problem(NamedTuple):
    """Something that a check has found: the line to print, and whether `--repair` has mended it."""

    line: str
    is_mended: bool


def _announce_repair(instance_key: PrimaryKey) -> None:
    """Send the `stored` signal for an instance whose file has been repaired, if the instance still exists."""
    with corrections.locked():
        instance = Instance.objects.filter(pk=instance_key).first()
        if instance:
            signals.stored.send(Instance, arrival=Arrival.without_sender(instance, ACTOR, Outcome.RESTORED))


class Command(ForumCommand):
    help = "Find missing, altered and orphaned files, a damaged database, and studies whose patient is in doubt."
    works_without_files = True

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--quick", action="store_true", help="compare sizes, and read no file")
        parser.add_argument(
            "--repair", action="store_true", help="fetch good copies from the VNA or --backup, and set orphans aside"
        )
        parser.add_argument("--backup", metavar="DIR", type=Path)
        parser.add_argument(
            "--checked", metavar="STUDY_UID", action="append", help="a listed study is under the right patient"
        )

    def claims_store(self, options: dict[str, Any]) -> bool:
        """Return whether an empty store may be taken for ours, which it may if we repair it from a backup."""
        return bool(options.get("repair") and options.get("backup"))

    def handle(self, *args: Any, quick: bool, repair: bool, backup: Path | None, **options: Any) -> None:
        if backup and (not repair or not (backup / backups.LABEL).exists()):
            raise CommandError("--backup needs --repair, and a folder that `forum backup` wrote.")
        if options.get("checked"):
            self._confirm_studies(options["checked"])
            return
        warning = volumes.database_warning()
        if warning:
            self.stdout.write(f"Warning: {warning}")
        with Run.recorded(Run.VERIFY):
            live_index.require(self.claims_store({"repair": repair, "backup": backup}))
            total = verification.count_files()
            unmended = self._run_checks(total, quick, repair, backup)
            verification.forget_mended()
            index = live_index.of_database() if repair else None
            if index:
                # What an older copy of the store lacked is now repaired, or known to be lost.
                positions.advance_soon(index.position._replace(journal_number=0))
        noun = "problem" if unmended == 1 else "problems"
        summary = f"{total:,} files checked, {unmended:,} {noun}."
        summary += self._list_doubtful_studies()
        Run.note(Run.VERIFY, summary, is_clean=not unmended)
        if unmended:
            raise CommandError(summary)
        self.stdout.write(summary)

    def _run_checks(self, total: int, quick: bool, repair: bool, backup: Path | None) -> int:
        """Run every check, print each problem as it is found, and return how many were not mended."""
        checks = (
            self._check_database(repair),
            self._check_files(total, quick, repair, backup),
            self._check_offloaded(repair),
            self._check_orphans(repair),
        )
        unmended = 0
        for check in checks:
            for problem in check:
                # A file's name may hold bytes that are not UTF-8.
                self.stdout.write(problem.line.encode(errors="replace").decode())
                if not problem.is_mended:
                    unmended += 1
        return unmended

    def _confirm_studies(self, study_uids: list[str]) -> None:
        """Record that a person has found these doubtful studies to be under the right patient."""
        try:
            for uid in study_uids:
                former_identities.confirm(uid.encode(errors="replace").decode(), ACTOR)
                self.stdout.write(f"Study {uid} stays where it is.")
        except Refused as error:
            raise CommandError(str(error)) from None

    def _list_doubtful_studies(self) -> str:
        """Print the studies whose patient is in doubt, and return a sentence about them for the summary, if any.

        No names are printed, since the output may go to a log.
        """
        doubtful = list(former_identities.doubtful_studies())
        for study, former in doubtful:
            what = "Study" if isinstance(study, Study) else f"Order {study.accession_number}, study"
            self.stdout.write(
                f"{what} {study.uid} came under a former identity (ID {former.patient_id}) that may be another "
                f"person's. Check it at {links.launch_url(study.uid)}"
            )
        if not doubtful:
            return ""
        self.stdout.write("Reassign or cancel what is someone else's. For the rest: forum verify --checked STUDY_UID")
        return f" Studies for a person to check: {len(doubtful):,}."

    def _check_database(self, repair: bool) -> Iterator[_Problem]:
        """Yield the problems of the database and the journal. A repair renews the journal from a sound database."""
        database_problems = list(verification.database_problems())
        for line in database_problems:
            yield _Problem(line, is_mended=False)
        try:
            is_whole = journal.is_whole()
        except Refused as error:
            raise CommandError(str(error)) from None
        if is_whole:
            return
        problem = "Entries of the journal are damaged or missing."
        if repair and not database_problems:
            journal_entries.renew()
            yield _Problem(f"{problem} It was written anew.", is_mended=True)
        else:
            yield _Problem(f"{problem} --repair writes it anew from a sound database.", is_mended=False)

    def _check_files(self, total: int, quick: bool, repair: bool, backup: Path | None) -> Iterator[_Problem]:
        """Yield a problem for each file that is missing or damaged. A repair looks for a good copy of it."""
        for file in with_progress(verification.all_files(), "Reading", total):
            problem = verification.problem_of(file, quick)
            if not problem:
                continue
            what = f"instance {file.uid}" if isinstance(file, Instance | Binned) else "a replaced instance"
            source = ""
            if repair:
                source = verification.repair(file, stores.Folder(backup) if backup else None)
            # A file from the VNA has come through ingest, which has sent the signal.
            if source and source != verification.FROM_VNA and isinstance(file, Instance):
                _announce_repair(file.pk)
            outcome = ""
            if source:
                outcome = f" Repaired from {source}."
            elif repair and not verification.is_withheld(file):
                outcome = " No good copy was found."
            yield _Problem(f"{stores.OBJECTS}{file.path}, {what}: {problem}{outcome}", is_mended=bool(source))

    def _check_offloaded(self, repair: bool) -> Iterator[_Problem]:
        """Yield a problem for each offloaded instance that the VNA failed to give back. A repair asks it again."""
        for instance in in_batches(nearline.unfetchable(), _ROWS_AT_ONCE):
            problem = f"Instance {instance.uid} is only on the VNA, which did not give it back."
            problem += f" {instance.recall.missing_reason}"
            if repair and vna_sampling.problem_of(instance) == "":
                yield _Problem(f"{problem} Now it does.", is_mended=True)
            else:
                yield _Problem(f"{problem} Import it from a backup or a disc, or have it sent again.", is_mended=False)

    def _check_orphans(self, repair: bool) -> Iterator[_Problem]:
        """Yield a problem for each file in the store that no row names. A repair moves it to `lost+found/`."""
        suspects = {storage_key for storage_key in verification.unnamed() if not files.may_be_arriving(storage_key)}
        if not suspects:
            return
        # A second look leaves out the files that got their rows meanwhile.
        for storage_key in verification.unnamed():
            if storage_key not in suspects:
                continue
            is_moved = repair and verification.set_aside(storage_key)
            if is_moved:
                outcome = f"It was moved to {verification.SET_ASIDE}."
            elif repair:
                outcome = "It cannot be moved."
            else:
                outcome = "A crash leaves such files, unacknowledged."
            yield _Problem(f"{storage_key}: It is an orphan, which no row names. {outcome}", is_mended=is_moved)
