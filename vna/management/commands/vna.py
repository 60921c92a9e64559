from argparse import BooleanOptionalAction
from typing import Any

from django.core.exceptions import ValidationError
from django.core.management import CommandError, CommandParser

from forum.command import ForumCommand
from forum.jobs import pause
from forum.nodes.management.nodes import node_named
from vna import offloading, overview
from vna.models import SERVICES, VnaSettings

_OPTIONS = (
    "delay_days",
    "delete_days",
    "delete_retrieved_days",
    "min_free_percent",
    "includes_earlier",
    "compares_all",
    "is_independent",
)


class Command(ForumCommand):
    help = "Set up offloading to a vendor-neutral archive, run one pass, or show its state."

    def add_arguments(self, parser: CommandParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        actions.add_parser("run", help="one pass, now; the gateway must be running")
        actions.add_parser("status")
        configure = actions.add_parser("configure", help="also switches offloading on; the admin site has the rest")
        configure.add_argument("--node", metavar="AET", required=True)
        configure.add_argument("--hub", metavar="AET")
        configure.add_argument("--delay-days", type=int, metavar="N")
        configure.add_argument("--delete-after-days", dest="delete_days", type=int, metavar="N")
        configure.add_argument("--delete-retrieved-after-days", dest="delete_retrieved_days", type=int, metavar="N")
        configure.add_argument("--min-free-percent", type=int, metavar="N")
        configure.add_argument(
            "--earlier", dest="includes_earlier", action=BooleanOptionalAction, help="also what is already stored"
        )
        configure.add_argument(
            "--compare-all",
            dest="compares_all",
            action=BooleanOptionalAction,
            help="fetch and compare every copy before deleting",
        )
        configure.add_argument(
            "--independent",
            dest="is_independent",
            action=BooleanOptionalAction,
            help="the VNA keeps its own copy of what it calls NEARLINE or OFFLINE",
        )

    def handle(self, *args: Any, action: str, **options: Any) -> None:
        settings = VnaSettings.load()
        problems = []
        if action == "configure":
            self._configure(settings, options)
            return
        if action == "run":
            if pause.is_on():
                raise CommandError(pause.REFUSAL)
            if not settings.enabled or not settings.communicates:
                raise CommandError("Offloading, or talking to the VNA, is switched off.")
            problems = offloading.run(settings)
        for total in overview.totals():
            if total.instances:
                self.stdout.write(f"{total.instances:>10,}  {total.state.label}")
        for error, count in overview.stuck():
            self.stdout.write(f"{count:>10,}  stuck. {error}")
        if problems:
            raise CommandError(" ".join(problems))

    def _configure(self, settings: VnaSettings, options: dict[str, Any]) -> None:
        """Save the nodes and the options that were given, switch offloading on, and print what will happen."""
        for role, title in (("vna", options["node"]), ("hub", options["hub"])):
            if title:
                for service in SERVICES:
                    setattr(settings, f"{role}_{service}", node_named(title))
        for name in _OPTIONS:
            if options[name] is not None:
                setattr(settings, name, options[name])
        settings.enabled = True
        try:
            settings.full_clean()
        except ValidationError as error:
            name, messages = next(iter(error.message_dict.items()))
            raise CommandError(f"{name.replace('_', ' ')}: {messages[0]}") from None
        offloading.apply(settings, declares_independent=bool(options["is_independent"]))
        self.stdout.write(
            f"Instances go to {settings.nodes('store')[0]} after {settings.delay_days:,} days, "
            f"and are deleted here {settings.delete_days:,} days after its commitment."
        )
