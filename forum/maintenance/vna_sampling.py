"""Has the VNA send a few offloaded instances each day, so that a loss there shows before a doctor meets it."""

import random
from datetime import timedelta

from django.db.models import Max, Min
from django.utils import timezone

from forum.archive.errors import Unavailable
from forum.archive.models import Instance
from forum.archive.storage import nearline
from forum.jobs import pause
from forum.maintenance.models import Run

SIZE = 20
BETWEEN_SAMPLES = timedelta(days=1)


def problem_of(instance: Instance) -> str:
    """Return why an offloaded instance cannot be fetched whole, or an empty string. It stays offloaded."""
    try:
        for check in nearline.checkers:
            check(instance)
    except Unavailable as error:
        return str(error)
    return ""


def run_if_due() -> None:
    """Check a sample of offloaded instances and record the outcome, unless that was done within the last day.

    A paused archive takes no sample, because the VNA would send it to the live one.
    """
    recent = Run.objects.filter(kind=Run.SAMPLE, finished_at__gt=timezone.now() - BETWEEN_SAMPLES)
    if recent.exists() or pause.is_on():
        return
    drawn = _draw_at_random()
    # Those that failed before come too, in case the VNA has them again.
    failed_before = nearline.unfetchable().order_by("recall__held_until")[:SIZE]
    sample = list(dict.fromkeys([*drawn, *failed_before]))
    for checked_count, instance in enumerate(sample):
        problem = problem_of(instance)
        # A failure makes an instance unfetchable only if the VNA answered. If it did not, asking on is pointless.
        vna_answered = nearline.unfetchable().filter(pk=instance.pk).exists()
        if problem and not vna_answered and Instance.objects.filter(pk=instance.pk, path="").exists():
            summary = f"The sample of offloaded instances stopped after {checked_count} of {len(sample)}. {problem}"
            Run.note(Run.SAMPLE, summary, is_clean=False)
            return
    if sample:
        missing = nearline.unfetchable().count()
        summary = f"Sampled from the VNA: {len(sample)}. Known to be unfetchable: {missing:,}."
        Run.note(Run.SAMPLE, summary, is_clean=not missing)


def _draw_at_random() -> list[Instance]:
    """Return up to `SIZE` offloaded instances at random, perhaps with repeats.

    They are drawn by primary key, since a random order would sort every offloaded instance.
    """
    offloaded = Instance.objects.filter(path="").order_by("pk")
    first_few = list(offloaded[: SIZE + 1])
    if len(first_few) <= SIZE:
        return first_few
    pk_range = offloaded.aggregate(low=Min("pk"), high=Max("pk"))
    drawn = []
    for _ in range(SIZE):
        instance = offloaded.filter(pk__gte=random.randint(pk_range["low"], pk_range["high"])).first()
        if instance:
            drawn.append(instance)
    return drawn
