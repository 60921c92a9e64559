"""Runs one attempt of a job, under a lease that is renewed for as long as the worker lives."""

import logging
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import timedelta

from django.db import Error, connection
from django.db.models import Case, DateTimeField, QuerySet, Value, When
from django.utils import timezone

from forum.jobs import pause, queue
from forum.jobs.models import Job, State
from forum.jobs.watchdog import Watchdog

logger = logging.getLogger(__name__)

LEASE = timedelta(seconds=15)
LONGEST_WAIT = timedelta(minutes=5)
# Lets work gather for a standing job that was woken while it ran.
BREATH = timedelta(seconds=0.5)
KEEP_DONE = timedelta(days=30)


def back_off(attempts: int) -> timedelta:
    return min(timedelta(seconds=2 * 1.5 ** min(attempts - 1, 30)), LONGEST_WAIT)


def run(job_id: int, attempts: int) -> None:
    """`attempts` is the count when the job was offered, so that of two offers only one is taken."""
    open_job = Job.objects.filter(pk=job_id, attempts=attempts, state__in=[State.WAITING, State.RUNNING])
    if not all(is_met() for is_met in queue.preconditions):
        return
    open_job = open_job.filter(pause.allowed_jobs())
    lease = timezone.now() + LEASE
    if not open_job.update(state=State.RUNNING, attempts=attempts + 1, next_attempt_at=lease, is_woken=False):
        return
    job = Job.objects.get(pk=job_id)
    ours = Job.objects.filter(pk=job_id, attempts=attempts + 1, state=State.RUNNING)
    # Checked first, so that a job which kills its worker also comes to an end.
    if attempts and not job.is_standing and timezone.now() > job.give_up_at:
        error = job.last_error or "Its worker ended in mid-run."
        ours.update(state=State.FAILED, next_attempt_at=None, finished_at=timezone.now(), last_error=error)
        logger.error("Job %d (%s) was given up: %s", job.pk, job.kind, error)
        return
    with _lease_renewed(ours):
        error, rest = _attempt(job)
    now = timezone.now()
    if error:
        ours.update(state=State.WAITING, next_attempt_at=now + back_off(job.attempts), last_error=error)
    elif job.is_standing:
        planned = Value(None if rest is None else now + rest, DateTimeField())
        again = Case(When(is_woken=True, then=Value(now + min(BREATH, rest or BREATH))), default=planned)
        ours.update(state=State.WAITING, attempts=0, next_attempt_at=again, finished_at=now, last_error="")
    else:
        ours.update(state=State.DONE, next_attempt_at=None, finished_at=now, last_error="")
        Job.objects.filter(state=State.DONE, finished_at__lt=now - KEEP_DONE).delete()


def _attempt(job: Job) -> tuple[str, timedelta | None]:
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
            while not finished.wait(LEASE.total_seconds() / 3):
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
