"""Reads every file back slowly, so that damage is found while a backup still has a good copy."""

import logging
import time
from datetime import timedelta

from django.utils import timezone

from forum.archive.errors import NotLive, StoreAway
from forum.archive.models import StorageSettings
from forum.archive.storage import live_index
from forum.jobs import queue, recurring
from forum.jobs.models import Job
from forum.maintenance import journal, verification, vna_sampling
from forum.maintenance.models import Damage, Run

logger = logging.getLogger(__name__)

TURN = timedelta(minutes=1)
FILES_IN_A_TURN = 1000
BETWEEN_ROUNDS = timedelta(days=30)


def _work(job: Job) -> timedelta:
    budget, last = StorageSettings.load().scrub_mb << 20, Run.objects.filter(kind=Run.SCRUB).first()
    table, key, count = job.payload.get("place") or (0, 0, 0)
    try:
        live_index.require()
    except (NotLive, StoreAway) as error:
        raise queue.TryAgain(str(error)) from None
    if budget:
        vna_sampling.run_if_due()
    if not budget or (last and not count and timezone.now() < last.finished_at + BETWEEN_ROUNDS):
        return timedelta(hours=1)
    started = time.monotonic()
    try:
        while table < len(verification.MODELS):
            batch = list(
                verification.with_files(verification.MODELS[table]).filter(pk__gt=key).order_by("pk")[:FILES_IN_A_TURN]
            )
            for file in batch:
                if problem := verification.problem_of(file):
                    logger.error("%s: %s", file.path, problem)
                key, count, budget = file.pk, count + 1, budget - file.size
                if (
                    budget <= 0
                    or (file is batch[-1] and len(batch) == FILES_IN_A_TURN)
                    or time.monotonic() > started + 20
                ):
                    recurring.remember(job, place=(table, key, count))
                    return TURN
            table, key = table + 1, 0
        verification.forget_mended()
        has_gaps = bool(count) and not journal.is_whole()
    except StoreAway as error:
        raise queue.TryAgain(str(error)) from None
    recurring.remember(job, place=None)
    if count:
        damaged = Damage.objects.count()
        summary = f"{count:,} files read, {damaged:,} damaged or missing."
        Run.note(Run.SCRUB, summary + " The journal has gaps: run forum verify." * has_gaps, not (damaged or has_gaps))
    return timedelta(hours=1)


SCRUB = recurring.Standing("scrub", "Reading the files back", _work, is_local=True)
