"""Gets instances onto the VNA: looks for each by C-FIND, and sends those that are not there."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, NamedTuple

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

_MOST_MATCHES = 10


class _Finding(NamedTuple):
    """What `check` has decided for a copy: its next state, and where the VNA has it, if it does."""

    copy: Copy
    state: State
    place: Uids | None = None


def call(node: Node, sop_class: str, settings: VnaSettings) -> AbstractContextManager[Call]:
    """Return a context manager for an association with a node, with extended negotiation if the settings ask for it."""
    return scu.to(node, sop_class, options=scu.relational(sop_class) if settings.negotiates else ())


def keys_for(copy: Copy) -> Uids:
    """Return the query keys that name a copy on the VNA: its Study, Series and SOP Instance UID.

    They say where the VNA has it, which a reassignment here does not change.
    """
    series = copy.instance.series
    return {
        "StudyInstanceUID": copy.study_uid or series.study.uid,
        "SeriesInstanceUID": copy.series_uid or series.uid,
        "SOPInstanceUID": copy.instance.uid,
    }


@contextmanager
def searcher(settings: VnaSettings) -> Iterator[Callable[[Copy], Iterator[Row]]]:
    """Yield a function that looks for a copy by C-FIND, and yields the matches: the HUB's, and then the VNA's.

    Each node's association is opened when it is first needed, and stays open until the block ends.
    """
    nodes = settings.nodes("find")
    open_calls: dict[Node, Call] = {}

    def search(copy: Copy) -> Iterator[Row]:
        query_keys = keys_for(copy) | {"SOPClassUID": "", "InstanceAvailability": ""}
        if settings.is_relational:
            query_keys |= {"StudyInstanceUID": "", "SeriesInstanceUID": ""}
        for node in nodes:
            if node not in open_calls:
                open_calls[node] = stack.enter_context(call(node, sop_classes.STUDY_ROOT_FIND, settings))
            rows, _ = open_calls[node].rows("IMAGE", query_keys, limit=_MOST_MATCHES)
            yield from (row for row in rows if row["SOPInstanceUID"] == copy.instance.uid)

    with ExitStack() as stack:
        yield search


@contextmanager
def finder(settings: VnaSettings) -> Iterator[Callable[[Copy], Uids | None]]:
    """Yield a function that returns the study and series in which the HUB or the VNA has a copy, or else None."""

    def find(copy: Copy) -> Uids | None:
        row = next(search(copy), None)
        if not row:
            return None
        return {"study_uid": row["StudyInstanceUID"], "series_uid": row["SeriesInstanceUID"]}

    with searcher(settings) as search:
        yield find


def check(settings: VnaSettings) -> None:
    """Decide for each copy that has waited out its delay whether it is excluded, already on the VNA, or to be sent.

    What has been found out is saved even if a call fails part of the way.
    """
    findings: list[_Finding] = []
    try:
        with finder(settings) as find:
            for copy in copies.due(State.WAITING, settings, settings.delay_days):
                if copies.is_excluded(copy.instance, settings):
                    findings.append(_Finding(copy, State.EXCLUDED))
                    continue
                try:
                    place = find(copy)
                except QueryRefused as error:
                    copies.postpone(copy, str(error))
                else:
                    findings.append(_Finding(copy, State.STORED if place else State.TO_SEND, place))
    finally:
        with transaction.atomic():
            for copy, state, place in findings:
                place_fields: dict[str, Any] = {**place, "was_there": True} if place else {}
                copies.advance(copy, state, peer=settings.addresses(), content_hash="", **place_fields)


def send(settings: VnaSettings) -> None:
    """Send the copies that are due by C-STORE, to the HUB or else to the VNA, and record how each one fared."""
    node = settings.nodes("store")[0]
    network = NetworkSettings.load()
    due = copies.due(State.TO_SEND, settings)
    for proposals, batch in storage_scu.plan((copy, copy.instance.sop_class_uid, copy.instance.syntax) for copy in due):
        results: list[tuple[Copy, Command | Unavailable]] = []
        with storage_scu.sender_to(node, network.archive_title, proposals, network, keeps_text=True) as sender:
            with transaction.atomic():
                # Noted first, so that after a crash the next Success is not taken for proof.
                Copy.objects.filter(pk__in=[copy.pk for copy in batch]).update(was_there=True)
                patient_keys = (copy.instance.series.study.patient_id for copy in batch)
                audit.record(ACTOR, Action.SENT, patient_keys, f"To {node}")
            try:
                results.extend(sender.send_all((copy, copy.instance) for copy in batch))
            except CallFailed as error:
                # The failure counts against the first copy without an answer, and not against those behind it.
                unanswered = batch[len(results) :]
                if unanswered:
                    results.append((unanswered[0], Unavailable(str(error))))
                raise
            finally:
                with transaction.atomic():
                    for copy, result in results:
                        _record_result(copy, result, sender.syntax_for(copy.instance) or "", settings)


def _record_result(copy: Copy, result: Command | Unavailable, syntax: str, settings: VnaSettings) -> None:
    """Record the outcome of sending a copy in this syntax. One that failed is tried again, up to `max_attempts`."""
    if isinstance(result, Command) and result.status in (statuses.SUCCESS, statuses.DUPLICATE_SOP_INSTANCE):
        _record_stored(copy, result, syntax, settings)
        return
    error = f"The VNA answered with {result.verdict}" if isinstance(result, Command) else str(result)
    is_last_attempt = 0 < settings.max_attempts <= copy.attempts + 1
    if is_last_attempt:
        copies.advance(copy, State.FAILED, error, attempts=F("attempts") + 1)
    else:
        copies.postpone(copy, error, attempts=F("attempts") + 1)


def _record_stored(copy: Copy, response: Command, syntax: str, settings: VnaSettings) -> None:
    """Mark a copy that the VNA has accepted as stored, or as failed if it had to be decompressed for that.

    It gets our content hash only if we can be sure that what the VNA holds is what we have just sent.
    """
    instance = copy.instance
    if syntax != instance.syntax and not syntaxes.is_native(instance.syntax):
        error = f"The VNA took it only decompressed, not as {uids.name(instance.syntax)}, so it also stays here."
        copies.advance(copy, State.FAILED, error)
        return
    is_ours = (
        response.status == statuses.SUCCESS
        and not copy.was_there
        and _keeps_hash(instance, syntax)
        # A peer other than the one that we searched may already have something under this UID.
        and copy.peer == settings.addresses()
    )
    copies.advance(
        copy,
        State.STORED,
        content_hash=instance.content_hash if is_ours else "",
        study_uid=instance.series.study.uid,
        series_uid=instance.series.uid,
        peer=settings.addresses(),
        checksum=instance.checksum,
        compared_at=None,
    )


def _keeps_hash(instance: Instance, syntax: str) -> bool:
    """Return whether an instance that was sent in this syntax is sure to match its content hash when it comes back."""
    if syntax == instance.syntax:
        return True
    if not syntaxes.is_native(instance.syntax):
        return False
    # Each entry names a large value, and starts with a tag as eight hex digits.
    return any(int(entry[:8], 16) in tags.CONTENT for entry in instance.header.bulk.split())
