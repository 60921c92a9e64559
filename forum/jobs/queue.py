"""Adding, retrying and cancelling jobs, and the handler for each kind."""

from collections.abc import Callable
from datetime import timedelta
from typing import Any

from django.db.models import QuerySet
from django.utils import timezone

from forum.jobs.models import Job, State

# Long enough for an instrument that is switched off over a holiday.
PATIENCE = timedelta(days=14)

# A standing job's handler gives the time until its next run, or None to rest until it is woken.
Handler = Callable[[Job], timedelta | None]
handlers: dict[str, Handler] = {}
# Each returns whether this process may run any job now.
preconditions: list[Callable[[], bool]] = []


class TryAgain(Exception):
    """An expected failure. The message is for the administrator, and is logged: no patient data."""


def handles(kind: str) -> Callable[[Handler], Handler]:
    """Registers a handler. It must do no harm if it runs twice."""

    def register(handler: Handler) -> Handler:
        handlers[kind] = handler
        return handler

    return register


def add(kind: str, summary: str, payload: dict[str, Any]) -> Job:
    """Call this in the transaction of whatever promises the work."""
    give_up_at = timezone.now() + PATIENCE
    return Job.objects.create(kind=kind, summary=summary[:200], payload=payload, give_up_at=give_up_at)


def add_once(kind: str, subject: str, summary: str, payload: dict[str, Any], delay: timedelta = timedelta()) -> None:
    """Unless such a job is waiting. One that is already running may have missed the new cause."""
    if not Job.objects.filter(subject=subject, kind=kind, state=State.WAITING).exists():
        now = timezone.now()
        times = {"next_attempt_at": now + delay, "give_up_at": now + delay + PATIENCE}
        Job.objects.create(kind=kind, subject=subject, summary=summary[:200], payload=payload, **times)


def retry_now(jobs: QuerySet[Job]) -> int:
    now = timezone.now()
    return jobs.filter(state__in=[State.WAITING, State.FAILED, State.CANCELLED]).update(
        state=State.WAITING, next_attempt_at=now, give_up_at=now + PATIENCE, finished_at=None
    )


def cancel(jobs: QuerySet[Job]) -> int:
    return jobs.filter(state__in=[State.WAITING, State.RUNNING, State.FAILED], is_standing=False).update(
        state=State.CANCELLED, next_attempt_at=None, finished_at=timezone.now()
    )
