"""Feeds django-q2 straight from the job table.

Its own queue would be a second record, which loses tasks when the secret changes and knows no back-off.
"""

import logging
import time
from datetime import datetime

from django.db import Error, connection
from django.utils import timezone
from django_q.brokers import Broker
from django_q.signing import SignedPackage

from forum.jobs import pause
from forum.jobs.models import Job, State
from forum.jobs.runner import LEASE

logger = logging.getLogger(__name__)

POLL_SECONDS = 0.3
OUTAGE_POLL_SECONDS = 3
# Calls to dead nodes wait out their timeouts, and must leave workers for the others.
MAX_RETRIES_AT_ONCE = 3


class JobBroker(Broker):  # type: ignore[misc]
    def dequeue(self) -> list[tuple[None, str]]:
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
            "id": f"{offer[0]}.{offer[1]}",
            "name": f"job {offer[0]}",
            "func": "forum.jobs.runner.run",
            "args": offer,
            "kwargs": {},
            "started": timezone.now(),
        }
        return [(None, SignedPackage.dumps(task))]

    def ping(self) -> bool:
        return True

    def info(self) -> str:
        return "the job table"


def _next_offer() -> tuple[int, int] | None:
    now = timezone.now()
    due = Job.objects.filter(pause.allowed_jobs(), next_attempt_at__lte=now)
    offers = list(due.order_by("last_error", "next_attempt_at").values_list("pk", "attempts", "last_error")[:5])
    for job_id, attempts, last_error in offers:
        if last_error and _retries_running(now) >= MAX_RETRIES_AT_ONCE:
            break
        # If no worker takes the offer, the job simply falls due again.
        if due.filter(pk=job_id, attempts=attempts).update(next_attempt_at=now + LEASE):
            return job_id, attempts
    return None


def _retries_running(now: datetime) -> int:
    return Job.objects.filter(state=State.RUNNING, next_attempt_at__gt=now).exclude(last_error="").count()
