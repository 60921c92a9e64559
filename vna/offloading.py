"""Runs the passes that offload instances to the VNA.

One pass takes each due instance as far as it can go. Every step may be cut off, and run again.
"""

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

_ROWS_IN_AN_INSERT = 500


def run(settings: VnaSettings) -> list[str]:
    """Run one pass: search, send, ask for commitment, compare and delete. Return the errors of failed calls.

    A step whose call fails does not stop the others.
    """
    began = timezone.now()
    _create_new_copies(settings)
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


def _create_new_copies(settings: VnaSettings) -> None:
    """Create a `Copy` for each of the next batch of instances that have come since the last pass.

    They are found by primary key, which is the order of commits, so that storing pays nothing for the VNA.
    """
    rows = Instance.objects.filter(pk__gt=settings.last_key).order_by("pk").values("pk", "size", "received_at", "path")
    new_copies = []
    for row in rows[: settings.batch_size]:
        # After a rebuild, an instance may have no file from the start.
        state = State.WAITING if row["path"] else State.OFFLOADED
        new_copies.append(Copy(pk=row["pk"], size=row["size"], since=row["received_at"], state=state))
    if new_copies:
        with transaction.atomic():
            Copy.objects.bulk_create(new_copies, batch_size=_ROWS_IN_AN_INSERT, ignore_conflicts=True)
            VnaSettings.objects.filter(last_key=settings.last_key).update(last_key=new_copies[-1].pk)


def apply(settings: VnaSettings, declares_independent: bool = False) -> None:
    """Save changed settings, adjust the copies to them, and start a pass.

    A change of peer switches `is_independent` off. Pass `declares_independent` if a person has set it in this same
    change, so that it stays on.
    """
    with transaction.atomic():
        before = VnaSettings.objects.select_for_update().first() or VnaSettings()
        # A pass may have changed these since `settings` was loaded.
        settings.last_key = before.last_key
        settings.peer = before.peer
        settings.doubted_at = before.doubted_at
        if settings.includes_earlier and not before.includes_earlier:
            settings.last_key = 0
        elif not settings.includes_earlier and settings.enabled and not before.enabled:
            settings.last_key = Instance.objects.aggregate(key=Max("pk"))["key"] or 0
        settings.save()
        evidence.current_settings()  # Forgets the evidence if the peer has changed.
        if declares_independent:
            VnaSettings.objects.update(is_independent=True)
        if (settings.whitelist, settings.blacklist) != (before.whitelist, before.blacklist):
            Copy.objects.filter(state=State.EXCLUDED).update(state=State.WAITING, committed_at=None)
        PASSES.hurry()


def retry() -> int:
    """Have the copies that were given up sent again, and unanswered commitments asked again. Return their number."""
    with transaction.atomic():
        count = Copy.objects.filter(state=State.FAILED).update(
            **copies.entering(State.TO_SEND), attempts=0, content_hash=""
        )
        count += Copy.objects.filter(state=State.ASKED).update(**copies.entering(State.STORED))
        PASSES.hurry()
    return count


def _run_job(job: Job) -> timedelta | None:
    """Run one pass as a job, and return the time until the next, or None if offloading is off."""
    settings = VnaSettings.load()
    if not settings.enabled:
        return None
    recurring.remember(job, problems=run(settings))
    return timedelta(seconds=max(1, VnaSettings.load().interval))


PASSES = recurring.Standing("VNA pass", "Offloading to the VNA", _run_job)


@receiver(signals.stored)
def follow_file(arrival: Arrival, **_: Any) -> None:
    """Update an instance's copy when its file has been fetched back, restored from elsewhere, or replaced.

    A file that the VNA sent back counts as retrieved. In the other two cases, its offloading starts again.
    """
    if arrival.outcome == Outcome.STORED:
        return
    row = Copy.objects.filter(pk=arrival.instance_key)
    instance = Instance.objects.get(pk=arrival.instance_key)
    if arrival.outcome == Outcome.RESTORED:
        row.update(size=instance.size)
        senders = Recall.objects.filter(pk=instance.pk).values_list("senders", flat=True).first() or ""
        is_from_vna = arrival.actor.door == Door.DIMSE and arrival.actor.name in senders.split("\\")
        if is_from_vna:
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
