from collections.abc import Iterator
from pathlib import Path
from typing import Any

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
from forum.maintenance import backups, journal, journal_entries, verification, vna_sampling
from forum.maintenance.models import Run
from forum.server.progress import with_progress
from forum.web import links

ACTOR = Actor("verify", Door.COMMAND)


def _announce_repair(key: int) -> None:
    with corrections.locked():
        if instance := Instance.objects.filter(pk=key).first():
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
        return bool(options.get("repair") and options.get("backup"))

    def handle(self, *args: Any, quick: bool, repair: bool, backup: Path | None, **options: Any) -> None:
        if backup and (not repair or not (backup / backups.LABEL).exists()):
            raise CommandError("--backup needs --repair, and a folder that `forum backup` wrote.")
        if options.get("checked"):
            self._confirm(options["checked"])
            return
        if warning := volumes.database_warning():
            self.stdout.write(f"Warning: {warning}")
        with Run.recorded(Run.VERIFY):
            live_index.require(self.claims_store({"repair": repair, "backup": backup}))
            total, left = verification.count_files(), 0
            checks = (
                self._database(repair),
                self._files(total, quick, repair, backup),
                self._offloaded(repair),
                self._orphans(repair),
            )
            for check in checks:
                for line, is_mended in check:
                    self.stdout.write(line.encode(errors="replace").decode())
                    left += not is_mended
            verification.forget_mended()
            if repair and (index := live_index.of_database()):
                # What an older copy of the store lacked is now repaired, or known to be lost.
                positions.advance_soon(index.position._replace(journal_number=0))
        summary = f"{total:,} files checked, {left:,} problem{'s' * (left != 1)}.{self._list_doubtful_studies()}"
        Run.note(Run.VERIFY, summary, not left)
        if left:
            raise CommandError(summary)
        self.stdout.write(summary)

    def _confirm(self, study_uids: list[str]) -> None:
        try:
            for uid in study_uids:
                former_identities.confirm(uid.encode(errors="replace").decode(), ACTOR)
                self.stdout.write(f"Study {uid} stays where it is.")
        except Refused as error:
            raise CommandError(str(error)) from None

    def _list_doubtful_studies(self) -> str:
        """Print them without names, since the output may go to a log. Return a sentence for the summary."""
        found = list(former_identities.doubtful_studies())
        for study, former in found:
            what = "Study" if isinstance(study, Study) else f"Order {study.accession_number}, study"
            self.stdout.write(
                f"{what} {study.uid} came under a former identity (ID {former.patient_id}) that may be another "
                f"person's. Check it at {links.launch_url(study.uid)}"
            )
        if not found:
            return ""
        self.stdout.write("Reassign or cancel what is someone else's. For the rest: forum verify --checked STUDY_UID")
        return f" Studies for a person to check: {len(found):,}."

    def _database(self, repair: bool) -> Iterator[tuple[str, bool]]:
        damaged = list(verification.database_problems())
        yield from ((line, False) for line in damaged)
        try:
            is_whole = journal.is_whole()
        except Refused as error:
            raise CommandError(str(error)) from None
        if not is_whole:
            if repair := repair and not damaged:
                journal_entries.renew()
            outcome = "It was written anew." if repair else "--repair writes it anew from a sound database."
            yield f"Entries of the journal are damaged or missing. {outcome}", repair

    def _files(self, total: int, quick: bool, repair: bool, backup: Path | None) -> Iterator[tuple[str, bool]]:
        for file in with_progress(verification.all_files(), "Reading", total):
            if problem := verification.problem_of(file, quick):
                what = f"instance {file.uid}" if isinstance(file, Instance | Binned) else "a replaced instance"
                source = verification.repair(file, stores.Folder(backup) if backup else None) if repair else ""
                if source and source != verification.FROM_VNA and isinstance(file, Instance):
                    _announce_repair(file.pk)
                outcome = ""
                if source:
                    outcome = f" Repaired from {source}."
                elif repair and not verification.is_withheld(file):
                    outcome = " No good copy was found."
                yield f"{stores.OBJECTS}{file.path}, {what}: {problem}{outcome}", bool(source)

    def _offloaded(self, repair: bool) -> Iterator[tuple[str, bool]]:
        for instance in in_batches(nearline.unfetchable(), 1000):
            problem = f"Instance {instance.uid} is only on the VNA, which did not give it back."
            problem += f" {instance.recall.missing_reason}"
            if repair and vna_sampling.problem_of(instance) == "":
                yield f"{problem} Now it does.", True
            else:
                yield f"{problem} Import it from a backup or a disc, or have it sent again.", False

    def _orphans(self, repair: bool) -> Iterator[tuple[str, bool]]:
        if not (keys := {key for key in verification.unnamed() if not files.may_be_arriving(key)}):
            return
        # Again, for those that got their rows meanwhile.
        for key in (key for key in verification.unnamed() if key in keys):
            is_moved = repair and verification.set_aside(key)
            if is_moved:
                outcome = f"It was moved to {verification.SET_ASIDE}."
            else:
                outcome = "It cannot be moved." if repair else "A crash leaves such files, unacknowledged."
            yield f"{key}: It is an orphan, which no row names. {outcome}", is_moved
