"""Jobs that never end, for work that recurs or trickles in. Each is one row, so it runs once however many hosts do."""

from datetime import datetime, timedelta

from django.db import connection
from django.utils import timezone

from forum.db import prepared
from forum.jobs import pause, queue
from forum.jobs.models import Job

AT_ONCE = timedelta()


def _mark_woken(kind: str, subject: str, due: datetime) -> bool:
    """Flag a recurring job as woken, bring its next attempt forward to `due`, and return whether the job exists.

    A job that is failing keeps its back-off. One that is running sees the flag when it ends.
    """
    # Every compressed object wakes the job that makes thumbnails, so this is prepared SQL.
    sql = """
        UPDATE jobs_job SET is_woken = TRUE, next_attempt_at = CASE
            WHEN state = 'waiting' AND last_error = '' AND (next_attempt_at IS NULL OR next_attempt_at > %s) THEN %s
            ELSE next_attempt_at
        END
        WHERE kind = %s AND subject = %s AND is_standing
        RETURNING id
    """
    at = connection.ops.adapt_datetimefield_value(due)
    return bool(prepared.rows(sql, at, at, kind, subject))


class Standing:
    """`summary` may hold `{}` for a subject. A kind without subjects is started with the workers."""

    kinds: list["Standing"] = []

    def __init__(self, kind: str, summary: str, handler: queue.Handler, is_local: bool = False) -> None:
        """A job that `is_local` touches nothing outside the archive, and so also runs while that is paused."""
        self.kind, self.summary = kind, summary
        queue.handles(kind)(handler)
        Standing.kinds.append(self)
        if is_local:
            pause.local_kinds.add(kind)

    def wake(self, subject: object = "", name: object = "", delay: timedelta = AT_ONCE) -> None:
        """Call this in the transaction that brings the work."""
        moment = timezone.now() + delay
        if not _mark_woken(self.kind, str(subject), moment):
            fields = {"summary": self.summary.format(name), "payload": {}, "next_attempt_at": moment}
            job = Job(kind=self.kind, subject=str(subject), is_standing=True, give_up_at=moment, **fields)
            Job.objects.bulk_create([job], ignore_conflicts=True)

    def job(self, subject: object = "") -> Job | None:
        return Job.objects.filter(kind=self.kind, subject=str(subject), is_standing=True).first()

    def hurry(self, subject: object = "", name: object = "") -> None:
        """Also ends a back-off, because a person has asked."""
        self.wake(subject, name)
        queue.retry_now(Job.objects.filter(kind=self.kind, subject=str(subject), is_standing=True))


def remember(job: Job, **values: object) -> None:
    """Keeps how far a job has come."""
    job.payload |= values
    Job.objects.filter(pk=job.pk).update(payload=job.payload)


def start_all() -> None:
    for kind in Standing.kinds:
        if "{}" not in kind.summary:
            kind.wake()
