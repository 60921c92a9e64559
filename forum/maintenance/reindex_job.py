"""Goes once through all instances, newest first, to mend what an earlier version misread."""

import logging
import time
from collections.abc import Callable
from datetime import timedelta
from typing import Any, TypeVar

from django.db.models import Model
from django.dispatch import receiver

from forum.archive import reindexing, signals
from forum.archive.errors import NotLive, Refused, StoreAway
from forum.archive.models import Binned, Instance
from forum.archive.storage import live_index
from forum.db.batches import in_batches
from forum.db.keys import PrimaryKey
from forum.imaging.errors import Unreadable
from forum.jobs import queue, recurring
from forum.jobs.models import Job

logger = logging.getLogger(__name__)

M = TypeVar("M", bound=Model)

SECONDS_IN_A_TURN = 10
_ROWS_AT_ONCE = 200
_ABOVE_EVERY_PK = 2**63 - 1


@receiver(signals.upgraded)
def _begin_at_once(**_: Any) -> None:
    """Mend the newest instances, which in a small archive is all, before any door opens."""
    try:
        live_index.require()
        _mend_for_a_turn(_ABOVE_EVERY_PK)
    except (NotLive, StoreAway):
        pass  # The job does it later.


def _run_job(job: Job) -> timedelta | None:
    """Mend instances for one turn, from where the last turn stopped. After the last instance, mend the bin and rest."""
    below = job.payload.get("below", _ABOVE_EVERY_PK)
    if not below:
        return None
    try:
        live_index.require()
        below = _mend_for_a_turn(below)
        if not below:
            for binned in in_batches(Binned.objects.all()):
                _mend(reindexing.mend_binned, binned)
    except (NotLive, StoreAway) as error:
        raise queue.TryAgain(str(error)) from None
    recurring.remember(job, below=below)
    return timedelta(seconds=1) if below else None


def _mend_for_a_turn(below: PrimaryKey) -> PrimaryKey:
    """Mend instances with primary keys below this one for a while. Return where to go on, or 0 if none is left."""
    deadline = time.monotonic() + SECONDS_IN_A_TURN
    instances = Instance.objects.select_related("series__study", "header").order_by("-pk")
    while batch := list(instances.filter(pk__lt=below)[:_ROWS_AT_ONCE]):
        for instance in batch:
            _mend(reindexing.mend_instance, instance)
            below = instance.pk
            if time.monotonic() > deadline:
                return below
    return 0


def _mend(mend: Callable[[M], None], row: M) -> None:
    """Call `mend` for a row. If its object cannot be read, only log that, so that the work on the others goes on."""
    try:
        mend(row)
    except StoreAway:
        raise
    except (Refused, Unreadable) as error:
        logger.warning("%s %d could not be read anew: %s", row._meta.verbose_name, row.pk, error)


REREAD = recurring.Standing("reread", "Checking once how stored objects were read", _run_job, is_local=True)
