"""Reads measurements after the store, from the header in the database. So it needs no file, and can run again."""

import logging
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

from django.dispatch import receiver

from forum.archive import indexing, outgoing, signals
from forum.archive.identity import corrections
from forum.archive.models import Header
from forum.archive.signals import Arrival, Change, Outcome
from forum.jobs.models import Job
from forum.jobs.recurring import AT_ONCE, Standing
from forum.measurements.models import Measurement, Unread
from forum.measurements.readers import registry

logger = logging.getLogger(__name__)

BATCH = 100


@receiver(signals.stored)
def _plan(arrival: Arrival, **_: Any) -> None:
    if arrival.outcome == Outcome.REPLACED:
        Measurement.objects.filter(instance=arrival.instance_key).delete()
    if arrival.sop_class_uid in registry.READERS:
        Unread.objects.create(instance_id=arrival.instance_key)
        READING.wake()


@receiver(signals.corrected)
def _follow(change: Change | None = None, **_: Any) -> None:
    """Read again, at once, what has another eye. Also, one that went into the bin unread may be back."""
    if change and change.with_new_eye:
        read(change.with_new_eye)
    if Unread.objects.exists():
        READING.wake()


def read(instance_keys: Sequence[int]) -> int:
    version = ("pk", "instance__checksum", "instance__corrected_eye")
    columns = (*version, "instance__sop_class_uid", "instance__acquired_at", "data")
    found, versions = [], set()
    for key, checksum, eye, sop_class_uid, at, data in Header.objects.filter(pk__in=instance_keys).values_list(
        *columns
    ):
        versions.add((key, checksum, eye))
        try:
            header = outgoing.corrected(indexing.read_header(data), False, eye)
            found += [
                Measurement(instance_id=key, **one._asdict() | {"at": one.at or at})
                for one in registry.read(sop_class_uid, header)
            ]
        except Exception as error:
            # One odd object must not hold up the others. The message could quote it.
            logger.error("The measurements of instance %d cannot be read: %s", key, type(error).__name__)
    with corrections.locked():
        current = Header.objects.filter(pk__in=instance_keys).values_list(*version)
        unchanged = {key for key, *_ in versions & set(current)}
        Measurement.objects.filter(instance__in=unchanged).delete()
        Unread.objects.filter(instance__in=unchanged).delete()
        return len(
            Measurement.objects.bulk_create([one for one in found if one.instance_id in unchanged], batch_size=500)
        )


def _work(job: Job) -> timedelta | None:
    keys = list(
        Unread.objects.filter(instance__header__isnull=False).order_by("pk").values_list("instance", flat=True)[:BATCH]
    )
    if keys:
        read(keys)
    return AT_ONCE if keys else None


READING = Standing("measurements", "Reading measurements", _work, is_local=True)
