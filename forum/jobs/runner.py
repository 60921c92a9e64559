"""Runs one attempt of a job, under a lease that is renewed for as long as the worker lives."""

import logging
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import timedelta

from django.db import Error, connection
from django.db.models import Case, DateTimeField, QuerySet, Value, When
from django.utils import timezone

from forum.db.keys import PrimaryKey
from forum.jobs import pause, queue
from forum.jobs.models import Job, State
from forum.jobs.watchdog import Watchdog

logger = logging.getLogger(__name__)

LEASE = timedelta(seconds=15)
LONGEST_WAIT = timedelta(minutes=5)
# A recurring job that was woken while it ran waits this long before it runs again, so that work can gather.
BREATH = timedelta(seconds=0.5)
KEEP_DONE = timedelta(days=30)
_FIRST_WAIT_SECONDS = 2
_WAIT_GROWTH = 1.5
# Keeps the wait from overflowing. It has reached `LONGEST_WAIT` well before.
_HIGHEST_EXPONENT = 30
_RENEWALS_IN_A_LEASE = 3


def back_off(attempts: int) -> timedelta:
    """Return how long a job waits after this many failed attempts. The wait grows up to `LONGEST_WAIT`."""
    exponent = min(attempts - 1, _HIGHEST_EXPONENT)
    return min(timedelta(seconds=_FIRST_WAIT_SECONDS * _WAIT_GROWTH**exponent), LONGEST_WAIT)


def run(job_id: PrimaryKey, attempts: int) -> None:
    """Claim a job, make one attempt at it, and record the outcome. Do nothing if it is taken or may not run now.

    `attempts` is the count when the job was offered, so that of two offers only one is taken.
    """
    offered = Job.objects.filter(pk=job_id, attempts=attempts, state__in=[State.WAITING, State.RUNNING])
    if not all(is_met() for is_met in queue.preconditions):
        return
    offered = offered.filter(pause.allowed_jobs())
    lease_ends = timezone.now() + LEASE
    if not offered.update(state=State.RUNNING, attempts=attempts + 1, next_attempt_at=lease_ends, is_woken=False):
        return
    job = Job.objects.get(pk=job_id)
    # This matches no row once the job has been cancelled, or another worker has taken it over.
    claimed = Job.objects.filter(pk=job_id, attempts=attempts + 1, state=State.RUNNING)
    # Checked before the attempt, so that a job which kills its worker also comes to an end.
    if attempts and not job.is_standing and timezone.now() > job.give_up_at:
        error = job.last_error or "Its worker ended in mid-run."
        claimed.update(state=State.FAILED, next_attempt_at=None, finished_at=timezone.now(), last_error=error)
        logger.error("Job %d (%s) was given up: %s", job.pk, job.kind, error)
        return
    with _lease_renewed(claimed):
        error, interval = _attempt(job)
    _record_outcome(job, claimed, error, interval)


def _record_outcome(job: Job, claimed: QuerySet[Job], error: str, interval: timedelta | None) -> None:
    """Schedule the next attempt of a failed or recurring job. Mark any other as done, and delete old done jobs."""
    now = timezone.now()
    if error:
        claimed.update(state=State.WAITING, next_attempt_at=now + back_off(job.attempts), last_error=error)
    elif job.is_standing:
        as_planned = Value(None if interval is None else now + interval, DateTimeField())
        wait_if_woken = min(BREATH, interval) if interval else BREATH
        next_run = Case(When(is_woken=True, then=Value(now + wait_if_woken)), default=as_planned)
        claimed.update(state=State.WAITING, attempts=0, next_attempt_at=next_run, finished_at=now, last_error="")
    else:
        claimed.update(state=State.DONE, next_attempt_at=None, finished_at=now, last_error="")
        Job.objects.filter(state=State.DONE, finished_at__lt=now - KEEP_DONE).delete()


def _attempt(job: Job) -> tuple[str, timedelta | None]:
    """Call the job's handler. Return its error, which is empty on success, and the time until its next run, if any."""
    try:
        return "", queue.handlers[job.kind](job)
    except queue.TryAgain as error:
        if str(error) != job.last_error:
            logger.warning("Job %d (%s) will be tried again: %s", job.pk, job.kind, error)
        return str(error), None
    except Exception as error:
        logger.exception("Job %d (%s) failed unexpectedly.", job.pk, job.kind)
        return f"Unexpected {type(error).__name__}. The log has the details.", None


@contextmanager
def _lease_renewed(job: QuerySet[Job]) -> Iterator[None]:
    """Renew the job's lease until the block ends, and end this process if the block hangs."""
    finished = threading.Event()

    def renew() -> None:
        with closing(Watchdog()) as watchdog:
            while not finished.wait(LEASE.total_seconds() / _RENEWALS_IN_A_LEASE):
                watchdog.check()
                try:
                    job.update(next_attempt_at=timezone.now() + LEASE)
                except Error:
                    logger.warning("A job's lease could not be renewed.")
                finally:
                    connection.close()

    thread = threading.Thread(target=renew, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
