from datetime import date
from typing import Any

from django.core.management import CommandError, CommandParser

from dimse_gateway import scu, sop_classes
from dimse_gateway.remote import retrieving
from dimse_gateway.remote.inventory import Inventory
from dimse_gateway.remote.querying import Target
from dimse_gateway.requestor import CallFailed
from forum.command import ForumCommand
from forum.nodes.management.nodes import node_named
from forum.nodes.models import Node
from forum.server.progress import with_progress


class Command(ForumCommand):
    help = "Retrieve all studies of another archive. The gateway must be running. Run it again to resume."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--from", dest="title", metavar="AET", required=True)
        parser.add_argument("--since", type=date.fromisoformat, help="the first study date, such as 2015-01-01")
        parser.add_argument("--until", type=date.fromisoformat, help="the last study date")
        parser.add_argument("--skip-undated", action="store_true", help="do not look for studies without a date")

    def handle(self, *args: Any, title: str, since: date | None, until: date | None, **options: Any) -> None:
        if since and until and since > until:
            raise CommandError("--since is after --until.")
        node = node_named(title)
        try:
            with scu.to(node, sop_classes.STUDY_ROOT_FIND) as call:
                inventory = Inventory(call, since, until)
                inventory.take(undated_too=not options["skip_undated"])
            studies = inventory.dated | ({} if options["skip_undated"] else inventory.undated)
            self.stdout.write(
                f"{node} lists {len(studies):,} studies, {len(studies) - len(inventory.dated):,} of them undated."
            )
            expected, missing = self._retrieve(node, studies)
        except CallFailed as error:
            raise CommandError(f"{error} Run this again to resume.") from None
        inventory.forget()
        self.stdout.write(f"{expected - missing:,} of its {expected:,} instances are here.")
        if inventory.was_capped:
            self.stdout.write(
                f"{node} caps its answers, which can hide studies without a patient ID. Compare its own total."
            )
        if inventory.doubts:
            raise CommandError(f"{node} would not list all of {'; '.join(inventory.doubts[:5])}. Raise its limit.")
        if missing:
            raise CommandError(f"{missing:,} instances are missing.")

    def _retrieve(self, node: Node, studies: dict[str, int]) -> tuple[int, int]:
        """Retrieve what we lack of each study. Return how many instances were expected, and how many are missing."""
        expected = missing = 0
        for uid, count in with_progress(studies.items(), "Retrieving", len(studies)):
            target = Target(uid)
            is_here = count > 0 and count == target.held().filter(sender=node.ae_title).count()
            if is_here:
                expected += count
                continue
            result = retrieving.complete(node, target, count, skips_deleted=True)
            expected += result.expected
            missing += result.missing
            if result.missing:
                self.stdout.write(f"Study {uid} lacks {result.missing:,} of {result.expected:,}. {result.problem}")
        return expected, missing
