"""Reads every file back slowly, so that damage is found while a backup still has a good copy."""

import logging
import time
from datetime import timedelta
from typing import NamedTuple

from django.utils import timezone

from forum.archive.errors import NotLive, StoreAway
from forum.archive.models import StorageSettings
from forum.archive.storage import live_index
from forum.db.keys import PrimaryKey
from forum.jobs import queue, recurring
from forum.jobs.models import Job
from forum.maintenance import journal, verification, vna_sampling
from forum.maintenance.models import Damage, Run

logger = logging.getLogger(__name__)

TURN = timedelta(minutes=1)
FILES_IN_A_TURN = 1000
BETWEEN_ROUNDS = timedelta(days=30)
_SECONDS_IN_A_TURN = 20
# How often the job looks whether a round or a sample is due.
_IDLE_INTERVAL = timedelta(hours=1)
_BYTES_IN_A_MB = 1 << 20


class _Place(NamedTuple):
    """How far a round has come. The job's payload keeps it as a list."""

    # An index into `verification.MODELS`.
    table: int = 0
    last_pk: PrimaryKey = 0
    files_read: int = 0


def _run_job(job: Job) -> timedelta:
    """Read files for one turn if a round is due or under way, and return the time until the next turn.

    This also takes the daily sample of offloaded instances. Switching the scrub off stops that too.
    """
    byte_budget = StorageSettings.load().scrub_mb * _BYTES_IN_A_MB
    last_round = Run.objects.filter(kind=Run.SCRUB).first()
    saved_place = job.payload.get("place")
    place = _Place(*saved_place) if saved_place else _Place()
    try:
        live_index.require()
    except (NotLive, StoreAway) as error:
        raise queue.TryAgain(str(error)) from None
    if not byte_budget:
        return _IDLE_INTERVAL
    vna_sampling.run_if_due()
    if last_round and not place.files_read and timezone.now() < last_round.finished_at + BETWEEN_ROUNDS:
        return _IDLE_INTERVAL
    try:
        place = _read_for_a_turn(place, byte_budget)
        if place.table < len(verification.MODELS):
            recurring.remember(job, place=place)
            return TURN
        verification.forget_mended()
        has_gaps = place.files_read > 0 and not journal.is_whole()
    except StoreAway as error:
        raise queue.TryAgain(str(error)) from None
    recurring.remember(job, place=None)
    if place.files_read:
        _record_round(place.files_read, has_gaps)
    return _IDLE_INTERVAL


def _read_for_a_turn(start: _Place, byte_budget: int) -> _Place:
    """Check the files after `start` until the turn's bytes, files or time are used up, and return the new place.

    That is past the last table once the round is complete.
    """
    table, last_pk, files_read = start
    deadline = time.monotonic() + _SECONDS_IN_A_TURN
    while table < len(verification.MODELS):
        unread = verification.with_files(verification.MODELS[table]).filter(pk__gt=last_pk)
        batch = list(unread.order_by("pk")[:FILES_IN_A_TURN])
        for file in batch:
            problem = verification.problem_of(file)
            if problem:
                logger.error("%s: %s", file.path, problem)
            last_pk = file.pk
            files_read += 1
            byte_budget -= file.size
            ends_full_batch = file is batch[-1] and len(batch) == FILES_IN_A_TURN
            if byte_budget <= 0 or ends_full_batch or time.monotonic() > deadline:
                return _Place(table, last_pk, files_read)
        table += 1
        last_pk = 0
    return _Place(table, last_pk, files_read)


def _record_round(files_read: int, has_gaps: bool) -> None:
    """Record the outcome of a complete round, for the status page. `has_gaps` is about the journal."""
    damaged = Damage.objects.count()
    summary = f"{files_read:,} files read, {damaged:,} damaged or missing."
    if has_gaps:
        summary += " The journal has gaps: run forum verify."
    Run.note(Run.SCRUB, summary, is_clean=not damaged and not has_gaps)


SCRUB = recurring.Standing("scrub", "Reading the files back", _run_job, is_local=True)
