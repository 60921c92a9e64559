"""Asks the VNA for storage commitment, and believes only the node that was asked, in that transaction."""

from contextlib import suppress
from typing import Any

from django.db import transaction
from django.db.models import QuerySet
from django.dispatch import receiver
from django.utils import timezone

from dimse_gateway import scu, sop_classes
from dimse_gateway.commands import Operation
from dimse_gateway.services import commitment
from dimse_gateway.transport import Ended
from forum.archive.models import StorageSettings
from forum.imaging import tags, uids
from forum.imaging.dataset import DataSet, ascii_text, items, unsigned_short
from forum.nodes.models import Node
from vna import copies
from vna.models import Copy, State, VnaSettings

# The least that an archive is known to take in one request.
REFERENCES_AT_ONCE = 500
# How long the association stays open for a report that comes on it.
LISTEN_SECONDS = 5


def _awaited(transaction_uid: str, node: Node) -> QuerySet[Copy]:
    """Return the copies that still wait for this node's report on this commitment transaction."""
    return Copy.objects.filter(transaction_uid=transaction_uid, asked=node, state__in=[State.STORED, State.ASKED])


def ask(settings: VnaSettings) -> None:
    """Ask for storage commitment of the stored copies, and again for those without a report after `ask_again_days`."""
    due = copies.due(State.STORED, settings)
    if settings.ask_again_days is not None:
        due += copies.due(State.ASKED, settings, settings.ask_again_days)
    for start in range(0, len(due), REFERENCES_AT_ONCE):
        _ask_for(due[start : start + REFERENCES_AT_ONCE], settings.nodes("commit")[0])


def _ask_for(batch: list[Copy], node: Node) -> None:
    """Send one commitment request for these copies, and listen briefly for a report on the same association."""
    transaction_uid = uids.generate(StorageSettings.load().uid_root)
    references = [
        {"ReferencedSOPClassUID": copy.instance.sop_class_uid, "ReferencedSOPInstanceUID": copy.instance.uid}
        for copy in batch
    ]
    with scu.to(node, sop_classes.STORAGE_COMMITMENT) as call:
        # Saved before the request goes out, because the report may overtake its response.
        with transaction.atomic():
            for copy in batch:
                copies.unchanged(copy).update(transaction_uid=transaction_uid, asked=node)
        call.on_report = lambda report: take_report(node, report)
        call.ask(
            Operation.N_ACTION,
            {"TransactionUID": transaction_uid, "ReferencedSOPSequence": references},
            RequestedSOPInstanceUID=sop_classes.STORAGE_COMMITMENT_INSTANCE,
            ActionTypeID=commitment.REQUEST_ACTION,
        )
        _awaited(transaction_uid, node).update(**copies.entering(State.ASKED))
        with suppress(Ended):
            call.listen(LISTEN_SECONDS, lambda: not _awaited(transaction_uid, node).exists())


def _items_by_uid(report: DataSet, keyword: str) -> dict[str, DataSet]:
    """Return the items of one of a report's sequences, by the SOP Instance UID that each refers to."""
    return {ascii_text(item, tags.REFERENCED_SOP_INSTANCE_UID): item for item in items(report, tags.named(keyword))}


@receiver(commitment.reported)
@transaction.atomic
def take_report(node: Node, report: DataSet, **_: Any) -> bool:
    """Apply a node's commitment report to the copies that wait for it, and return whether there were any.

    A committed copy goes on to be compared, or becomes a candidate for deletion. A refused one counts a failed attempt.
    """
    transaction_uid = ascii_text(report, tags.named("TransactionUID"))
    settings = VnaSettings.load()
    rows = _awaited(transaction_uid, node) if transaction_uid else Copy.objects.none()
    committed = _items_by_uid(report, "ReferencedSOPSequence")
    failed = _items_by_uid(report, "FailedSOPSequence")
    # Locked, so that the pass that asked cannot change them between our reading and our writing.
    awaited = list(rows.select_for_update(of=["self"]).select_related("instance__header"))
    for copy in awaited:
        instance = copy.instance
        if instance.uid in failed:
            reason = unsigned_short(failed[instance.uid], tags.named("FailureReason")) or 0
            copies.fail_attempt(copy, f"Its commitment failed with reason {reason:04X}.", settings)
        elif ascii_text(committed.get(instance.uid, {}), tags.REFERENCED_SOP_CLASS_UID) == instance.sop_class_uid:
            state = State.TO_COMPARE if copies.needs_comparing(copy, settings) else State.CANDIDATE
            copies.advance(copy, state, committed_at=timezone.now())
    return bool(awaited)
