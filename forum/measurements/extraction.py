"""Reads an instance's measurements after it is stored. It uses the header in the database, and can run again."""

import logging
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

from django.dispatch import receiver

from forum.archive import indexing, outgoing, signals
from forum.archive.identity import corrections
from forum.archive.models import Header
from forum.archive.signals import Arrival, Change, Outcome
from forum.db.keys import PrimaryKey
from forum.jobs.models import Job
from forum.jobs.recurring import AT_ONCE, Standing
from forum.measurements.models import Measurement, Unread
from forum.measurements.readers import registry

logger = logging.getLogger(__name__)

BATCH = 100


@receiver(signals.stored)
def _queue_for_reading(arrival: Arrival, **_: Any) -> None:
    """Queue an instance that may hold measurements, and drop those of any file that it has replaced."""
    if arrival.outcome == Outcome.REPLACED:
        Measurement.objects.filter(instance=arrival.instance_key).delete()
    if arrival.sop_class_uid in registry.READERS:
        Unread.objects.create(instance_id=arrival.instance_key)
        READING.wake()


@receiver(signals.corrected)
def _follow_correction(change: Change | None = None, **_: Any) -> None:
    """Read again, at once, the instances that have got another eye.

    Also wake the job, since an instance that went into the bin unread may be back.
    """
    if change and change.with_new_eye:
        read(change.with_new_eye)
    if Unread.objects.exists():
        READING.wake()


def read(instance_keys: Sequence[PrimaryKey]) -> int:
    """Replace the instances' measurements with what their headers say, and return how many were saved.

    Headers are read outside the lock. An instance whose file or eye has changed meanwhile is left as it is.
    """
    version_columns = ("pk", "instance__checksum", "instance__corrected_eye")
    columns = (*version_columns, "instance__sop_class_uid", "instance__acquired_at", "data")
    headers = Header.objects.filter(pk__in=instance_keys)
    measurements = []
    versions_read = set()
    for pk, checksum, eye, sop_class_uid, acquired_at, data in headers.values_list(*columns):
        versions_read.add((pk, checksum, eye))
        try:
            header = outgoing.corrected(indexing.read_header(data), False, eye)
            measurements += [
                Measurement(instance_id=pk, **reading._asdict() | {"at": reading.at or acquired_at})
                for reading in registry.read(sop_class_uid, header)
            ]
        except Exception as error:
            # One odd object must not hold up the others. The error's message is not logged, as it could quote it.
            logger.error("The measurements of instance %d cannot be read: %s", pk, type(error).__name__)
    with corrections.locked():
        versions_now = set(headers.values_list(*version_columns))
        unchanged_keys = {pk for pk, *_ in versions_read & versions_now}
        Measurement.objects.filter(instance__in=unchanged_keys).delete()
        Unread.objects.filter(instance__in=unchanged_keys).delete()
        to_save = [measurement for measurement in measurements if measurement.instance_id in unchanged_keys]
        return len(Measurement.objects.bulk_create(to_save, batch_size=500))


def _read_next_batch(job: Job) -> timedelta | None:
    """Read the oldest queued instances. Return when to run again, or None if the queue was empty."""
    # An instance in the bin has no header, and waits.
    queue = Unread.objects.filter(instance__header__isnull=False).order_by("pk")
    instance_keys = list(queue.values_list("instance", flat=True)[:BATCH])
    if not instance_keys:
        return None
    read(instance_keys)
    return AT_ONCE


READING = Standing("measurements", "Reading measurements", _read_next_batch, is_local=True)
