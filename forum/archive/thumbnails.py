"""Thumbnails, made when they are first asked for. Those that need a decoder are made ahead, soon after the store."""

from collections.abc import Iterable
from contextlib import suppress
from datetime import timedelta
from typing import Any

from django.dispatch import receiver

from forum.archive import contents, signals
from forum.archive.errors import Unavailable
from forum.archive.models import Instance, Thumbnail
from forum.archive.signals import Arrival
from forum.db import pool, writer
from forum.db.keys import PrimaryKey
from forum.imaging import kinds, rendering, syntaxes
from forum.imaging.dataset import DataSet
from forum.imaging.errors import Undecodable
from forum.imaging.rendering import View
from forum.jobs import recurring
from forum.jobs.models import Job

AHEAD_AT_ONCE = 200
VIEW = View(size=(256, 256), quality=82, is_preview=True)


def of(instance: Instance) -> bytes:
    """Return an instance's thumbnail as a JPEG, making it if need be. It is empty if the instance cannot be shown."""
    cached = Thumbnail.objects.filter(pk=instance.pk).values_list("data", flat=True).first()
    if cached is None:
        return make(instance)
    # Earlier releases could not decode every JPEG and cached that failure, so try again if the file is here.
    if not cached and instance.syntax in syntaxes.LOSSY_JPEG and instance.path:
        return make(instance)
    return bytes(cached)


def make(instance: Instance) -> bytes:
    """Render an instance's thumbnail, cache it and return it. It is empty if the instance cannot be shown."""
    try:
        data = contents.rendered(instance, None, VIEW)
    except Undecodable:
        data = b""

    def save() -> None:
        # The instance may have been replaced or deleted meanwhile.
        if Instance.objects.filter(pk=instance.pk, content_hash=instance.content_hash).exists():
            Thumbnail.objects.update_or_create(pk=instance.pk, defaults={"data": data})

    writer.run(save)
    return data


def icons(instance_keys: Iterable[PrimaryKey]) -> dict[PrimaryKey, DataSet]:
    """Return an item of Icon Image Sequence for each instance that can be shown, making any missing thumbnail."""
    wanted = list(instance_keys)
    with pool.reading():
        cached = Thumbnail.objects.filter(pk__in=wanted).values_list("pk", "data")
        jpegs = {pk: bytes(data) for pk, data in cached}
        missing = list(Instance.objects.filter(pk__in=set(wanted) - jpegs.keys()))
    for instance in missing:
        with suppress(Unavailable):
            jpegs[instance.pk] = make(instance)
    return {pk: rendering.icon(jpeg) for pk, jpeg in jpegs.items() if jpeg}


def _make_ahead(job: Job) -> timedelta | None:
    """Make the slow thumbnails among the next batch of new instances. Return when to run again, or None if done."""
    unseen = Instance.objects.filter(pk__gt=job.payload.get("last", 0)).order_by("pk")
    batch = list(unseen.values_list("pk", "sop_class_uid", "syntax")[:AHEAD_AT_ONCE])
    slow_pks = [pk for pk, sop_class_uid, syntax in batch if _is_slow(sop_class_uid, syntax)]
    for instance in Instance.objects.filter(pk__in=slow_pks, thumbnail=None).exclude(path=""):
        with suppress(Unavailable):
            make(instance)
    if batch:
        last_pk, _, _ = batch[-1]
        recurring.remember(job, last=last_pk)
    return recurring.AT_ONCE if len(batch) == AHEAD_AT_ONCE else None


def _is_slow(sop_class_uid: str, syntax: str) -> bool:
    """Return whether such a thumbnail needs a decoder, as a PDF or compressed pixels do."""
    return sop_class_uid == kinds.PDF_CLASS or not syntaxes.is_native(syntax)


AHEAD = recurring.Standing("thumbnails", "Making thumbnails", _make_ahead, is_local=True)


@receiver(signals.stored)
def _wake_job(arrival: Arrival, **_: Any) -> None:
    """Wake the job that makes thumbnails ahead, if the new instance's is slow to make."""
    if _is_slow(arrival.sop_class_uid, arrival.syntax):
        AHEAD.wake(delay=timedelta(seconds=3))
