"""Gets instances onto the VNA: looks for each by C-FIND, and sends those that are not there."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from django.db import transaction
from django.db.models import F

from dimse_gateway import scu, sop_classes, statuses, storage_scu
from dimse_gateway.commands import Command
from dimse_gateway.requestor import CallFailed
from dimse_gateway.scu import Call, QueryRefused, Row
from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action, Door
from forum.archive.errors import Unavailable
from forum.archive.models import Instance
from forum.imaging import syntaxes, tags, uids
from forum.nodes.models import NetworkSettings, Node
from vna import copies
from vna.models import Copy, State, VnaSettings

ACTOR = Actor("VNA", Door.DIMSE)

Uids = dict[str, str]


def call(node: Node, sop_class: str, settings: VnaSettings) -> AbstractContextManager[Call]:
    return scu.to(node, sop_class, options=scu.relational(sop_class) if settings.negotiates else ())


def keys_for(copy: Copy) -> Uids:
    """Where the VNA has it, which a reassignment here does not change."""
    series = copy.instance.series
    return {
        "StudyInstanceUID": copy.study_uid or series.study.uid,
        "SeriesInstanceUID": copy.series_uid or series.uid,
        "SOPInstanceUID": copy.instance.uid,
    }


@contextmanager
def searcher(settings: VnaSettings) -> Iterator[Callable[[Copy], Iterator[Row]]]:
    """Yield a function that gives the answers about a copy: the HUB's, and then the VNA's."""
    nodes, opened = settings.nodes("find"), dict[Node, Call]()

    def search(copy: Copy) -> Iterator[Row]:
        keys = keys_for(copy) | {"SOPClassUID": "", "InstanceAvailability": ""}
        if settings.is_relational:
            keys |= {"StudyInstanceUID": "", "SeriesInstanceUID": ""}
        for node in nodes:
            if node not in opened:
                opened[node] = stack.enter_context(call(node, sop_classes.STUDY_ROOT_FIND, settings))
            rows = opened[node].rows("IMAGE", keys, limit=10)[0]
            yield from (row for row in rows if row["SOPInstanceUID"] == copy.instance.uid)

    with ExitStack() as stack:
        yield search


@contextmanager
def finder(settings: VnaSettings) -> Iterator[Callable[[Copy], Uids | None]]:
    """Yield a function that gives a copy's place on the HUB or the VNA."""

    def find(copy: Copy) -> Uids | None:
        row = next(search(copy), None)
        return row and {"study_uid": row["StudyInstanceUID"], "series_uid": row["SeriesInstanceUID"]}

    with searcher(settings) as search:
        yield find


def check(settings: VnaSettings) -> None:
    outcomes: list[tuple[Copy, State, Uids | None]] = []
    try:
        with finder(settings) as find:
            for copy in copies.due(State.WAITING, settings, settings.delay_days):
                try:
                    place = None if (is_excluded := copies.is_excluded(copy.instance, settings)) else find(copy)
                except QueryRefused as error:
                    copies.postpone(copy, str(error))
                else:
                    outcomes.append(
                        (copy, State.EXCLUDED if is_excluded else State.STORED if place else State.TO_SEND, place)
                    )
    finally:
        with transaction.atomic():
            for copy, state, place in outcomes:
                found: dict[str, Any] = {**place, "was_there": True} if place else {}
                copies.advance(copy, state, peer=settings.addresses(), content_hash="", **found)


def send(settings: VnaSettings) -> None:
    node, network = settings.nodes("store")[0], NetworkSettings.load()
    due = copies.due(State.TO_SEND, settings)
    for proposals, share in storage_scu.plan((copy, copy.instance.sop_class_uid, copy.instance.syntax) for copy in due):
        results: list[tuple[Copy, Command | Unavailable]] = []
        with storage_scu.sender_to(node, network.archive_title, proposals, network, keeps_text=True) as sender:
            with transaction.atomic():
                # Noted first, so that after a crash the next Success is not taken for proof.
                Copy.objects.filter(pk__in=[copy.pk for copy in share]).update(was_there=True)
                audit.record(
                    ACTOR, Action.SENT, (copy.instance.series.study.patient_id for copy in share), f"To {node}"
                )
            try:
                results.extend(sender.send_all((copy, copy.instance) for copy in share))
            except CallFailed as error:
                results += [(copy, Unavailable(str(error))) for copy in share[len(results) :][:1]]
                raise
            finally:
                with transaction.atomic():
                    for copy, result in results:
                        _note(copy, result, sender.syntax_for(copy.instance) or "", settings)


def _note(copy: Copy, result: Command | Unavailable, syntax: str, settings: VnaSettings) -> None:
    instance = copy.instance
    if isinstance(result, Command) and result.status in (statuses.SUCCESS, statuses.DUPLICATE_SOP_INSTANCE):
        if syntax != instance.syntax and not syntaxes.is_native(instance.syntax):
            error = f"The VNA took it only decompressed, not as {uids.name(instance.syntax)}, so it also stays here."
            copies.advance(copy, State.FAILED, error)
            return
        is_ours = result.status == statuses.SUCCESS and not copy.was_there and _keeps_hash(instance, syntax)
        place = {"study_uid": instance.series.study.uid, "series_uid": instance.series.uid}
        # Another peer may already have something under this UID.
        is_ours = is_ours and copy.peer == settings.addresses()
        evidence: dict[str, Any] = {"peer": settings.addresses(), "checksum": instance.checksum, "compared_at": None}
        copies.advance(copy, State.STORED, content_hash=instance.content_hash if is_ours else "", **place | evidence)
        return
    error = f"The VNA answered with {result.verdict}" if isinstance(result, Command) else str(result)
    if 0 < settings.max_attempts <= copy.attempts + 1:
        copies.advance(copy, State.FAILED, error, attempts=F("attempts") + 1)
    else:
        copies.postpone(copy, error, attempts=F("attempts") + 1)


def _keeps_hash(instance: Instance, syntax: str) -> bool:
    """Whether what we sent in this syntax is sure to pass the check when it comes back."""
    if syntax == instance.syntax:
        return True
    return syntaxes.is_native(instance.syntax) and any(
        int(entry[:8], 16) in tags.CONTENT for entry in instance.header.bulk.split()
    )
