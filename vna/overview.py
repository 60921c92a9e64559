"""How much is in each state, and what is stuck."""

from datetime import timedelta
from typing import NamedTuple

from django.db.models import Count, Sum
from django.utils import timezone

from vna.models import Copy, State

UNANSWERED = timedelta(hours=1)


class Total(NamedTuple):
    state: State
    instances: int
    size: int


def totals() -> list[Total]:
    rows = {state: rest for state, *rest in Copy.objects.values_list("state").annotate(Count("pk"), Sum("size"))}
    return [Total(state, *rows.get(state, (0, 0))) for state in State]


def stuck() -> list[tuple[str, int]]:
    """By reason, the commonest first."""
    failing = Copy.objects.filter(tried_at__isnull=False).exclude(last_error="")
    found = list(failing.values_list("last_error").annotate(count=Count("pk")).order_by("-count")[:20])
    silent = Copy.objects.filter(state=State.ASKED, since__lt=timezone.now() - UNANSWERED).count()
    return found + [("No commitment report has come.", silent)] * bool(silent)
