"""How much is in each state, and what is stuck."""

from datetime import timedelta
from typing import NamedTuple

from django.db.models import Count, Sum
from django.utils import timezone

from vna.models import Copy, State

# A commitment request that has had no report for this long counts as stuck.
UNANSWERED = timedelta(hours=1)
_MOST_REASONS = 20


class Total(NamedTuple):
    """How many instances have a copy in one state, and their size in bytes."""

    state: State
    instances: int
    size: int


def totals() -> list[Total]:
    """Return the total for every state, also for those that no copy is in."""
    rows = list(Copy.objects.values_list("state").annotate(Count("pk"), Sum("size")))
    counts = {state: count for state, count, _ in rows}
    sizes = {state: size for state, _, size in rows}
    return [Total(state, counts.get(state, 0), sizes.get(state, 0)) for state in State]


def stuck() -> list[tuple[str, int]]:
    """Return the reasons why copies are stuck, each with its count: the commonest errors, then missing reports."""
    failing = Copy.objects.filter(tried_at__isnull=False).exclude(last_error="")
    reasons = list(failing.values_list("last_error").annotate(count=Count("pk")).order_by("-count")[:_MOST_REASONS])
    unanswered = Copy.objects.filter(state=State.ASKED, since__lt=timezone.now() - UNANSWERED).count()
    if unanswered:
        reasons.append(("No commitment report has come.", unanswered))
    return reasons
