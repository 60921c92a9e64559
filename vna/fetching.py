"""Has the VNA send its copy to our gateway, which compares it, and restores the file if that is away."""

import time
from datetime import timedelta
from functools import partial

from django.db.models import QuerySet
from django.utils import timezone

from dimse_gateway import sop_classes
from dimse_gateway.requestor import CallFailed
from forum.archive.errors import Unavailable
from forum.archive.models import Instance, Recall
from forum.archive.storage import nearline
from forum.db import pool, writer
from forum.nodes.models import Node
from vna import archiving
from vna.models import NODE_FIELDS, Copy, State, VnaSettings

LEASE = timedelta(seconds=15)
POLL_SECONDS = 0.05
# After a timeout, the other instances of a study must not each wait out their own.
OUTAGE_SECONDS = 20

_outage = (0.0, "")


class Different(Unavailable):
    pass


class Unreachable(Unavailable):
    pass


def fetch_back(instance: Instance) -> None:
    try:
        recall(instance)
    except Unavailable as error:
        if not isinstance(error, Unreachable):
            writer.run(partial(_note_failure, instance, str(error)))
        raise type(error)(f"It is kept on the VNA, and cannot be fetched now. {error}") from None


def _note_failure(instance: Instance, error: str) -> None:
    Copy.objects.filter(pk=instance.pk).update(tried_at=timezone.now(), last_error=error)


def check(instance: Instance) -> None:
    """Have an offloaded instance sent and compared, and leave it offloaded."""
    try:
        recall(instance, only_compares=True)
    except Unavailable as error:
        if not isinstance(error, Unreachable):
            _note_failure(instance, str(error))
        raise
    Copy.objects.filter(pk=instance.pk, state=State.OFFLOADED).update(tried_at=None, last_error="")


nearline.fetchers.append(fetch_back)
nearline.checkers.append(check)


def recall(instance: Instance, only_compares: bool = False, stops_at_difference: bool = False) -> None:
    """Returns once a copy with our content has come. Of all who ask at a time, one calls and the rest wait.

    With `stops_at_difference`, a good copy on the HUB does not make up for a bad one on the VNA.
    """
    with pool.reading():
        settings = VnaSettings.objects.select_related("returns_as", *NODE_FIELDS).first() or VnaSettings()
        current = Instance.objects.select_related("series__study").filter(pk=instance.pk).first()
        # After a rebuild, an offloaded instance has no row until the first pass.
        copy = Copy.objects.select_related("asked").filter(pk=instance.pk).first() or Copy()
    if not current:
        raise Unavailable("It has changed meanwhile.")
    copy.instance = current
    if not settings.communicates:
        raise Unreachable("Calls to the VNA are switched off for maintenance.")
    if not _holders(copy, settings):
        raise Unreachable("No VNA is set up.")
    row = Recall.objects.filter(pk=instance.pk)
    senders = settings.senders() | {node.ae_title for node in _holders(copy, settings)}
    while not writer.run(partial(_claim, instance, senders, only_compares)):
        if _await_other(instance, row):
            return
    failure: Unavailable | None = Unreachable("The fetch broke off.")
    try:
        _move(copy, settings, row, stops_at_difference)
        failure = None
    except Unavailable as error:
        failure = error
        raise
    finally:
        writer.run(partial(_finish, row, failure))


def _finish(row: QuerySet[Recall], failure: Unavailable | None) -> None:
    """Without senders the recall no longer takes what comes, and tells those who wait how it ended."""
    row.update(error=str(failure or ""), senders="", held_until=timezone.now())
    if not isinstance(failure, Unreachable):
        row.update(missing_reason=str(failure) if failure else None)
    if failure:
        VnaSettings.objects.update(doubted_at=timezone.now())


def _holders(copy: Copy, settings: VnaSettings) -> list[Node]:
    """Last comes the node that committed to it, which may be a former VNA."""
    is_former = copy.asked and copy.asked not in settings.nodes("commit")
    return list(dict.fromkeys([*settings.nodes("move"), *([copy.asked] if copy.asked and is_former else [])]))


def _claim(instance: Instance, senders: set[str], only_compares: bool) -> bool:
    if not Instance.objects.filter(pk=instance.pk, path=instance.path).exists():
        return False
    now = timezone.now()
    Recall.objects.bulk_create([Recall(pk=instance.pk, held_until=now)], ignore_conflicts=True)
    fresh = {"senders": "\\".join(senders), "held_until": now + LEASE, "is_same": None, "error": ""}
    return bool(Recall.objects.filter(pk=instance.pk, held_until__lte=now).update(only_compares=only_compares, **fresh))


def _await_other(instance: Instance, row: QuerySet[Recall]) -> bool:
    """False if the other has died."""
    while True:
        with pool.reading():
            other, path = row.first(), Instance.objects.filter(pk=instance.pk).values_list("path", flat=True).first()
        if path != instance.path:
            if path and not instance.path:
                return True
            raise Unavailable("It has changed meanwhile.")
        if other and not other.senders and other.error:
            raise Unavailable(other.error)
        if not other or other.held_until <= timezone.now():
            return False
        time.sleep(POLL_SECONDS)


def _move(copy: Copy, settings: VnaSettings, row: QuerySet[Recall], stops_at_difference: bool) -> None:
    global _outage
    if time.monotonic() < _outage[0]:
        raise Unreachable(_outage[1])
    keys = {"SOPInstanceUID": copy.instance.uid} if settings.is_relational else archiving.keys_for(copy)
    problems: list[Unavailable] = []
    started = time.monotonic()

    def renew() -> None:
        writer.run(lambda: row.update(held_until=timezone.now() + LEASE))

    for node in _holders(copy, settings):
        renew()
        try:
            with archiving.call(node, sop_classes.STUDY_ROOT_MOVE, settings) as call:
                response = call.move("IMAGE", keys, settings.fetch_timeout, renew)
        except CallFailed as error:
            problem: Unavailable = Unreachable(str(error))
        else:
            hint = f"status {response.status:04X}" if response.status else "Success, but nothing came from it"
            problem = Unavailable(f"{node} answered with {hint}.")
        with pool.reading():
            is_same, difference = row.values_list("is_same", "error").first() or (None, "")
            is_back = not copy.instance.path and Instance.objects.filter(pk=copy.pk).exclude(path="").exists()
        if is_same or is_back:
            return
        if is_same is not None:
            problem = Different(f"The VNA holds something else under this UID. {difference}")
            if stops_at_difference:
                raise problem
        problems.append(problem)
    if all(isinstance(one, Unreachable) for one in problems) and time.monotonic() - started > 3:
        _outage = (time.monotonic() + OUTAGE_SECONDS, str(problems[0]))
    raise next((one for one in problems if isinstance(one, Different)), problems[0])
