"""One pass takes each due instance as far as it can go. Every step may be cut off, and run again."""

from datetime import timedelta
from typing import Any

from django.db import transaction
from django.db.models import Max
from django.dispatch import receiver

from dimse_gateway.dialing import CallFailed
from forum.archive import signals
from forum.archive.models import Instance
from forum.archive.signals import Arrival, Outcome
from forum.jobs import standing
from forum.jobs.models import Job
from vna import archiving, committing, copies, deleting
from vna.models import Copy, State, VnaSettings


def run(settings: VnaSettings) -> list[str]:
    """Gives what went wrong with calls. A step that fails does not stop the others."""
    _enrol(settings)
    problems = []
    for step in (archiving.check, archiving.send, committing.ask, deleting.compare, deleting.delete):
        settings = VnaSettings.load()
        try:
            if settings.enabled and settings.communicates:
                step(settings)
        except CallFailed as error:
            problems.append(str(error))
    return list(dict.fromkeys(problems))


def _enrol(settings: VnaSettings) -> None:
    """By key, which is the order of commits, so that storing pays nothing for the VNA."""
    rows = Instance.objects.filter(pk__gt=settings.last_key).order_by("pk").values("pk", "size", "received_at", "path")
    # After a rebuild, an instance may have no file from the start.
    if new := [
        Copy(
            pk=row["pk"],
            size=row["size"],
            since=row["received_at"],
            state=State.WAITING if row["path"] else State.OFFLOADED,
        )
        for row in rows[: settings.batch_size]
    ]:
        with transaction.atomic():
            Copy.objects.bulk_create(new, batch_size=500, ignore_conflicts=True)
            VnaSettings.objects.filter(last_key=settings.last_key).update(last_key=new[-1].pk)


def apply(settings: VnaSettings) -> None:
    """Saves changed settings."""
    with transaction.atomic():
        before = VnaSettings.load()
        settings.last_key = before.last_key
        if settings.includes_earlier and not before.includes_earlier:
            settings.last_key = 0
        elif not settings.includes_earlier and settings.enabled and not before.enabled:
            settings.last_key = Instance.objects.aggregate(key=Max("pk"))["key"] or 0
        settings.save()
        if (settings.whitelist, settings.blacklist) != (before.whitelist, before.blacklist):
            Copy.objects.filter(state=State.EXCLUDED).update(state=State.WAITING, committed_at=None)
        PASSES.hurry()


def retry() -> int:
    with transaction.atomic():
        count = Copy.objects.filter(state=State.FAILED).update(
            **copies.entering(State.TO_SEND), attempts=0, content_hash=""
        )
        count += Copy.objects.filter(state=State.ASKED).update(**copies.entering(State.STORED))
        PASSES.hurry()
    return count


def _work(job: Job) -> timedelta | None:
    if not (settings := VnaSettings.load()).enabled:
        return None
    standing.remember(job, problems=run(settings))
    return timedelta(seconds=max(1, VnaSettings.load().interval))


PASSES = standing.Standing("VNA pass", "Offloading to the VNA", _work)


@receiver(signals.stored)
def follow_file(arrival: Arrival, **_: Any) -> None:
    if arrival.outcome == Outcome.STORED:
        return
    row, instance = Copy.objects.filter(pk=arrival.instance_key), Instance.objects.get(pk=arrival.instance_key)
    if arrival.outcome == Outcome.RESTORED:
        # The archive has checked it against the hash that the commitment was for.
        fields = {"content_hash": instance.content_hash, "size": instance.size}
        row.filter(state=State.OFFLOADED).update(**copies.entering(State.RETRIEVED), **fields)
        return
    forgotten = {"content_hash": "", "committed_at": None, "transaction_uid": "", "attempts": 0, "size": instance.size}
    # Where the VNA has the former one, finding the UID would keep the new one from being sent.
    row.filter(was_there=False).update(**copies.entering(State.WAITING), **forgotten)
    row.filter(was_there=True).update(**copies.entering(State.TO_SEND), **forgotten)
