"""Feeds django-q2 straight from the job table.

Its own queue would be a second record, which loses tasks when the secret changes and knows no back-off.
"""

import logging
import time
from datetime import datetime
from typing import NamedTuple

from django.db import Error, connection
from django.utils import timezone
from django_q.brokers import Broker
from django_q.signing import SignedPackage

from forum.db.keys import PrimaryKey
from forum.jobs import pause
from forum.jobs.models import Job, State
from forum.jobs.runner import LEASE

logger = logging.getLogger(__name__)

POLL_SECONDS = 0.3
OUTAGE_POLL_SECONDS = 3
# Calls to dead nodes wait out their timeouts, and must leave workers for the others.
MAX_RETRIES_AT_ONCE = 3
# More than one job is read, because another host may claim the first.
_CANDIDATES = 5


class _Offer(NamedTuple):
    """A job that is offered to the workers, and how many attempts it had had by then."""

    job_id: PrimaryKey
    attempts: int


class JobBroker(Broker):  # type: ignore[misc]
    """The django-q2 broker that takes its tasks from the jobs that are due."""

    def dequeue(self) -> list[tuple[None, str]]:
        """Return the next due job as a signed django-q2 task. If there is none, wait a moment and return no task."""
        try:
            offer = _next_offer()
        except Error as error:
            logger.error("The job table cannot be read: %s", str(error).partition("\n")[0])
            connection.close()
            time.sleep(OUTAGE_POLL_SECONDS)
            return []
        if not offer:
            time.sleep(POLL_SECONDS)
            return []
        task = {
            "id": f"{offer.job_id}.{offer.attempts}",
            "name": f"job {offer.job_id}",
            "func": "forum.jobs.runner.run",
            "args": (offer.job_id, offer.attempts),
            "kwargs": {},
            "started": timezone.now(),
        }
        return [(None, SignedPackage.dumps(task))]

    def ping(self) -> bool:
        return True

    def info(self) -> str:
        return "the job table"


def _next_offer() -> _Offer | None:
    """Claim the next due job for the length of a lease, and return it. Jobs whose last attempt failed come last."""
    now = timezone.now()
    due = Job.objects.filter(pause.allowed_jobs(), next_attempt_at__lte=now)
    in_order = due.order_by("last_error", "next_attempt_at")
    candidates = list(in_order.values_list("pk", "attempts", "last_error")[:_CANDIDATES])
    for job_id, attempts, last_error in candidates:
        if last_error and _count_running_retries(now) >= MAX_RETRIES_AT_ONCE:
            break
        # If no worker takes the offer, the job simply falls due again.
        if due.filter(pk=job_id, attempts=attempts).update(next_attempt_at=now + LEASE):
            return _Offer(job_id, attempts)
    return None


def _count_running_retries(now: datetime) -> int:
    return Job.objects.filter(state=State.RUNNING, next_attempt_at__gt=now).exclude(last_error="").count()
