"""Adding, retrying and cancelling jobs, and the handler for each kind."""

from collections.abc import Callable
from datetime import timedelta
from typing import Any

from django.db.models import QuerySet
from django.utils import timezone

from forum.jobs.models import Job, State

# How long a failing job is tried. It is enough for an instrument that is switched off over a holiday.
PATIENCE = timedelta(days=14)
# The length of `Job.summary`.
_LONGEST_SUMMARY = 200

# A recurring job's handler returns the time until its next run, or None to wait until it is woken.
Handler = Callable[[Job], timedelta | None]
handlers: dict[str, Handler] = {}
# Each returns whether this process may run any job now.
preconditions: list[Callable[[], bool]] = []


class TryAgain(Exception):
    """An expected failure, which a handler raises to have its job tried again later.

    The message is for the administrator, and is logged, so it must hold no patient data.
    """


def handles(kind: str) -> Callable[[Handler], Handler]:
    """Return a decorator that registers the handler for a kind of job. A handler must do no harm if it runs twice."""

    def register(handler: Handler) -> Handler:
        handlers[kind] = handler
        return handler

    return register


def add(kind: str, summary: str, payload: dict[str, Any]) -> Job:
    """Add a job that is due at once. Call this in the transaction of whatever promises the work."""
    give_up_at = timezone.now() + PATIENCE
    return Job.objects.create(kind=kind, summary=summary[:_LONGEST_SUMMARY], payload=payload, give_up_at=give_up_at)


def add_once(kind: str, subject: str, summary: str, payload: dict[str, Any], delay: timedelta = timedelta()) -> None:
    """Add a job that is due after `delay`, unless one of this kind and subject is already waiting.

    One that is running does not count, because it may have missed the new work.
    """
    if Job.objects.filter(subject=subject, kind=kind, state=State.WAITING).exists():
        return
    due_at = timezone.now() + delay
    Job.objects.create(
        kind=kind,
        subject=subject,
        summary=summary[:_LONGEST_SUMMARY],
        payload=payload,
        next_attempt_at=due_at,
        give_up_at=due_at + PATIENCE,
    )


def retry_now(jobs: QuerySet[Job]) -> int:
    """Make those of the jobs that are waiting, failed or cancelled due at once, and return their number."""
    now = timezone.now()
    return jobs.filter(state__in=[State.WAITING, State.FAILED, State.CANCELLED]).update(
        state=State.WAITING, next_attempt_at=now, give_up_at=now + PATIENCE, finished_at=None
    )


def cancel(jobs: QuerySet[Job]) -> int:
    """Cancel those of the jobs that are waiting, running or failed, except recurring ones. Return their number."""
    return jobs.filter(state__in=[State.WAITING, State.RUNNING, State.FAILED], is_standing=False).update(
        state=State.CANCELLED, next_attempt_at=None, finished_at=timezone.now()
    )
