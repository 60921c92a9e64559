"""One pass takes each due instance as far as it can go. Every step may be cut off, and run again."""

from datetime import timedelta
from functools import partial
from typing import Any

from django.db import transaction
from django.db.models import Max
from django.dispatch import receiver
from django.utils import timezone

from dimse_gateway.requestor import CallFailed
from forum.access.models import Door
from forum.archive import signals
from forum.archive.models import Instance, Recall
from forum.archive.signals import Arrival, Outcome
from forum.jobs import pause, recurring
from forum.jobs.models import Job
from vna import archiving, commitment, copies, deletion, evidence
from vna.models import Copy, State, VnaSettings


def run(settings: VnaSettings) -> list[str]:
    """Gives what went wrong with calls. A step that fails does not stop the others."""
    began = timezone.now()
    _enrol(settings)
    problems = []
    delete = partial(deletion.delete, pass_began=began)
    for step in (archiving.check, archiving.send, commitment.ask, deletion.compare, delete):
        settings = evidence.current_settings()
        try:
            if settings.enabled and settings.communicates and not pause.is_on():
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


def apply(settings: VnaSettings, declares_independent: bool = False) -> None:
    """Save changed settings. A declaration of independence survives a change of peer only if it is made with it."""
    with transaction.atomic():
        before = VnaSettings.objects.select_for_update().first() or VnaSettings()
        settings.last_key, settings.peer, settings.doubted_at = before.last_key, before.peer, before.doubted_at
        if settings.includes_earlier and not before.includes_earlier:
            settings.last_key = 0
        elif not settings.includes_earlier and settings.enabled and not before.enabled:
            settings.last_key = Instance.objects.aggregate(key=Max("pk"))["key"] or 0
        settings.save()
        evidence.current_settings()
        if declares_independent:
            VnaSettings.objects.update(is_independent=True)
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
    recurring.remember(job, problems=run(settings))
    return timedelta(seconds=max(1, VnaSettings.load().interval))


PASSES = recurring.Standing("VNA pass", "Offloading to the VNA", _work)


@receiver(signals.stored)
def follow_file(arrival: Arrival, **_: Any) -> None:
    if arrival.outcome == Outcome.STORED:
        return
    row, instance = Copy.objects.filter(pk=arrival.instance_key), Instance.objects.get(pk=arrival.instance_key)
    if arrival.outcome == Outcome.RESTORED:
        row.update(size=instance.size)
        senders = Recall.objects.filter(pk=instance.pk).values_list("senders", flat=True).first() or ""
        if arrival.actor.door == Door.DIMSE and arrival.actor.name in senders.split("\\"):
            row.update(**evidence.of_comparison(instance))
            row.filter(state=State.OFFLOADED).update(**copies.entering(State.RETRIEVED))
        else:
            # Somebody had to bring it from elsewhere, so the VNA may well have lost it.
            row.update(**copies.starting_over(), attempts=0)
        return
    forgotten = {"content_hash": "", "committed_at": None, "transaction_uid": "", "attempts": 0, "size": instance.size}
    # Where the VNA has the former one, finding the UID would keep the new one from being sent.
    row.filter(was_there=False).update(**copies.entering(State.WAITING), **forgotten)
    row.filter(was_there=True).update(**copies.entering(State.TO_SEND), **forgotten)
