from typing import Any

from django.core.management import CommandError, CommandParser

from forum.access.models import Token
from forum.access.roles import Role
from forum.command import ForumCommand


class Command(ForumCommand):
    help = "Create a token with which a program can use the archive."

    def add_arguments(self, parser: CommandParser) -> None:
        create = parser.add_subparsers(required=True).add_parser("create", help="print a new token")
        create.add_argument("name", help="what it is for")
        create.add_argument("--role", choices=Role.values, required=True)

    def handle(self, *args: Any, name: str, role: str, **options: Any) -> None:
        if not 0 < len(name.strip()) <= 100 or not name.isprintable():
            raise CommandError("A token's name has 1 to 100 printable characters.")
        self.stdout.write(Token.issue(name.strip(), role))
