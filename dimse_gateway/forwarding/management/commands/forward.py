from datetime import time
from typing import Any

from django.core.exceptions import ValidationError
from django.core.management import CommandError, CommandParser

from dimse_gateway.forwarding.models import Rule
from forum.command import ForumCommand
from forum.nodes.management.nodes import node_named


def window(text: str) -> tuple[time, time]:
    """Parse a time window such as `22:00-6:00` into its start and end."""
    start, end = (time.fromisoformat(part.strip().zfill(5)) for part in text.split("-"))
    return start, end


class Command(ForumCommand):
    help = "Add, list or remove the rules that pass what arrives on to other nodes."

    def add_arguments(self, parser: CommandParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        actions.add_parser("list")
        actions.add_parser("remove").add_argument("number", type=int, help="as `list` shows it")
        add = actions.add_parser("add", help="each option that narrows it may be repeated")
        add.add_argument("--to", metavar="AET", required=True)
        add.add_argument("--from", dest="senders", metavar="AET", action="append", default=[])
        add.add_argument("--modality", action="append", default=[])
        add.add_argument("--sop-class", metavar="UID", action="append", default=[])
        add.add_argument("--where", metavar="KEYWORD=VALUE", action="append", default=[])
        add.add_argument("--delay-minutes", type=int, default=0)
        add.add_argument("--window", type=window, default=(None, None), help="such as 22:00-06:00")

    def handle(self, *args: Any, action: str, **options: Any) -> None:
        if action == "add":
            self._add_rule(options)
        elif action == "list":
            for rule in Rule.objects.select_related("destination"):
                limits = (rule.senders, rule.modalities, rule.sop_classes, *rule.attributes.splitlines())
                self.stdout.write(f"{rule}: {'; '.join(filter(None, limits)) or 'everything'}")
        else:
            deleted_count, _ = Rule.objects.filter(pk=options["number"]).delete()
            if not deleted_count:
                raise CommandError("There is no rule with this number.")

    def _add_rule(self, options: dict[str, Any]) -> None:
        rule = Rule(
            destination=node_named(options["to"]),
            senders=", ".join(options["senders"]),
            modalities=", ".join(options["modality"]),
            sop_classes=", ".join(options["sop_class"]),
            attributes="\n".join(options["where"]),
            delay_minutes=options["delay_minutes"],
        )
        rule.not_before, rule.not_after = options["window"]
        try:
            rule.full_clean()
        except ValidationError as error:
            raise CommandError(error.messages[0]) from None
        rule.save()
        self.stdout.write(f"{rule}, applies to what arrives from now on.")
