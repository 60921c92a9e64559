"""Keeps corrections beside the files, because a file's header still names whomever the instrument named.

An entry holds a correction's result: the patients as they now are, and where each of their instances is filed.
"""

import gzip
import json
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

from django.db import transaction
from django.db.models import Max, QuerySet
from django.dispatch import receiver

from forum.archive import identity, moving, outgoing, signals, stores
from forum.archive.errors import Unavailable
from forum.archive.models import Binned, FormerIdentity, Installation, Instance, Patient, Series, StorageSettings
from forum.archive.signals import Arrival, Outcome
from forum.care.models import JournalEntry
from forum.imaging.dataset import BytesSource
from forum.jobs import queue
from forum.jobs.models import Job
from forum.jobs.standing import Standing

FOLDER = "journal/"
FORMAT = 1

Entry = dict[str, Any]

_is_paused = False


@contextmanager
def paused() -> Iterator[None]:
    """While it is replayed."""
    global _is_paused
    _is_paused = True
    try:
        yield
    finally:
        _is_paused = False


@receiver(signals.corrected)
def _after_correction(patient_keys: list[int], **_: Any) -> None:
    # Those who share an ID too, or a rebuild might take them for one person.
    named = Patient.objects.filter(pk__in=patient_keys).values_list("patient_id", flat=True)
    keys = {*patient_keys, *(other.pk for patient_id in named for other in identity.sharing_id(patient_id, ""))}
    _add(keys, Instance.objects.filter(series__study__patient__in=keys), is_whole=True)


@receiver(signals.stored)
def _after_restore(arrival: Arrival, **_: Any) -> None:
    """A file that has come back from elsewhere may name someone else."""
    row = Instance.objects.filter(pk=arrival.instance_key) if arrival.outcome == Outcome.RESTORED else None
    if row is not None and not outgoing.is_filed_as_it_says(outgoing.with_owners(row).get()):
        _add([arrival.place.patient_key], row, is_whole=False)


def _add(keys: Iterable[int], instances: QuerySet[Instance], is_whole: bool) -> None:
    """Runs under the identity lock, so numbers are in the order of commits."""
    if _is_paused:
        return
    series = (
        Series.objects.filter(pk__in=instances.values("series")).select_related("study").prefetch_related("requests")
    )
    homes = {one.pk: moving.home_of(one) for one in series}
    filed = [
        {
            "owner": homes[one.series_id]["study"]["patient_id"],
            "home": str(one.series_id),
            "instance": moving.snapshot(one),
        }
        for one in instances
    ]
    for one in Binned.objects.filter(patient__in=keys).defer("header", "thumbnail") if is_whole else ():
        homes[-one.pk] = {part: one.rows[part] for part in ("series", "study", "requests")}
        filed.append(
            {"owner": one.patient_id, "home": str(-one.pk), "instance": one.rows["instance"], "is_binned": True}
        )
    content = {
        "format": FORMAT,
        "lineage": Installation.load().lineage,
        "uid_root": StorageSettings.load().uid_root,
        # All that these own is listed, so what is not has gone.
        "whole": sorted(keys) if is_whole else [],
        "patients": [moving.snapshot(one) for one in Patient.objects.filter(pk__in=keys)],
        "formers": [moving.snapshot(one) for one in FormerIdentity.objects.filter(holder__in=keys)],
        "homes": homes,
        "filed": filed,
    }
    JournalEntry.objects.create(number=max(time.time_ns(), last_number() + 1), content=content)
    WRITING.wake(delay=timedelta(seconds=2))
    transaction.on_commit(_write_now, robust=True)


def last_number() -> int:
    return int(JournalEntry.objects.aggregate(last=Max("number", default=0))["last"])


def _write_now() -> None:
    with suppress(Unavailable, OSError):
        write_pending()


def write_pending() -> None:
    for key in list(JournalEntry.objects.filter(content__isnull=False).order_by("number").values_list("pk", flat=True)):
        if entry := JournalEntry.objects.filter(pk=key, content__isnull=False).first():
            month = time.strftime("%Y/%m", time.gmtime(entry.number // 10**9))
            data = gzip.compress(json.dumps(entry.content).encode(), 1)
            stores.current().put(f"{FOLDER}{month}/{entry.number:020}.json.gz", BytesSource(data))
            with transaction.atomic():
                JournalEntry.objects.filter(pk=key).update(content=None)
                JournalEntry.objects.filter(number__lt=entry.number, content__isnull=True).delete()


def _work(job: Job) -> None:
    try:
        write_pending()
    except (Unavailable, OSError) as error:
        raise queue.TryAgain(f"The journal cannot be written. {error}") from None


WRITING = Standing("journal", "Writing the journal of corrections", _work)


def entries(after: int = 0) -> Iterator[tuple[int, Entry]]:
    """Raises `Unavailable` for one that is damaged."""
    store = stores.current()
    for key in store.keys(FOLDER):
        name = key.rpartition("/")[2].removesuffix(".json.gz")
        if name.isdecimal() and int(name) > after:
            with store.opened(key) as source:
                try:
                    yield int(name), json.loads(gzip.decompress(source.read(0, source.size)))
                except (OSError, EOFError, ValueError, zlib.error):
                    raise Unavailable(f"{key} is damaged.") from None
