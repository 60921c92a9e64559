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

# Outages before it is given up, so that a study which breaks the association blocks no other for ever.
MAX_ATTEMPTS = 30
KEEP = timedelta(days=30)


@dataclass(frozen=True, slots=True)
class Result:
    expected: int
    missing: int
    problem: str = ""


def complete(node: Node, target: Target, stated: int, skips_deleted: bool, tick: Tick = lambda: None) -> Result:
    """Fetches what we lack of it. `stated` is how many instances the other archive says that it has, or zero."""
    listed, is_whole = _listed(node, target)
    lacking = _lacking(listed, skips_deleted)
    problem = ""
    # Without a whole list, only a move of everything is sure to bring all.
    moves = [target] if len(lacking) == len(listed) or not is_whole or stated > len(listed) else []
    for batch in (moves, None):
        # Some archives stop at the first object that we refuse, so the rest are asked for one by one.
        if todo := _lacking(listed, skips_deleted) if batch is None else batch:
            with scu.to(node, sop_classes.STUDY_ROOT_MOVE) as call:
                for one in todo:
                    if (response := call.move(one.level, one.keys, NetworkSettings.load().idle_timeout, tick)).status:
                        problem = f"{node} answered with {response.verdict}"
    expected = max(stated, len(listed))
    if is_whole and listed and expected == len(listed):
        missing = len(_lacking(listed, skips_deleted))
    else:
        held = target.held().count()
        # With no count to go by, only a move that reported no failure proves it whole.
        expected = expected or held + bool(problem or not held)
        missing = max(0, expected - held)
    if missing and not problem:
        problem = f"{node} reported success, but not everything arrived. See the recent associations."
    return Result(expected, missing, problem if missing else "")


def _listed(node: Node, target: Target) -> tuple[list[Target], bool]:
    found: list[Target] = []
    with scu.to(node, sop_classes.STUDY_ROOT_FIND) as call, suppress(QueryRefused, ListCut):
        found.extend(querying.instances(call, target))
        return found, True
    return found, False


def _lacking(listed: list[Target], skips_deleted: bool) -> list[Target]:
    known: set[str] = set()
    for start in range(0, len(listed), 500):
        uids = [one.instance for one in listed[start : start + 500]]
        # In another study it is something else with the same UID, unless a person has moved it there.
        held = Target(listed[0].study).held() | Instance.objects.filter(is_refiled=True)
        known |= set(held.filter(uid__in=uids).values_list("uid", flat=True))
        known |= recycle_bin.deleted_among(uids) if skips_deleted else set()
    return [one for one in listed if one.instance not in known]


def add(node: Node, target: Target, label: str, expected: int, asked_by: str, is_automatic: bool = False) -> bool:
    """False if it is already on its way."""
    named = {"node": node, "study_uid": target.study, "series_uid": target.series, "instance_uid": target.instance}
    with transaction.atomic():
        if is_new := not Retrieval.objects.filter(**named, state=State.WAITING).exists():
            Retrieval.objects.create(
                **named, label=label, expected=expected, asked_by=asked_by, is_automatic=is_automatic
            )
        (RETRIEVING.wake if is_automatic else RETRIEVING.hurry)(node.pk, node)
    return is_new


def retry(retrieval: Retrieval) -> None:
    with transaction.atomic():
        Retrieval.objects.filter(pk=retrieval.pk).update(state=State.WAITING, attempts=0, last_error="")
        RETRIEVING.hurry(retrieval.node_id, retrieval.node)


def cancel(retrieval: Retrieval) -> None:
    Retrieval.objects.filter(pk=retrieval.pk).exclude(state=State.DONE).update(state=State.CANCELLED)


class _Cancelled(Exception):
    pass


def _work(job: Job) -> timedelta | None:
    waiting = Retrieval.objects.filter(node=int(job.subject), state=State.WAITING)
    if not (retrieval := waiting.order_by("attempts", "is_automatic", "pk").first()):
        Retrieval.objects.filter(created_at__lt=timezone.now() - KEEP).exclude(state=State.WAITING).delete()
        return None
    row, target = (
        waiting.filter(pk=retrieval.pk),
        Target(retrieval.study_uid, retrieval.series_uid, retrieval.instance_uid),
    )
    counted_at = time.monotonic()

    def tick() -> None:
        nonlocal counted_at
        if time.monotonic() > counted_at + 1:
            counted_at = time.monotonic()
            if not row.update(arrived=target.held().count()):
                raise _Cancelled

    try:
        result = complete(retrieval.node, target, retrieval.expected, retrieval.is_automatic, tick)
    except _Cancelled:
        return AT_ONCE
    except CallFailed as error:
        state = State.FAILED if retrieval.attempts + 1 >= MAX_ATTEMPTS else State.WAITING
        row.update(attempts=retrieval.attempts + 1, last_error=str(error), state=state)
        raise queue.TryAgain(str(error)) from None
    counts = {"expected": result.expected, "arrived": result.expected - result.missing}
    row.update(state=State.FAILED if result.missing else State.DONE, last_error=result.problem, **counts)
    return AT_ONCE


RETRIEVING = Standing("retrievals", "Retrieving from {}", _work)
