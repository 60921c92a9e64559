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
    """A paused archive takes no sample, because the VNA would send it to the live one."""
    recent = Run.objects.filter(kind=Run.SAMPLE, finished_at__gt=timezone.now() - BETWEEN_SAMPLES)
    if recent.exists() or pause.is_on():
        return
    # Those that failed before come too, in case the VNA has them again.
    chosen = list(dict.fromkeys([*_drawn(), *nearline.unfetchable().order_by("recall__held_until")[:SIZE]]))
    for number, instance in enumerate(chosen):
        problem = problem_of(instance)
        is_answer = nearline.unfetchable().filter(pk=instance.pk).exists()
        if problem and not is_answer and Instance.objects.filter(pk=instance.pk, path="").exists():
            summary = f"The sample of offloaded instances stopped after {number} of {len(chosen)}. {problem}"
            Run.note(Run.SAMPLE, summary, is_clean=False)
            return
    if chosen:
        missing = nearline.unfetchable().count()
        summary = f"Sampled from the VNA: {len(chosen)}. Known to be unfetchable: {missing:,}."
        Run.note(Run.SAMPLE, summary, is_clean=not missing)


def _drawn() -> list[Instance]:
    """Draw by key, since a random order would sort every offloaded instance."""
    offloaded = Instance.objects.filter(path="").order_by("pk")
    first_few = list(offloaded[: SIZE + 1])
    if len(first_few) <= SIZE:
        return first_few
    keys = offloaded.aggregate(low=Min("pk"), high=Max("pk"))
    drawn = (offloaded.filter(pk__gte=random.randint(keys["low"], keys["high"])).first() for _ in range(SIZE))
    return [instance for instance in drawn if instance]
