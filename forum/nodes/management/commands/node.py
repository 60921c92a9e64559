from argparse import BooleanOptionalAction
from typing import Any

from django.core.exceptions import ValidationError
from django.core.management import CommandError, CommandParser

from forum.command import ForumCommand
from forum.nodes.models import DuplicatePolicy, Node

_FIELDS = ("host", "port", "modality", "description", "pinned", "duplicates", "latin1", "uses_tls", "certificate_name")


class Command(ForumCommand):
    help = "Register an instrument or another archive, or list them."

    def add_arguments(self, parser: CommandParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        actions.add_parser("list", help="list the registered nodes")
        add = actions.add_parser("add", help="register a node, or change one; no restart is needed")
        add.add_argument("ae_title", metavar="AET")
        add.add_argument("--host", help="its name or address; with --port, the default is this machine")
        add.add_argument("--port", type=int, help="where it listens, for C-MOVE and storage commitment")
        add.add_argument("--modality", help="such as OP or OPT")
        add.add_argument("--description")
        add.add_argument("--pin", dest="pinned", action=BooleanOptionalAction, help="accept it from --host only")
        add.add_argument("--tls", dest="uses_tls", action=BooleanOptionalAction, help="in both directions")
        add.add_argument("--certificate-name", help="it must show a certificate for this name")
        add.add_argument("--duplicates", choices=DuplicatePolicy.values, help="what a resend gets")
        add.add_argument("--latin1", action=BooleanOptionalAction, help="send it Latin-1 in place of UTF-8")

    def handle(self, *args: Any, action: str, **options: Any) -> None:
        if action == "list":
            for node in Node.objects.all():
                self.stdout.write(f"{node.ae_title}\t{node.host}\t{node.port or ''}\t{node.modality}")
        else:
            self._register_or_update(options["ae_title"].strip(), options)

    def _register_or_update(self, title: str, options: dict[str, Any]) -> None:
        """Save the given options on the node with this AE title, which is created if it is new."""
        node = Node.objects.filter(ae_title=title).first() if title.isascii() else None
        verb = "Updated" if node else "Registered"
        node = node or Node(ae_title=title)
        for name in _FIELDS:
            if options[name] is not None:
                setattr(node, name, options[name])
        if node.port and not node.host:
            node.host = "127.0.0.1"
        try:
            node.full_clean(validate_unique=False)
        except ValidationError as error:
            name, messages = next(iter(error.message_dict.items()))
            raise CommandError(f"{name.replace('ae_title', 'AE title')}: {messages[0]}") from None
        node.save()
        address = f" at {node.host}, port {node.port}" if node.port else ""
        self.stdout.write(f"{verb} {node}{address}.")
