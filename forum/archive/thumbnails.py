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
from forum.imaging import kinds, rendering, syntaxes
from forum.imaging.dataset import DataSet
from forum.imaging.errors import Undecodable
from forum.imaging.rendering import View
from forum.jobs import recurring
from forum.jobs.models import Job

AHEAD_AT_ONCE = 200
VIEW = View(size=(256, 256), quality=82, is_preview=True)


def of(instance: Instance) -> bytes:
    """A JPEG, or nothing if the instance cannot be shown."""
    cached = Thumbnail.objects.filter(pk=instance.pk).values_list("data", flat=True).first()
    # Earlier releases could not decode every JPEG, and remembered that.
    may_work_now = not cached and instance.syntax in syntaxes.LOSSY_JPEG and bool(instance.path)
    return make(instance) if cached is None or may_work_now else bytes(cached)


def make(instance: Instance) -> bytes:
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


def icons(instance_keys: Iterable[int]) -> dict[int, DataSet]:
    """Items of Icon Image Sequence, for the instances that can have one."""
    keys = list(instance_keys)
    with pool.reading():
        found = {key: bytes(data) for key, data in Thumbnail.objects.filter(pk__in=keys).values_list("pk", "data")}
        missing = list(Instance.objects.filter(pk__in=set(keys) - found.keys()))
    for instance in missing:
        with suppress(Unavailable):
            found[instance.pk] = make(instance)
    return {key: rendering.icon(data) for key, data in found.items() if data}


def _make_ahead(job: Job) -> timedelta | None:
    rows = Instance.objects.filter(pk__gt=job.payload.get("last", 0)).order_by("pk")
    seen = list(rows.values_list("pk", "sop_class_uid", "syntax")[:AHEAD_AT_ONCE])
    slow = Instance.objects.filter(pk__in=[key for key, *kind in seen if _is_slow(*kind)], thumbnail=None)
    for instance in slow.exclude(path=""):
        with suppress(Unavailable):
            make(instance)
    if seen:
        recurring.remember(job, last=seen[-1][0])
    return recurring.AT_ONCE if len(seen) == AHEAD_AT_ONCE else None


def _is_slow(sop_class_uid: str, syntax: str) -> bool:
    return sop_class_uid == kinds.PDF_CLASS or not syntaxes.is_native(syntax)


AHEAD = recurring.Standing("thumbnails", "Making thumbnails", _make_ahead, is_local=True)


@receiver(signals.stored)
def _plan(arrival: Arrival, **_: Any) -> None:
    if _is_slow(arrival.sop_class_uid, arrival.syntax):
        AHEAD.wake(delay=timedelta(seconds=3))
