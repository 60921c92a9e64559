"""The steps of setting up an archive. Each is ticked by what has really happened, so nothing is stored for it."""

from django.apps import apps
from django.template.defaultfilters import date, pluralize
from django.utils import timezone

from forum.access.models import User
from forum.archive.models import Instance
from forum.maintenance.models import Run
from forum.nodes.models import Node

_NAMED_NODES = 3
_MOMENT = "j M Y, H:i"


def steps() -> dict[str, str]:
    """Return each step's name, with a sentence on what shows it to be done, or an empty string while it is not."""
    nodes = list(Node.objects.filter(enabled=True))
    heard = [node for node in nodes if node.last_contact_at]
    return {
        "device": _registered(nodes),
        "contact": f"{_named(heard)} reached the archive." if heard else "",
        "image": _first_image(nodes),
        "people": _people(),
        "letterhead": _letterhead(),
        "backup": _backup(),
    }


def _named(nodes: list[Node]) -> str:
    """Return the AE titles of the first few nodes, and how many more there are."""
    titles = ", ".join(node.ae_title for node in nodes[:_NAMED_NODES])
    more = len(nodes) - _NAMED_NODES
    return f"{titles} and {more} more" if more > 0 else titles


def _registered(nodes: list[Node]) -> str:
    return f"{_named(nodes)} {pluralize(len(nodes), 'is,are')} registered." if nodes else ""


def _first_image(nodes: list[Node]) -> str:
    sent = Instance.objects.filter(sender__in=[node.ae_title for node in nodes])
    sender = sent.order_by("-pk").values_list("sender", flat=True).first()
    return f"An exam from {sender} is stored." if sender else ""


def _people() -> str:
    count = User.objects.filter(is_active=True, token=None).count()
    return f"{count} people can log in." if count > 1 else ""


def _letterhead() -> str:
    # It is looked up by name, because nothing may import the viewer.
    letterhead = apps.get_model("viewer", "Letterhead").load()
    return "" if letterhead.is_empty else "Reports carry the clinic's letterhead."


def _backup() -> str:
    succeeded_at = Run.objects.filter(kind=Run.BACKUP).values_list("succeeded_at", flat=True).first()
    return f"The last good backup was on {date(timezone.localtime(succeeded_at), _MOMENT)}." if succeeded_at else ""
