"""Retrieves by C-MOVE, and checks by what has arrived, not by what the other archive reports."""

import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta

from django.db import transaction
from django.utils import timezone

from dimse_gateway import scu, sop_classes
from dimse_gateway.remote import querying
from dimse_gateway.remote.models import Retrieval, State
from dimse_gateway.remote.querying import ListCut, Target
from dimse_gateway.requestor import CallFailed
from dimse_gateway.scu import QueryRefused, Tick
from forum.archive import recycle_bin
from forum.archive.models import Instance
from forum.jobs import queue
from forum.jobs.models import Job
from forum.jobs.recurring import AT_ONCE, Standing
from forum.nodes.models import NetworkSettings, Node

# A retrieval fails after this many failed calls, so that a study which breaks the association is not tried for ever.
MAX_ATTEMPTS = 30
KEEP = timedelta(days=30)
_UIDS_AT_ONCE = 500


@dataclass(frozen=True, slots=True)
class Result:
    """How many instances a retrieval expected, how many are still missing, and why."""

    expected: int
    missing: int
    problem: str = ""


def complete(node: Node, target: Target, stated: int, skips_deleted: bool, tick: Tick = lambda: None) -> Result:
    """Retrieve from the node what we lack of the target, and return how much is still missing.

    `stated` is how many instances the other archive says that it has, or zero. With `skips_deleted`, an instance that
    has been deleted here does not count as lacking.
    """
    listed, is_whole = _list_instances(node, target)
    lacking = _lacking(listed, skips_deleted)
    problem = ""
    # Without a whole list, only a move of everything is sure to bring all.
    if len(lacking) == len(listed) or not is_whole or stated > len(listed):
        problem = _move(node, [target], tick)
    # Some archives stop at the first object that we refuse, so the rest are asked for one by one.
    still_lacking = _lacking(listed, skips_deleted)
    if still_lacking:
        problem = _move(node, still_lacking, tick) or problem

    expected = max(stated, len(listed))
    if is_whole and listed and expected == len(listed):
        missing = len(_lacking(listed, skips_deleted))
    else:
        held = target.held().count()
        if not expected:
            # With no count to go by, only a move that brought something and reported no failure proves it whole.
            expected = held if held and not problem else held + 1
        missing = max(0, expected - held)
    if missing and not problem:
        problem = f"{node} reported success, but not everything arrived. See the recent associations."
    return Result(expected, missing, problem if missing else "")


def _move(node: Node, targets: list[Target], tick: Tick) -> str:
    """Send a C-MOVE for each target. Return the last failure that the node reports, in words, or an empty string."""
    problem = ""
    with scu.to(node, sop_classes.STUDY_ROOT_MOVE) as call:
        for target in targets:
            response = call.move(target.level, target.keys, NetworkSettings.load().idle_timeout, tick)
            if response.status:
                problem = f"{node} answered with {response.verdict}"
    return problem


def _list_instances(node: Node, target: Target) -> tuple[list[Target], bool]:
    """Return the instances that the node lists for the target, and whether that list is whole."""
    listed: list[Target] = []
    with scu.to(node, sop_classes.STUDY_ROOT_FIND) as call, suppress(QueryRefused, ListCut):
        # If the listing breaks off, `extend` has kept what came before.
        listed.extend(querying.instances(call, target))
        return listed, True
    return listed, False


def _lacking(listed: list[Target], skips_deleted: bool) -> list[Target]:
    """Return those of one study's listed instances that we do not hold and, with `skips_deleted`, have not deleted."""
    known: set[str] = set()
    for start in range(0, len(listed), _UIDS_AT_ONCE):
        uids = [target.instance for target in listed[start : start + _UIDS_AT_ONCE]]
        # An instance in another study is something else with the same UID, unless a person has moved it there.
        held = Target(listed[0].study).held() | Instance.objects.filter(is_refiled=True)
        known |= set(held.filter(uid__in=uids).values_list("uid", flat=True))
        if skips_deleted:
            known |= recycle_bin.deleted_among(uids)
    return [target for target in listed if target.instance not in known]


def add(node: Node, target: Target, label: str, expected: int, asked_by: str, is_automatic: bool = False) -> bool:
    """Queue a retrieval of the target from the node. Return False if one is already waiting."""
    fields = {"node": node, "study_uid": target.study, "series_uid": target.series, "instance_uid": target.instance}
    with transaction.atomic():
        is_new = not Retrieval.objects.filter(**fields, state=State.WAITING).exists()
        if is_new:
            Retrieval.objects.create(
                **fields, label=label, expected=expected, asked_by=asked_by, is_automatic=is_automatic
            )
        if is_automatic:
            RETRIEVING.wake(node.pk, node)
        else:
            RETRIEVING.hurry(node.pk, node)
    return is_new


def retry(retrieval: Retrieval) -> None:
    """Queue a retrieval again, with a fresh count of attempts."""
    with transaction.atomic():
        Retrieval.objects.filter(pk=retrieval.pk).update(state=State.WAITING, attempts=0, last_error="")
        RETRIEVING.hurry(retrieval.node_id, retrieval.node)


def cancel(retrieval: Retrieval) -> None:
    """Cancel a retrieval unless it is done. One that is running stops when it next saves its progress."""
    Retrieval.objects.filter(pk=retrieval.pk).exclude(state=State.DONE).update(state=State.CANCELLED)


class _Cancelled(Exception):
    """The running retrieval has been cancelled, so its association is to be aborted."""


def _run_next_retrieval(job: Job) -> timedelta | None:
    """Run one waiting retrieval from the job's node. If none waits, delete the old ones and let the job rest."""
    waiting = Retrieval.objects.filter(node=int(job.subject), state=State.WAITING)
    retrieval = waiting.order_by("attempts", "is_automatic", "pk").first()
    if not retrieval:
        Retrieval.objects.filter(created_at__lt=timezone.now() - KEEP).exclude(state=State.WAITING).delete()
        return None
    # After a cancel this matches nothing, so no update below can undo it.
    row = waiting.filter(pk=retrieval.pk)
    target = Target(retrieval.study_uid, retrieval.series_uid, retrieval.instance_uid)
    counted_at = time.monotonic()

    def save_progress() -> None:
        """Save how many instances have arrived, at most once a second. Raise `_Cancelled` after a cancel."""
        nonlocal counted_at
        if time.monotonic() > counted_at + 1:
            counted_at = time.monotonic()
            if not row.update(arrived=target.held().count()):
                raise _Cancelled

    try:
        result = complete(retrieval.node, target, retrieval.expected, retrieval.is_automatic, save_progress)
    except _Cancelled:
        return AT_ONCE
    except CallFailed as error:
        state = State.FAILED if retrieval.attempts + 1 >= MAX_ATTEMPTS else State.WAITING
        row.update(attempts=retrieval.attempts + 1, last_error=str(error), state=state)
        raise queue.TryAgain(str(error)) from None
    counts = {"expected": result.expected, "arrived": result.expected - result.missing}
    row.update(state=State.FAILED if result.missing else State.DONE, last_error=result.problem, **counts)
    return AT_ONCE


RETRIEVING = Standing("retrievals", "Retrieving from {}", _run_next_retrieval)
