"""Jobs that never end, for work that recurs or trickles in. Each is one row, so it runs once however many hosts do."""

from datetime import timedelta

from django.db import connection
from django.utils import timezone

from forum.db import prepared
from forum.jobs import pause, queue
from forum.jobs.models import Job

AT_ONCE = timedelta()

# A job that is failing keeps its back-off. One that is running sees the flag when it ends.
_WAKE = """UPDATE jobs_job SET is_woken = TRUE, next_attempt_at = CASE
WHEN state = 'waiting' AND last_error = '' AND (next_attempt_at IS NULL OR next_attempt_at > %s) THEN %s
ELSE next_attempt_at END WHERE kind = %s AND subject = %s AND is_standing RETURNING id"""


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
        at = connection.ops.adapt_datetimefield_value(moment)
        if not prepared.rows(_WAKE, at, at, self.kind, str(subject)):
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
