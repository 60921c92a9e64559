"""C-ECHO (PS3.4 annex A)."""

from dimse_gateway import statuses
from dimse_gateway.association import Association
from dimse_gateway.channel import Message


def echo(association: Association, request: Message) -> None:
    """Answer a C-ECHO with Success."""
    association.respond(request, statuses.SUCCESS)
