"""Pauses the jobs of a restored archive until a person resumes it.

A restored archive may be a drill beside the live one, so it must act on nothing outside itself. A job waits unless
its kind has been exempted, so that a new kind is safe by default.
"""

from django.db import transaction
from django.db.models import Q
from django.utils import timezone

from forum.jobs import queue
from forum.jobs.models import Job, Pause, State

REFUSAL = "This archive was restored from a backup, and is paused. If it is the live one, run `forum resume`."

# Kinds that touch only this archive.
local_kinds: set[str] = set()
# Kinds that answer a request. They run if the request came to the restored archive itself.
answering_kinds: set[str] = set()


def is_on() -> bool:
    """Return whether the archive is paused."""
    return Pause.objects.exists()


def begin() -> None:
    """Pause the archive."""
    Pause.objects.update_or_create(pk=1, defaults={"since": timezone.now()})


def end() -> bool:
    """Resume the archive, and return whether it was paused."""
    with transaction.atomic():
        deleted_count, _ = Pause.objects.all().delete()
        was_paused = deleted_count > 0
        if was_paused:
            # The time that a job has spent in the backup and in the pause must not make it give up sooner.
            waiting = Job.objects.filter(state__in=[State.WAITING, State.RUNNING], is_standing=False)
            patience_ends = timezone.now() + queue.PATIENCE
            waiting.filter(give_up_at__lt=patience_ends).update(give_up_at=patience_ends)
    return was_paused


def allowed_jobs() -> Q:
    """Return the condition for the jobs that may run now."""
    since = Pause.objects.values_list("since", flat=True).first()
    if since is None:
        return Q()
    return Q(kind__in=local_kinds) | Q(kind__in=answering_kinds, created_at__gte=since)
