"""Queues an instance for sending wherever a rule says, in the transaction that stores or corrects it."""

from datetime import timedelta
from typing import Any

from django.dispatch import receiver
from django.utils import timezone

from dimse_gateway.forwarding.models import Item, Rule, State, Transfer, words
from dimse_gateway.forwarding.transfers import SENDING
from forum.access.models import Door
from forum.archive import outgoing, signals
from forum.archive.models import Instance, Series
from forum.archive.signals import Arrival, Change, Outcome
from forum.db import prepared
from forum.imaging import criteria
from forum.nodes.models import Node

_ROWS_AT_ONCE = 500


def _is_any_rule_enabled() -> bool:
    # Every stored object asks, so this is prepared SQL.
    return bool(prepared.rows("SELECT 1 FROM forwarding_rule WHERE enabled LIMIT 1"))


@receiver(signals.stored)
def forward(arrival: Arrival, **_: Any) -> None:
    """Queue a newly stored instance for each node that a fitting rule sends to."""
    if arrival.outcome == Outcome.RESTORED or not _is_any_rule_enabled():
        return
    now = timezone.now()
    fitting = [rule for rule in Rule.objects.filter(enabled=True).select_related("destination") if _fits(rule, arrival)]
    due_at = {rule: rule.next_opening(now + timedelta(minutes=rule.delay_minutes)) for rule in fitting}
    # Of several rules for one node, the quickest counts: it comes last, and so replaces the others.
    slowest_first = sorted(due_at, key=lambda rule: due_at[rule], reverse=True)
    rule_by_node = {rule.destination: rule for rule in slowest_first}
    for node, rule in rule_by_node.items():
        fields = {"node": node, "rule": rule, "study_key": arrival.place.study_key}
        recent = Transfer.objects.filter(**fields, created_at__gt=now - timedelta(days=1)).first()
        transfer = recent or Transfer.objects.create(**fields, asked_by=f"rule {rule.pk}")
        Item.objects.create(transfer=transfer, node=node, instance_key=arrival.instance_key, due_at=due_at[rule])
        SENDING.wake(node.pk, node, due_at[rule] - now)


@receiver(signals.corrected)
def forward_again(change: Change | None = None, **_: Any) -> None:
    """Queue again what a rule has sent, once its patient, study or eye has been corrected.

    An item that is still waiting needs nothing, since it will be sent as corrected.
    """
    if not change or change.is_rebuild:
        return
    instance_keys = sorted({*change.moved, *change.renamed, *change.with_new_eye})
    for start in range(0, len(instance_keys), _ROWS_AT_ONCE):
        batch = instance_keys[start : start + _ROWS_AT_ONCE]
        sent = Item.objects.filter(instance_key__in=batch, state=State.DONE, transfer__rule__enabled=True)
        for node in Node.objects.filter(pk__in=sent.values("node")):
            SENDING.wake(node.pk, node)
        sent.update(state=State.WAITING, due_at=timezone.now(), attempts=0)


def _fits(rule: Rule, arrival: Arrival) -> bool:
    """Return whether a rule applies to an arriving instance. No rule sends it back to the node that it came from."""
    sender = arrival.actor.name
    if arrival.actor.door == Door.DIMSE and sender == rule.destination.ae_title:
        return False
    if arrival.is_retrieved and not rule.includes_retrieved:
        return False
    if rule.senders and sender not in map(str.strip, rule.senders.split(",")):
        return False
    if rule.sop_classes and arrival.sop_class_uid not in words(rule.sop_classes):
        return False
    if rule.modalities and Series.objects.get(pk=arrival.place.series_key).modality not in words(rule.modalities):
        return False
    if not rule.attributes:
        return True
    header = outgoing.header(outgoing.with_owners(Instance.objects.all()).get(pk=arrival.instance_key))
    return all(criterion.holds(header) for criterion in criteria.parse(rule.attributes))
