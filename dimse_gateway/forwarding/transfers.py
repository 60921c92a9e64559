"""Sends the items that are due. Each node has a job of its own, so that a dead one holds up no other."""

import time
from collections.abc import Iterable, Iterator
from datetime import timedelta

from django.db import transaction
from django.db.models import Exists, Min, OuterRef, QuerySet
from django.utils import timezone

from dimse_gateway import statuses, storage_scu
from dimse_gateway.commands import Command
from dimse_gateway.forwarding.models import Item, State, Transfer
from dimse_gateway.requestor import CallFailed
from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action, Door
from forum.archive import outgoing
from forum.archive.errors import Unavailable
from forum.archive.models import Instance
from forum.db.keys import PrimaryKey
from forum.jobs import queue
from forum.jobs.models import Job
from forum.jobs.recurring import AT_ONCE, Standing
from forum.nodes.models import NetworkSettings, Node

ITEMS_AT_ONCE = 1000
ROWS_AT_ONCE = 20
# After this long on one association, the remaining items are left for the job's next run.
TURN_SECONDS = 600
# Attempts at an instance that the node refuses. With doubling waits they take about five days. An outage has no limit.
MAX_ATTEMPTS = 20
KEEP = timedelta(days=30)
_SAVE_EVERY_SECONDS = 0.5
_DELETED_AT_ONCE = 100


def send(instance_keys: Iterable[PrimaryKey], node: Node, actor: Actor) -> Transfer:
    """Queue the instances to be sent to the node without delay, and return their transfer."""
    with transaction.atomic():
        transfer = Transfer.objects.create(node=node, asked_by=actor.name)
        now = timezone.now()
        items = (Item(transfer=transfer, node=node, instance_key=pk, due_at=now) for pk in instance_keys)
        Item.objects.bulk_create(items, batch_size=500)
        SENDING.hurry(node.pk, node)
    return transfer


def retry(transfer: Transfer) -> None:
    """Queue every unsent item of the transfer again, to be sent without delay."""
    with transaction.atomic():
        transfer.items.exclude(state=State.DONE).update(state=State.WAITING, due_at=timezone.now(), attempts=0)
        # A person has asked, so the rule's time window no longer applies.
        Transfer.objects.filter(pk=transfer.pk).update(rule=None)
        SENDING.hurry(transfer.node_id, transfer.node)


def cancel(transfer: Transfer) -> None:
    """Cancel every item of the transfer that has not been sent."""
    transfer.items.exclude(state=State.DONE).update(state=State.CANCELLED, due_at=None)


def _send_due_items(job: Job) -> timedelta | None:
    """Send what is due for the job's node. Return the time until the next item is due, or None if none waits."""
    node = Node.objects.filter(pk=job.subject).first()
    if not node:
        job.delete()
        return None
    items = Item.objects.filter(node=node)
    settings = NetworkSettings.load()
    due = items.filter(due_at__lte=timezone.now()).select_related("transfer__rule").order_by("due_at")
    wanted = _sendable(list(due[:ITEMS_AT_ONCE]))
    for proposals, share in storage_scu.plan(wanted):
        try:
            with storage_scu.sender_to(node, settings.archive_title, proposals, settings) as sender:
                _send_share(sender, share, node)
        except CallFailed as error:
            raise queue.TryAgain(str(error)) from None
    next_due = items.aggregate(at=Min("due_at"))["at"]
    if not next_due:
        _delete_old_transfers()
        return None
    return max(AT_ONCE, next_due - timezone.now())


def _sendable(due: list[Item]) -> list[tuple[Item, str, str]]:
    """Return the items that can be sent now, each with its SOP class and stored syntax.

    Those whose instance has been deleted are cancelled, and those outside their time window are postponed.
    """
    instances = Instance.objects.filter(pk__in=[item.instance_key for item in due])
    kinds = {
        pk: (sop_class, syntax) for pk, sop_class, syntax in instances.values_list("pk", "sop_class_uid", "syntax")
    }
    gone = Item.objects.filter(pk__in=[item.pk for item in due if item.instance_key not in kinds])
    gone.update(state=State.CANCELLED, due_at=None, last_error="It has been deleted.")
    return [(item, *kinds[item.instance_key]) for item in _keep_in_window(due) if item.instance_key in kinds]


def _keep_in_window(items: list[Item]) -> list[Item]:
    """Return the items whose rule lets them be sent now, and postpone the others until its time window opens."""
    now = timezone.now()
    open_items = []
    for item in items:
        rule = item.transfer.rule
        opening = rule.next_opening(now) if rule else now
        if opening > now:
            _row_if_waiting(item).update(due_at=opening)
        else:
            open_items.append(item)
    return open_items


def _row_if_waiting(item: Item) -> QuerySet[Item]:
    """Return a queryset of the item while it is waiting, so that an update cannot undo a cancel."""
    return Item.objects.filter(pk=item.pk, state=State.WAITING)


def _send_share(sender: storage_scu.Sender, share: list[Item], node: Node) -> None:
    """Send the items that share one association, and save their results as they come in."""
    results: list[tuple[Item, Command | Unavailable]] = []
    unanswered: list[Item] = []
    saved_at = time.monotonic()
    try:
        for item, result in sender.send_all(_with_instances(share, node, unanswered)):
            results.append((item, result))
            unanswered.remove(item)
            if time.monotonic() > saved_at + _SAVE_EVERY_SECONDS:
                _save_results(results)
                results = []
                saved_at = time.monotonic()
    except CallFailed as error:
        # Count this against the item that was under way. One that makes the node abort must not block those behind it.
        if unanswered:
            results.append((unanswered[0], Unavailable(str(error))))
        raise
    finally:
        _save_results(results)


def _with_instances(share: list[Item], node: Node, unanswered: list[Item]) -> Iterator[tuple[Item, Instance | None]]:
    """Audit and yield each item that is still to be sent with its instance, and add the item to `unanswered`.

    Rows are read shortly before they are sent, so that a correction or a cancel counts.
    """
    deadline = time.monotonic() + TURN_SECONDS
    for start in range(0, len(share), ROWS_AT_ONCE):
        batch = _keep_in_window(share[start : start + ROWS_AT_ONCE]) if time.monotonic() < deadline else []
        waiting = Item.objects.filter(pk__in=[item.pk for item in batch], state=State.WAITING)
        waiting_pks = set(waiting.values_list("pk", flat=True))
        batch = [item for item in batch if item.pk in waiting_pks]
        instances = outgoing.with_owners(Instance.objects.all()).in_bulk([item.instance_key for item in batch])
        _audit([(item, instances[item.instance_key]) for item in batch if item.instance_key in instances], node)
        for item in batch:
            unanswered.append(item)
            yield item, instances.get(item.instance_key)


def _audit(pairs: list[tuple[Item, Instance]], node: Node) -> None:
    """Record in the audit trail each study that is sent to the node, and who asked for it."""
    for asked_by, study in {(item.transfer.asked_by, instance.series.study) for item, instance in pairs}:
        audit.seen(Actor(asked_by, Door.DIMSE), Action.SENT, [study.patient_id], f"To {node}: study {study.uid}")


def _save_results(results: list[tuple[Item, Command | Unavailable]]) -> None:
    """Mark the items that the node accepted as done, and count a failed attempt for each of the others."""
    with transaction.atomic():
        for item, result in results:
            if not isinstance(result, Command):
                _count_failure(item, str(result))
            elif result.status in (statuses.SUCCESS, statuses.DUPLICATE_SOP_INSTANCE):
                Item.objects.filter(pk=item.pk).update(state=State.DONE, due_at=None, last_error="")
            else:
                _count_failure(item, f"The node answered with {result.verdict}")


def _count_failure(item: Item, error: str) -> None:
    """Schedule the item's next attempt after a wait that doubles up to a day, or fail it at `MAX_ATTEMPTS`."""
    attempts = item.attempts + 1
    row = _row_if_waiting(item)
    if attempts >= MAX_ATTEMPTS:
        row.update(attempts=attempts, last_error=error, state=State.FAILED, due_at=None)
    else:
        wait = min(timedelta(seconds=2**attempts), timedelta(days=1))
        row.update(attempts=attempts, last_error=error, due_at=timezone.now() + wait)


def _delete_old_transfers() -> None:
    """Delete some of the transfers that are older than `KEEP` and have no waiting or failed item."""
    is_open = Exists(Item.objects.filter(transfer=OuterRef("pk"), state__in=[State.WAITING, State.FAILED]))
    oldest = list(Transfer.objects.filter(~is_open).order_by("pk").values_list("pk", "created_at")[:_DELETED_AT_ONCE])
    Transfer.objects.filter(pk__in=[pk for pk, created_at in oldest if created_at < timezone.now() - KEEP]).delete()


SENDING = Standing("transfers", "Sending to {}", _send_due_items)
