"""Writes discs to a burner's folder, on request or by its rule."""

import shutil
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from itertools import groupby
from pathlib import Path

from django.db import transaction
from django.db.models import Count, Max, Min, QuerySet, Sum
from django.utils import timezone

from forum.access.audit import Actor
from forum.access.models import Door
from forum.archive import identity
from forum.archive.errors import Refused
from forum.archive.models import Instance
from forum.jobs import queue
from forum.jobs.models import Job
from forum.jobs.recurring import Standing
from forum.media import filesets, profiles, writers
from forum.media.filesets import Entry, Export
from forum.media.models import Burner, DiscOrder, Ordered, Trigger, Waiting

DISC = "disc"
INTERVAL = timedelta(seconds=30)
# A preview, the directory's records, and what the file systems add.
_ALLOWANCE = 2 * filesets.FILE_OVERHEAD + (100 << 10)


@transaction.atomic
def order(burner: Burner, instances: QuerySet[Instance], asked_by: str, patient_key: int | None = None) -> None:
    keys = list(instances.values_list("pk", flat=True))
    job = queue.add(DISC, f"A disc of {len(keys):,} instances for {burner}", {})
    made = DiscOrder.objects.create(burner=burner, job=job, asked_by=asked_by, patient_key=patient_key, total=len(keys))
    Ordered.objects.bulk_create((Ordered(order=made, instance_key=key) for key in keys), batch_size=500)


@queue.handles(DISC)
def _write(job: Job) -> None:
    if not (ordered := DiscOrder.objects.filter(job=job, outcome="").first()):
        return
    burner, row = ordered.burner, DiscOrder.objects.filter(pk=ordered.pk)
    instances = Instance.objects.filter(pk__in=ordered.instances.values("instance_key"))
    if ordered.patient_key:
        instances = instances.filter(series__study__patient=identity.with_any_key(ordered.patient_key))
    if not instances.exists():
        row.update(outcome="Its documents have been deleted or reassigned.")
        return
    export = Export(instances, burner.profile, Actor(ordered.asked_by, Door.PAGE))
    export.capacity = burner.capacity_for(export.profile)

    def entries() -> Iterator[Entry]:
        reported = 0
        for entry in export.entries():
            if export.exported >= reported + 25:
                row.update(written=(reported := export.exported))
            yield entry

    path = Path(burner.folder, f"disc-{timezone.localtime(job.created_at):%Y%m%d}-{ordered.pk}")
    try:
        if not path.parent.is_dir():
            raise queue.TryAgain(f"The folder {burner.folder} is not there. Check that its share is connected.")
        made = (
            _to_folders(entries(), path)
            if burner.as_folders
            else writers.to_images(entries(), export.profile.has_udf, path.with_suffix(".iso"))
        )
    except (OSError, Refused) as error:
        raise queue.TryAgain(f"It cannot be written to {burner.folder}: {getattr(error, 'strerror', error)}") from None
    row.update(written=export.exported, outcome="\n".join([", ".join(one.name for one in made), *export.notes]))


def _to_folders(entries: Iterable[Entry], path: Path) -> list[Path]:
    shutil.rmtree(draft := path.with_name(f".{path.name}.part"), ignore_errors=True)
    made = []
    for folder in writers.to_folder(entries, draft / path.name):
        made.append(path.with_name(folder.name))
        if not made[-1].exists():
            folder.rename(made[-1])
    shutil.rmtree(draft)
    return made


def _apply_rules(job: Job) -> timedelta | None:
    burners = list(Burner.objects.exclude(trigger=Trigger.ON_REQUEST))
    for burner in burners:
        new = Instance.objects.filter(pk__gt=burner.last_key or 0).order_by("pk").values_list("pk", flat=True)
        if keys := list(new[:20_000]):
            with transaction.atomic():
                if Burner.objects.filter(pk=burner.pk, last_key=burner.last_key).update(last_key=keys[-1]):
                    Waiting.objects.bulk_create(
                        (Waiting(burner=burner, instance_key=key) for key in keys), batch_size=500
                    )
        _apply(burner)
    return INTERVAL if burners else None


RULES = Standing("disc rules", "Applying the burners' rules", _apply_rules)


def _apply(burner: Burner) -> None:
    now, rows = timezone.now(), Waiting.objects.filter(burner=burner)
    waiting = Instance.objects.filter(pk__in=rows.values("instance_key"))
    by_study = waiting.values_list("series__study__patient", "series__study")
    studies = list(
        by_study.annotate(Max("received_at"), Sum("size"), Count("pk")).annotate(first=Min("pk")).order_by("first")
    )

    def write(study_keys: list[int], patient_key: int | None = None) -> None:
        chosen = waiting.filter(series__study__in=study_keys)
        with transaction.atomic():
            if chosen.exists():
                # A patient's disc has the whole study, also what an earlier disc had.
                order(
                    burner,
                    Instance.objects.filter(series__study__in=study_keys) if patient_key else chosen,
                    f"the rule of {burner}",
                    patient_key,
                )
                rows.filter(instance_key__in=chosen.values("pk")).delete()

    if burner.trigger == Trigger.DELAY:
        quiet = sorted(row[:2] for row in studies if row[2] <= now - timedelta(minutes=burner.delay_minutes))
        for patient_key, pairs in groupby(quiet, lambda pair: pair[0]):
            write([study for _, study in pairs], patient_key)
    elif burner.trigger == Trigger.DAILY and burner.time is not None:
        due = timezone.make_aware(datetime.combine(timezone.localdate(), burner.time))
        if burner.last_at < (due if due <= now else due - timedelta(1)):
            write([row[1] for row in studies])
            Burner.objects.filter(pk=burner.pk).update(last_at=now)
    else:
        room = burner.capacity_for(profiles.chosen(burner.profile, ())) - filesets.DISC_OVERHEAD
        taken, used = list[int](), 0
        for _, study, _, size, count, _ in studies:
            if taken and used + size + count * _ALLOWANCE > room:
                write(taken)
                taken, used = [], 0
            taken.append(study)
            used += size + count * _ALLOWANCE
        if used >= room:
            write(taken)
