"""Deletes the local files of instances that the VNA holds.

`_offload` is the only place that gives up a file, and it checks every condition under the lock.

We first answer NEARLINE for a file, and then ask the peer. Of two archives that rely on each other, the one that
asks later therefore hears NEARLINE, and keeps its file.
"""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta

from django.conf import settings as django_settings
from django.db.models import QuerySet
from django.utils import timezone

from dimse_gateway.scu import QueryRefused, Row
from forum.archive import thumbnails
from forum.archive.errors import Unavailable
from forum.archive.identity import corrections
from forum.archive.models import Departure, Instance, Recall
from forum.archive.storage import files, live_index
from forum.jobs import pause
from forum.maintenance import journal_entries, verification
from vna import archiving, copies, evidence
from vna.models import Copy, State, VnaSettings

# A file that was just fetched back is being looked at, however full the disk is.
IN_USE = timedelta(minutes=15)
FILES_AT_ONCE = 50
# A departure that is older was left by a pass that crashed.
LONGEST_DEPARTURE = timedelta(hours=1)
# The values of Instance Availability with which a peer says that it can get an instance, but not at once.
_NOT_AT_HAND = ("NEARLINE", "OFFLINE")


def compare(settings: VnaSettings) -> None:
    """Fetch and compare the committed copies that need it, and make those that match candidates for deletion.

    A commitment names only a UID, so a copy that we did not send must come back and match first.
    """
    for copy in copies.due(State.TO_COMPARE, settings):
        if copy.peer not in ("", settings.addresses()):
            copies.start_over(copy, "")
        elif not copies.needs_comparing(copy, settings) or evidence.compare(copy, settings):
            copies.advance(copy, State.CANDIDATE)


def delete(settings: VnaSettings, pass_began: datetime | None = None) -> None:
    """Delete the local files that have been kept long enough, and then more, oldest first, if free space is short."""
    began = pass_began or timezone.now()
    Departure.objects.filter(announced_at__lt=began - LONGEST_DEPARTURE).delete()
    remove_leftovers()
    aged = copies.due(State.CANDIDATE, settings, settings.delete_days)
    aged += copies.due(State.RETRIEVED, settings, settings.delete_retrieved_days)
    _offload_all(aged, settings, began)
    for state, least_age in ((State.CANDIDATE, timedelta()), (State.RETRIEVED, IN_USE)):
        rows = Copy.objects.filter(state=state, since__lte=timezone.now() - least_age, instance__path__gt="")
        # Those that could not go before come last, or they would stand in the way for good.
        for group in (rows.filter(tried_at=None), rows.filter(tried_at__lt=began)):
            _offload_all(_enough_to_make_room(group, settings), settings, began)


def _enough_to_make_room(rows: QuerySet[Copy], settings: VnaSettings) -> list[Copy]:
    """Return as many of these copies, oldest first, as must go to reach `min_free_percent`. A bucket needs none."""
    if django_settings.STORAGE_URL:
        return []
    shortfall = files.capacity() * settings.min_free_percent // 100 - files.free_space()
    if shortfall <= 0:
        return []
    chosen = []
    for copy in copies.with_instances(rows.order_by("instance"), settings.batch_size):
        if shortfall > 0:
            chosen.append(copy)
            shortfall -= copy.size
    return chosen


def _offload_all(due: list[Copy], settings: VnaSettings, pass_began: datetime) -> None:
    """Check each of these copies with the VNA, in batches, and delete the local files of those that pass."""
    wanted = []
    for copy in due:
        if copies.is_excluded(copy.instance, settings):
            copies.advance(copy, State.EXCLUDED)
        elif not evidence.is_committed(copy, settings):
            copies.start_over(copy, "")
        else:
            wanted.append(copy)
    for start in range(0, len(wanted), FILES_AT_ONCE):
        batch = wanted[start : start + FILES_AT_ONCE]
        with _answering_nearline(batch) as departures:
            ready = []
            for copy in _still_held(batch, settings):
                if evidence.is_enough(copy, settings, pass_began) or evidence.compare(copy, settings):
                    ready.append(copy)
            # Thumbnails are made while the files are still here.
            for copy in ready:
                with suppress(Unavailable):
                    thumbnails.of(copy.instance)
            live_index.require()
            with corrections.locked():
                _offload(ready, departures, settings, pass_began)
        remove_leftovers()


@contextmanager
def _answering_nearline(batch: list[Copy]) -> Iterator[QuerySet[Departure]]:
    """Have queries answer NEARLINE for these instances during the block, and yield the `Departure` rows that do so.

    Any other pass's departures for them are taken over, so that it cannot end them while we ask.
    """
    token = secrets.token_hex(8)
    with corrections.locked():
        instance_keys = Instance.objects.filter(pk__in=[copy.pk for copy in batch]).values_list("pk", flat=True)
        Departure.objects.filter(pk__in=instance_keys).delete()
        Departure.objects.bulk_create(Departure(pk=pk, token=token) for pk in instance_keys)
    try:
        yield Departure.objects.filter(token=token)
    finally:
        Departure.objects.filter(token=token).delete()


def _still_held(batch: list[Copy], settings: VnaSettings) -> list[Copy]:
    """Ask the peer about each copy by C-FIND, and return those that it holds without relying on us.

    Each of the others is postponed, or counts a failed attempt.
    """
    held = []
    with archiving.searcher(settings) as search:
        for copy in batch:
            try:
                availability = _best_availability(search(copy))
            except QueryRefused as error:
                copies.postpone(copy, str(error))
                continue
            if availability == "ONLINE" or (availability in _NOT_AT_HAND and settings.is_independent):
                held.append(copy)
            elif availability in _NOT_AT_HAND:
                problem = f"The VNA answers {availability}, so it may be relying on our copy."
                copies.postpone(copy, f"{problem} If it keeps its own, say so in the VNA settings.")
            elif availability:
                copies.fail_attempt(copy, f"The VNA answers {availability}.", settings)
            else:
                copies.fail_attempt(copy, "The VNA no longer finds it.", settings)
    return held


def _best_availability(answers: Iterator[Row]) -> str:
    """Return the best Instance Availability among C-FIND matches, or "" if there is no match.

    A match that states none counts as ONLINE, because many archives state none, and have everything online.
    """
    best = ""
    for row in answers:
        stated = row["InstanceAvailability"].strip().upper() or "ONLINE"
        if stated == "ONLINE":
            return stated
        if best not in _NOT_AT_HAND:
            best = stated
    return best


def _offload(
    ready: list[Copy], departures: QuerySet[Departure], settings_when_asked: VnaSettings, pass_began: datetime
) -> None:
    """Check every condition once more, and mark each instance that passes as offloaded, by clearing its path.

    Call this under the identity lock. The file itself stays, as the copy's leftover, until `remove_leftovers` runs.
    """
    settings = evidence.current_settings()
    is_as_asked = (
        settings.addresses() == settings_when_asked.addresses()
        and settings.is_independent == settings_when_asked.is_independent
    )
    if not settings.enabled or not settings.communicates or not is_as_asked or pause.is_on():
        return
    announced_keys = set(departures.values_list("pk", flat=True))
    offloaded_keys = []
    for copy in ready:
        # This matches only while the instance has the very file that the evidence is about.
        instance = Instance.objects.filter(pk=copy.pk, path=copy.instance.path, checksum=copy.checksum)
        may_go = copy.pk in announced_keys and evidence.is_enough(copy, settings, pass_began) and instance.exists()
        if may_go and copies.advance(copy, State.OFFLOADED, leftover=copy.instance.path, attempts=0):
            instance.update(path="")
            offloaded_keys.append(copy.pk)
    Recall.objects.filter(pk__in=offloaded_keys).update(missing_reason=None)
    journal_entries.note_instances(offloaded_keys)


def remove_leftovers() -> None:
    """Remove from the store the files that offloading has given up. One that cannot be removed is left for later."""
    leftovers = dict(Copy.objects.filter(leftover__gt="").values_list("pk", "leftover"))
    if not leftovers:
        return
    live_index.require()
    # A rebuild may have given a leftover back to its instance.
    in_use = verification.named_among(leftovers)
    for pk, path in leftovers.items():
        with suppress(Unavailable, OSError):
            if path not in in_use:
                files.remove(path)
            # By primary key, because SQLite reads the whole table for a search by `leftover` alone.
            Copy.objects.filter(pk=pk, leftover=path).update(leftover="")
