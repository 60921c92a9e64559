"""Has the VNA send its copy to our gateway, which compares it, and restores the file if that is away."""

import time
from datetime import timedelta
from functools import partial
from typing import NamedTuple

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
# Calls that all fail faster than this cost little to repeat, and do not count as an outage.
_QUICK_FAILURE_SECONDS = 3


class _Outage(NamedTuple):
    """A time during which this process does not call the VNA, and the error that it reports instead."""

    # By `time.monotonic`.
    ends_at: float
    error: str


_outage = _Outage(ends_at=0.0, error="")


class Different(Unavailable):
    """The VNA has sent something other than our instance under its UID."""


class Unreachable(Unavailable):
    """The VNA could not be asked, so nothing is known about its copy."""


def fetch_back(instance: Instance) -> None:
    """Fetch an instance's file back from the VNA. Raise `Unavailable`, in words for a user, if that fails."""
    try:
        recall(instance)
    except Unavailable as error:
        if not isinstance(error, Unreachable):
            writer.run(partial(_note_failure, instance, str(error)))
        raise type(error)(f"It is kept on the VNA, and cannot be fetched now. {error}") from None


def _note_failure(instance: Instance, error: str) -> None:
    """Save the error on the instance's copy, so that the VNA's page shows it as stuck."""
    Copy.objects.filter(pk=instance.pk).update(tried_at=timezone.now(), last_error=error)


def check(instance: Instance) -> None:
    """Have an offloaded instance sent and compared, and leave it offloaded. Raises `Unavailable` if that fails."""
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
    """Have the VNA send an instance, and return once a copy with our content has come. Otherwise raise `Unavailable`.

    Of all who ask for it at a time, one calls and the rest wait. With `only_compares`, what comes is not kept. With
    `stops_at_difference`, a good copy on the HUB does not make up for a bad one on the VNA.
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
    recall_row = Recall.objects.filter(pk=instance.pk)
    senders = settings.senders() | {node.ae_title for node in _holders(copy, settings)}
    while not writer.run(partial(_claim, instance, senders, only_compares)):
        if _await_other(instance, recall_row):
            return
    failure: Unavailable | None = Unreachable("The fetch broke off.")
    try:
        _ask_holders(copy, settings, recall_row, stops_at_difference)
        failure = None
    except Unavailable as error:
        failure = error
        raise
    finally:
        writer.run(partial(_finish, recall_row, failure))


def _finish(recall_row: QuerySet[Recall], failure: Unavailable | None) -> None:
    """End a recall, and record its outcome for those who wait. A failure puts the VNA's earlier promises in doubt.

    Once its senders are cleared, the recall no longer takes what comes.
    """
    recall_row.update(error=str(failure or ""), senders="", held_until=timezone.now())
    if not isinstance(failure, Unreachable):
        recall_row.update(missing_reason=str(failure) if failure else None)
    if failure:
        VnaSettings.objects.update(doubted_at=timezone.now())


def _holders(copy: Copy, settings: VnaSettings) -> list[Node]:
    """Return the nodes to ask for a copy, in order. Last comes the one that committed to it, if it is a former VNA."""
    nodes = settings.nodes("move")
    if copy.asked and copy.asked not in settings.nodes("commit") and copy.asked not in nodes:
        return [*nodes, copy.asked]
    return nodes


def _claim(instance: Instance, senders: set[str], only_compares: bool) -> bool:
    """Try to take the lease on an instance's recall. Return False if another has it, or the instance has changed."""
    if not Instance.objects.filter(pk=instance.pk, path=instance.path).exists():
        return False
    now = timezone.now()
    Recall.objects.bulk_create([Recall(pk=instance.pk, held_until=now)], ignore_conflicts=True)
    new_recall = {"senders": "\\".join(senders), "held_until": now + LEASE, "is_same": None, "error": ""}
    return bool(
        Recall.objects.filter(pk=instance.pk, held_until__lte=now).update(only_compares=only_compares, **new_recall)
    )


def _await_other(instance: Instance, recall_row: QuerySet[Recall]) -> bool:
    """Wait for another caller's recall of an instance, and return True once the file is back.

    Return False once its lease has ended without that, as when the caller has died. Raise `Unavailable` if it has
    failed, or if the instance has changed.
    """
    while True:
        with pool.reading():
            other = recall_row.first()
            path = Instance.objects.filter(pk=instance.pk).values_list("path", flat=True).first()
        if path != instance.path:
            if path and not instance.path:
                return True
            raise Unavailable("It has changed meanwhile.")
        if other and not other.senders and other.error:
            raise Unavailable(other.error)
        if not other or other.held_until <= timezone.now():
            return False
        time.sleep(POLL_SECONDS)


def _ask_holders(copy: Copy, settings: VnaSettings, recall_row: QuerySet[Recall], stops_at_difference: bool) -> None:
    """Ask each holder in turn to send a copy by C-MOVE, until one that matches has come.

    If none does, raise the first `Different`, or else the first holder's problem.
    """
    global _outage
    if time.monotonic() < _outage.ends_at:
        raise Unreachable(_outage.error)
    query_keys = {"SOPInstanceUID": copy.instance.uid} if settings.is_relational else archiving.keys_for(copy)
    problems: list[Unavailable] = []
    started = time.monotonic()
    for node in _holders(copy, settings):
        problem = _request_move(node, query_keys, settings, recall_row)
        # The gateway notes on the recall how what came compares with ours.
        with pool.reading():
            is_same, difference = recall_row.values_list("is_same", "error").first() or (None, "")
            is_back = not copy.instance.path and Instance.objects.filter(pk=copy.pk).exclude(path="").exists()
        if is_same or is_back:
            return
        if is_same is not None:
            problem = Different(f"The VNA holds something else under this UID. {difference}")
            if stops_at_difference:
                raise problem
        problems.append(problem)
    are_all_unreachable = all(isinstance(problem, Unreachable) for problem in problems)
    if are_all_unreachable and time.monotonic() - started > _QUICK_FAILURE_SECONDS:
        _outage = _Outage(ends_at=time.monotonic() + OUTAGE_SECONDS, error=str(problems[0]))
    for problem in problems:
        if isinstance(problem, Different):
            raise problem
    raise problems[0]


def _request_move(
    node: Node, query_keys: archiving.Uids, settings: VnaSettings, recall_row: QuerySet[Recall]
) -> Unavailable:
    """Send one C-MOVE, renewing the recall's lease meanwhile. Return the problem to report if no copy has come."""

    def renew_lease() -> None:
        writer.run(lambda: recall_row.update(held_until=timezone.now() + LEASE))

    renew_lease()
    try:
        with archiving.call(node, sop_classes.STUDY_ROOT_MOVE, settings) as call:
            response = call.move("IMAGE", query_keys, settings.fetch_timeout, renew_lease)
    except CallFailed as error:
        return Unreachable(str(error))
    answer = f"status {response.status:04X}" if response.status else "Success, but nothing came from it"
    return Unavailable(f"{node} answered with {answer}.")
