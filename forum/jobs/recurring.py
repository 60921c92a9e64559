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
    due_in_sql = connection.ops.adapt_datetimefield_value(due)
    return bool(prepared.rows(sql, due_in_sql, due_in_sql, kind, subject))


class Standing:
    """A kind of recurring job, which has one row in all, or one for each subject.

    A kind with subjects has `{}` in its `summary`, for the subject's name. A kind without is started with the workers.
    """

    kinds: list["Standing"] = []

    def __init__(self, kind: str, summary: str, handler: queue.Handler, is_local: bool = False) -> None:
        """Register the kind and its handler.

        A job that `is_local` touches nothing outside the archive, and so also runs while that is paused.
        """
        self.kind = kind
        self.summary = summary
        queue.handles(kind)(handler)
        Standing.kinds.append(self)
        if is_local:
            pause.local_kinds.add(kind)

    def wake(self, subject: object = "", name: object = "", delay: timedelta = AT_ONCE) -> None:
        """Have the subject's job run within `delay`, and create it if it is new. A failing job keeps its back-off.

        `name` goes into a new job's summary. Call this in the transaction that brings the work.
        """
        due_at = timezone.now() + delay
        if _mark_woken(self.kind, str(subject), due_at):
            return
        job = Job(
            kind=self.kind,
            subject=str(subject),
            summary=self.summary.format(name),
            payload={},
            is_standing=True,
            next_attempt_at=due_at,
            give_up_at=due_at,
        )
        Job.objects.bulk_create([job], ignore_conflicts=True)

    def job(self, subject: object = "") -> Job | None:
        """Return the row of the subject's job, or None if it has never been woken."""
        return Job.objects.filter(kind=self.kind, subject=str(subject), is_standing=True).first()

    def hurry(self, subject: object = "", name: object = "") -> None:
        """Wake the subject's job at once, and also end its back-off. This is for when a person has asked."""
        self.wake(subject, name)
        queue.retry_now(Job.objects.filter(kind=self.kind, subject=str(subject), is_standing=True))


def remember(job: Job, **values: object) -> None:
    """Save these values in the job's payload, so that its next run knows how far it has come."""
    job.payload |= values
    Job.objects.filter(pk=job.pk).update(payload=job.payload)


def start_all() -> None:
    """Wake every kind of recurring job that has no subjects."""
    for kind in Standing.kinds:
        if "{}" not in kind.summary:
            kind.wake()
