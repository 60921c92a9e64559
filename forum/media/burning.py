"""Writes discs to a burner's folder, on request or by its rule."""

import shutil
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

from django.db import transaction
from django.db.models import Count, Max, Min, QuerySet, Sum
from django.utils import timezone

from forum.access.audit import Actor
from forum.access.models import Door
from forum.archive import identity
from forum.archive.errors import Refused
from forum.archive.models import Instance
from forum.db.keys import PrimaryKey
from forum.jobs import queue
from forum.jobs.models import Job
from forum.jobs.recurring import Standing
from forum.media import filesets, profiles, writers
from forum.media.filesets import Entry, Export
from forum.media.models import Burner, DiscOrder, Ordered, Trigger, Waiting

DISC = "disc"
INTERVAL = timedelta(seconds=30)
# What an instance takes on a disc beyond its own size: a preview, its directory records, and what the file systems add.
_INSTANCE_OVERHEAD = 2 * filesets.FILE_OVERHEAD + (100 << 10)
_INSTANCES_BETWEEN_REPORTS = 25
_MAX_NEW_INSTANCES_PER_RUN = 20_000


class _WaitingStudy(NamedTuple):
    """A study that has instances waiting for a burner, and a summary of those instances."""

    patient_key: PrimaryKey
    study_key: PrimaryKey
    last_received_at: datetime
    size: int
    instance_count: int
    first_instance_key: PrimaryKey


@transaction.atomic
def order(burner: Burner, instances: QuerySet[Instance], asked_by: str, patient_key: PrimaryKey | None = None) -> None:
    """Queue a job that writes the instances to the burner's folder. Give `patient_key` if all are one patient's."""
    instance_keys = list(instances.values_list("pk", flat=True))
    job = queue.add(DISC, f"A disc of {len(instance_keys):,} instances for {burner}", {})
    disc_order = DiscOrder.objects.create(
        burner=burner, job=job, asked_by=asked_by, patient_key=patient_key, total=len(instance_keys)
    )
    Ordered.objects.bulk_create((Ordered(order=disc_order, instance_key=pk) for pk in instance_keys), batch_size=500)


@queue.handles(DISC)
def _write_order(job: Job) -> None:
    """Write the discs of the job's order, and record the outcome. Raise `TryAgain` if they cannot be written."""
    disc_order = DiscOrder.objects.filter(job=job, outcome="").first()
    if not disc_order:
        return
    burner = disc_order.burner
    order_row = DiscOrder.objects.filter(pk=disc_order.pk)
    instances = Instance.objects.filter(pk__in=disc_order.instances.values("instance_key"))
    if disc_order.patient_key:
        instances = instances.filter(series__study__patient=identity.with_any_key(disc_order.patient_key))
    if not instances.exists():
        order_row.update(outcome="Its documents have been deleted or reassigned.")
        return
    export = Export(instances, burner.profile, Actor(disc_order.asked_by, Door.PAGE))
    export.capacity = burner.capacity_for(export.profile)
    entries = _entries_with_progress(export, order_row)
    path = Path(burner.folder, f"disc-{timezone.localtime(job.created_at):%Y%m%d}-{disc_order.pk}")
    try:
        if not path.parent.is_dir():
            raise queue.TryAgain("The burner's folder is not there. Check that its share is connected.")
        if burner.as_folders:
            discs = _to_folders(entries, path)
        else:
            discs = writers.to_images(entries, export.profile.has_udf, path.with_suffix(".iso"))
    except (OSError, Refused) as error:
        reason = getattr(error, "strerror", None) or error
        raise queue.TryAgain(f"Check the burner. Its folder cannot be written: {reason}") from None
    disc_names = ", ".join(disc.name for disc in discs)
    order_row.update(written=export.exported, outcome="\n".join([disc_names, *export.notes]))


def _entries_with_progress(export: Export, order_row: QuerySet[DiscOrder]) -> Iterator[Entry]:
    """Yield the export's files, and now and then save in the order how many instances are written."""
    reported = 0
    for entry in export.entries():
        if export.exported >= reported + _INSTANCES_BETWEEN_REPORTS:
            reported = export.exported
            order_row.update(written=reported)
        yield entry


def _to_folders(entries: Iterable[Entry], path: Path) -> list[Path]:
    """Write a folder for each disc, and return their paths.

    They are written in a hidden folder and moved into place once all are whole. One that is already there stays.
    """
    drafts = path.with_name(f".{path.name}.part")
    shutil.rmtree(drafts, ignore_errors=True)
    folders = []
    for draft in writers.to_folder(entries, drafts / path.name):
        folder = path.with_name(draft.name)
        if not folder.exists():
            draft.rename(folder)
        folders.append(folder)
    shutil.rmtree(drafts)
    return folders


def _apply_rules(job: Job) -> timedelta | None:
    """Apply the rule of each burner that has one. Return when to run again, or None if none has."""
    burners = list(Burner.objects.exclude(trigger=Trigger.ON_REQUEST))
    for burner in burners:
        _mark_new_instances_waiting(burner)
        _apply_rule(burner)
    return INTERVAL if burners else None


RULES = Standing("disc rules", "Applying the burners' rules", _apply_rules)


def _mark_new_instances_waiting(burner: Burner) -> None:
    """Add a `Waiting` row for each instance that has arrived since the burner's rule last looked."""
    new_instances = Instance.objects.filter(pk__gt=burner.last_key or 0).order_by("pk")
    instance_keys = list(new_instances.values_list("pk", flat=True)[:_MAX_NEW_INSTANCES_PER_RUN])
    if not instance_keys:
        return
    with transaction.atomic():
        # This updates nothing if the rule was turned off or reset meanwhile.
        if Burner.objects.filter(pk=burner.pk, last_key=burner.last_key).update(last_key=instance_keys[-1]):
            rows = (Waiting(burner=burner, instance_key=pk) for pk in instance_keys)
            Waiting.objects.bulk_create(rows, batch_size=500)


def _apply_rule(burner: Burner) -> None:
    """Order the discs that are due under the burner's trigger."""
    now = timezone.now()
    studies = _waiting_studies(burner)
    if burner.trigger == Trigger.DELAY:
        _order_quiet_studies(burner, studies, quiet_since=now - timedelta(minutes=burner.delay_minutes))
    elif burner.trigger == Trigger.DAILY and burner.time is not None:
        due_today = timezone.make_aware(datetime.combine(timezone.localdate(), burner.time))
        last_due = due_today if due_today <= now else due_today - timedelta(days=1)
        if burner.last_at < last_due:
            _order_studies(burner, [study.study_key for study in studies])
            Burner.objects.filter(pk=burner.pk).update(last_at=now)
    else:
        _order_full_discs(burner, studies)


def _waiting_instances(burner: Burner) -> QuerySet[Instance]:
    return Instance.objects.filter(pk__in=Waiting.objects.filter(burner=burner).values("instance_key"))


def _waiting_studies(burner: Burner) -> list[_WaitingStudy]:
    """Return the studies that have instances waiting for the burner, the one that has waited longest first."""
    rows = (
        _waiting_instances(burner)
        .values_list("series__study__patient", "series__study")
        .annotate(Max("received_at"), Sum("size"), Count("pk"))
        .annotate(first=Min("pk"))
        .order_by("first")
    )
    return [_WaitingStudy(*row) for row in rows]


def _order_quiet_studies(burner: Burner, studies: list[_WaitingStudy], quiet_since: datetime) -> None:
    """Order a disc for each patient, with those studies that have had no new instance after `quiet_since`."""
    quiet = sorted((study.patient_key, study.study_key) for study in studies if study.last_received_at <= quiet_since)
    for patient_key, pairs in groupby(quiet, itemgetter(0)):
        _order_studies(burner, [study_key for _, study_key in pairs], patient_key)


def _order_full_discs(burner: Burner, studies: list[_WaitingStudy]) -> None:
    """Fill discs with studies in turn, and order each that is full. The remaining studies go on waiting."""
    room = burner.capacity_for(profiles.chosen(burner.profile, ())) - filesets.DISC_OVERHEAD
    study_keys: list[PrimaryKey] = []
    used = 0
    for study in studies:
        needed = study.size + study.instance_count * _INSTANCE_OVERHEAD
        if study_keys and used + needed > room:
            _order_studies(burner, study_keys)
            study_keys = []
            used = 0
        study_keys.append(study.study_key)
        used += needed
    if used >= room:
        _order_studies(burner, study_keys)


def _order_studies(burner: Burner, study_keys: list[PrimaryKey], patient_key: PrimaryKey | None = None) -> None:
    """Order a disc of these studies, if they have instances waiting, and delete their `Waiting` rows."""
    waiting = _waiting_instances(burner).filter(series__study__in=study_keys)
    with transaction.atomic():
        if not waiting.exists():
            return
        # A patient's disc has the whole study, also what an earlier disc had. Any other has only what waits.
        instances = Instance.objects.filter(series__study__in=study_keys) if patient_key else waiting
        order(burner, instances, f"the rule of {burner}", patient_key)
        Waiting.objects.filter(burner=burner).filter(instance_key__in=waiting.values("pk")).delete()
