"""Gives up local files. `_offload` is the only place that does, and it checks every condition under the lock.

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


def compare(settings: VnaSettings) -> None:
    """A commitment names only a UID, so a copy that we did not send must come back and match first."""
    for copy in copies.due(State.TO_COMPARE, settings):
        if copy.peer not in ("", settings.addresses()):
            copies.start_over(copy, "")
        elif not copies.needs_comparing(copy, settings) or evidence.compare(copy, settings):
            copies.advance(copy, State.CANDIDATE)


def delete(settings: VnaSettings, pass_began: datetime | None = None) -> None:
    began = pass_began or timezone.now()
    Departure.objects.filter(announced_at__lt=began - LONGEST_DEPARTURE).delete()
    remove_leftovers()
    aged = copies.due(State.CANDIDATE, settings, settings.delete_days)
    _offload_all(aged + copies.due(State.RETRIEVED, settings, settings.delete_retrieved_days), settings, began)
    for state, idle in ((State.CANDIDATE, timedelta()), (State.RETRIEVED, IN_USE)):
        rows = Copy.objects.filter(state=state, since__lte=timezone.now() - idle, instance__path__gt="")
        # Those that could not go before come last, or they would stand in the way for good.
        for share in (rows.filter(tried_at=None), rows.filter(tried_at__lt=began)):
            _offload_all(_enough_to_make_room(share, settings), settings, began)


def _enough_to_make_room(rows: QuerySet[Copy], settings: VnaSettings) -> list[Copy]:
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
            ready = [
                copy
                for copy in _still_held(batch, settings)
                if evidence.is_enough(copy, settings, pass_began) or evidence.compare(copy, settings)
            ]
            for copy in ready:
                with suppress(Unavailable):
                    thumbnails.of(copy.instance)
            live_index.require()
            with corrections.locked():
                _offload(ready, departures, settings, pass_began)
        remove_leftovers()


@contextmanager
def _answering_nearline(batch: list[Copy]) -> Iterator[QuerySet[Departure]]:
    """Take over any other pass's departures, so that it cannot end them while we ask."""
    token = secrets.token_hex(8)
    with corrections.locked():
        keys = Instance.objects.filter(pk__in=[copy.pk for copy in batch]).values_list("pk", flat=True)
        Departure.objects.filter(pk__in=keys).delete()
        Departure.objects.bulk_create(Departure(pk=key, token=token) for key in keys)
    try:
        yield Departure.objects.filter(token=token)
    finally:
        Departure.objects.filter(token=token).delete()


def _still_held(batch: list[Copy], settings: VnaSettings) -> list[Copy]:
    """Ask the peer about each copy, and return those that it holds by itself."""
    held = []
    with archiving.searcher(settings) as search:
        for copy in batch:
            try:
                availability = _best_availability(search(copy))
            except QueryRefused as error:
                copies.postpone(copy, str(error))
                continue
            if availability == "ONLINE" or (availability in ("NEARLINE", "OFFLINE") and settings.is_independent):
                held.append(copy)
            elif availability in ("NEARLINE", "OFFLINE"):
                problem = f"The VNA answers {availability}, so it may be relying on our copy."
                copies.postpone(copy, f"{problem} If it keeps its own, say so in the VNA settings.")
            elif availability:
                copies.fail_attempt(copy, f"The VNA answers {availability}.", settings)
            else:
                copies.fail_attempt(copy, "The VNA no longer finds it.", settings)
    return held


def _best_availability(answers: Iterator[Row]) -> str:
    """Return an empty string if there is no answer. Many archives state no availability, and have all online."""
    best = ""
    for row in answers:
        stated = row["InstanceAvailability"].strip().upper() or "ONLINE"
        if stated == "ONLINE":
            return stated
        if best not in ("NEARLINE", "OFFLINE"):
            best = stated
    return best


def _offload(ready: list[Copy], departures: QuerySet[Departure], asked: VnaSettings, pass_began: datetime) -> None:
    settings = evidence.current_settings()
    is_as_asked = (settings.addresses(), settings.is_independent) == (asked.addresses(), asked.is_independent)
    if not settings.enabled or not settings.communicates or not is_as_asked or pause.is_on():
        return
    announced, gone = set(departures.values_list("pk", flat=True)), []
    for copy in ready:
        instance = Instance.objects.filter(pk=copy.pk, path=copy.instance.path, checksum=copy.checksum)
        may_go = copy.pk in announced and evidence.is_enough(copy, settings, pass_began) and instance.exists()
        if may_go and copies.advance(copy, State.OFFLOADED, leftover=copy.instance.path, attempts=0):
            instance.update(path="")
            gone.append(copy.pk)
    Recall.objects.filter(pk__in=gone).update(missing_reason=None)
    journal_entries.note_instances(gone)


def remove_leftovers() -> None:
    found = dict(Copy.objects.filter(leftover__gt="").values_list("pk", "leftover"))
    if not found:
        return
    live_index.require()
    # A rebuild may have given a leftover back to its instance.
    in_use = verification.named_among(found)
    for path in set(found.values()) - in_use:
        with suppress(Unavailable, OSError):
            files.remove(path)
            Copy.objects.filter(leftover=path).update(leftover="")
    Copy.objects.filter(leftover__in=in_use).update(leftover="")
