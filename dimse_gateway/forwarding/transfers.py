"""Works off what is due for each node. A node has a job of its own, so that a dead one holds up no other."""

import time
from collections.abc import Iterable, Iterator
from datetime import timedelta
from functools import partial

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
from forum.jobs import queue
from forum.jobs.models import Job
from forum.jobs.recurring import AT_ONCE, Standing
from forum.nodes.models import NetworkSettings, Node

ITEMS_AT_ONCE = 1000
ROWS_AT_ONCE = 20
TURN_SECONDS = 600
# For an instance that the node refuses, with doubling waits: about five days. An outage is waited out for ever.
MAX_ATTEMPTS = 20
KEEP = timedelta(days=30)


def send(instance_keys: Iterable[int], node: Node, actor: Actor) -> Transfer:
    with transaction.atomic():
        transfer, now = Transfer.objects.create(node=node, asked_by=actor.name), timezone.now()
        items = (Item(transfer=transfer, node=node, instance_key=key, due_at=now) for key in instance_keys)
        Item.objects.bulk_create(items, batch_size=500)
        SENDING.hurry(node.pk, node)
    return transfer


def retry(transfer: Transfer) -> None:
    with transaction.atomic():
        transfer.items.exclude(state=State.DONE).update(state=State.WAITING, due_at=timezone.now(), attempts=0)
        # A person's word goes before the rule's time window.
        Transfer.objects.filter(pk=transfer.pk).update(rule=None)
        SENDING.hurry(transfer.node_id, transfer.node)


def cancel(transfer: Transfer) -> None:
    transfer.items.exclude(state=State.DONE).update(state=State.CANCELLED, due_at=None)


def _work(job: Job) -> timedelta | None:
    if not (node := Node.objects.filter(pk=job.subject).first()):
        job.delete()
        return None
    items, settings = Item.objects.filter(node=node), NetworkSettings.load()
    due = list(
        items.filter(due_at__lte=timezone.now()).select_related("transfer__rule").order_by("due_at")[:ITEMS_AT_ONCE]
    )
    rows = Instance.objects.filter(pk__in=[item.instance_key for item in due]).values_list(
        "pk", "sop_class_uid", "syntax"
    )
    kinds = {key: (sop_class, syntax) for key, sop_class, syntax in rows}
    gone = Item.objects.filter(pk__in=[item.pk for item in due if item.instance_key not in kinds])
    gone.update(state=State.CANCELLED, due_at=None, last_error="It has been deleted.")
    wanted = [(item, *kinds[item.instance_key]) for item in _open_now(due) if item.instance_key in kinds]
    for proposals, share in storage_scu.plan(wanted):
        try:
            with storage_scu.sender_to(node, settings.archive_title, proposals, settings) as sender:
                _send_share(sender, share, node)
        except CallFailed as error:
            raise queue.TryAgain(str(error)) from None
    if not (next_due := items.aggregate(at=Min("due_at"))["at"]):
        _forget_old()
        return None
    return max(AT_ONCE, next_due - timezone.now())


def _open_now(items: list[Item]) -> list[Item]:
    """The others wait for their rule's time window."""
    now, open_items = timezone.now(), []
    for item in items:
        if (rule := item.transfer.rule) and (opening := rule.next_opening(now)) > now:
            _waiting(item).update(due_at=opening)
        else:
            open_items.append(item)
    return open_items


def _waiting(item: Item) -> QuerySet[Item]:
    return Item.objects.filter(pk=item.pk, state=State.WAITING)


def _send_share(sender: storage_scu.Sender, share: list[Item], node: Node) -> None:
    results: list[tuple[Item, Command | Unavailable]] = []
    started: list[Item] = []
    saved_at = time.monotonic()
    try:
        for result in sender.send_all(_instances(share, node, started)):
            results.append(result)
            started.remove(result[0])
            if time.monotonic() > saved_at + 0.5:
                _save(results)
                results, saved_at = [], time.monotonic()
    except CallFailed as error:
        # An object that makes the node abort must not block those behind it.
        results += [(item, Unavailable(str(error))) for item in started[:1]]
        raise
    finally:
        _save(results)


def _instances(share: list[Item], node: Node, started: list[Item]) -> Iterator[tuple[Item, Instance | None]]:
    """Rows are read shortly before they are sent, so that a correction or a cancel counts."""
    deadline = time.monotonic() + TURN_SECONDS
    for start in range(0, len(share), ROWS_AT_ONCE):
        batch = _open_now(share[start : start + ROWS_AT_ONCE]) if time.monotonic() < deadline else []
        still = set(
            Item.objects.filter(pk__in=[item.pk for item in batch], state=State.WAITING).values_list("pk", flat=True)
        )
        batch = [item for item in batch if item.pk in still]
        found = outgoing.with_owners(Instance.objects.all()).in_bulk([item.instance_key for item in batch])
        _audit([(item, found[item.instance_key]) for item in batch if item.instance_key in found], node)
        for item in batch:
            started.append(item)
            yield item, found.get(item.instance_key)


def _audit(pairs: list[tuple[Item, Instance]], node: Node) -> None:
    for who, study in {(item.transfer.asked_by, instance.series.study) for item, instance in pairs}:
        audit.seen(Actor(who, Door.DIMSE), Action.SENT, [study.patient_id], f"To {node}: study {study.uid}")


def _save(results: list[tuple[Item, Command | Unavailable]]) -> None:
    with transaction.atomic():
        for item, result in results:
            if isinstance(result, Command) and result.status in (statuses.SUCCESS, statuses.DUPLICATE_SOP_INSTANCE):
                Item.objects.filter(pk=item.pk).update(state=State.DONE, due_at=None, last_error="")
                continue
            error = f"The node answered with {result.verdict}" if isinstance(result, Command) else str(result)
            failed = partial(_waiting(item).update, attempts=item.attempts + 1, last_error=error)
            if item.attempts + 1 >= MAX_ATTEMPTS:
                failed(state=State.FAILED, due_at=None)
            else:
                failed(due_at=timezone.now() + min(timedelta(seconds=2 << item.attempts), timedelta(days=1)))


def _forget_old() -> None:
    is_open = Exists(Item.objects.filter(transfer=OuterRef("pk"), state__in=[State.WAITING, State.FAILED]))
    oldest = list(Transfer.objects.filter(~is_open).order_by("pk").values_list("pk", "created_at")[:100])
    Transfer.objects.filter(pk__in=[key for key, at in oldest if at < timezone.now() - KEEP]).delete()


SENDING = Standing("transfers", "Sending to {}", _work)
