from datetime import datetime, time, timedelta

from django.core.exceptions import ValidationError
from django.db import models
from django.db.models import Q
from django.utils import timezone

from forum.imaging import criteria, uids
from forum.nodes.models import Node, between, validate_criteria


def words(text: str) -> list[str]:
    """Split a list that was typed with commas, semicolons or spaces between its entries."""
    return text.replace(",", " ").replace(";", " ").split()


class Rule(models.Model):
    """A standing order to send the arriving instances that fit it on to another node."""

    destination = models.ForeignKey(Node, models.CASCADE, related_name="+")
    enabled = models.BooleanField(default=True)
    senders = models.CharField(max_length=500, blank=True, help_text="AE titles, with commas between. Empty is all.")
    modalities = models.CharField(max_length=200, blank=True, help_text="Such as OP, OPT. Empty is all.")
    sop_classes = models.TextField("SOP classes", blank=True, help_text="UIDs. Empty is all.")
    attributes = models.TextField(
        blank=True, validators=[validate_criteria], help_text=f"All must hold. {criteria.HELP}"
    )
    includes_retrieved = models.BooleanField("also what we retrieve from other archives", default=False)
    delay_minutes = models.PositiveIntegerField("delay, in minutes", default=0, validators=between(0, 1_000_000))
    not_before = models.TimeField("each day from", null=True, blank=True, help_text="Empty is at any time.")
    not_after = models.TimeField("until", null=True, blank=True, help_text="It may be past midnight.")

    class Meta:
        verbose_name = "forwarding rule"

    def __str__(self) -> str:
        return f"Rule {self.pk}, to {self.destination}"

    def clean(self) -> None:
        self.modalities = ", ".join(words(self.modalities.upper()))
        if not all(map(uids.is_storage_class, words(self.sop_classes))) or any(map(str.isalpha, self.sop_classes)):
            raise ValidationError({"sop_classes": "Give the UIDs of storage classes."})
        lacks_one_end = (self.not_before is None) != (self.not_after is None)
        has_equal_ends = self.not_before is not None and self.not_before == self.not_after
        if lacks_one_end or has_equal_ends:
            raise ValidationError({"not_after": "A time window needs a start and a different end."})

    def next_opening(self, moment: datetime) -> datetime:
        """Return the first time from `moment` on at which the rule's daily time window is open."""
        if self.not_before is None or self.not_after is None:
            return moment
        local = timezone.localtime(moment)
        if _is_within(local.time(), self.not_before, self.not_after):
            return moment
        day = local.date()
        if local.time() > self.not_before:
            day += timedelta(days=1)
        return timezone.make_aware(datetime.combine(day, self.not_before))


def _is_within(now: time, start: time, end: time) -> bool:
    """Return whether a time of day lies in a window, which may run past midnight."""
    if start < end:
        return start <= now < end
    return now >= start or now < end


class Transfer(models.Model):
    """A group of instances for one node: what a user sent at once, or what one rule sends of one study."""

    node = models.ForeignKey(Node, models.CASCADE, related_name="+")
    rule = models.ForeignKey(Rule, models.SET_NULL, null=True)
    study_key = models.BigIntegerField(null=True, db_index=True)
    asked_by = models.TextField()
    created_at = models.DateTimeField(default=timezone.now)

    def __str__(self) -> str:
        return f"Transfer {self.pk}"


class State(models.TextChoices):
    """How far one item of a transfer has come."""

    WAITING = "waiting"
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"


class Item(models.Model):
    """One instance of a transfer, with its state and the time of its next attempt."""

    transfer = models.ForeignKey(Transfer, models.CASCADE, related_name="items")
    node = models.ForeignKey(Node, models.CASCADE, related_name="+", db_index=False)
    instance_key = models.BigIntegerField()
    state = models.CharField(max_length=10, choices=State, default=State.WAITING)
    # Null once it has ended.
    due_at = models.DateTimeField(null=True)
    attempts = models.PositiveIntegerField(default=0)
    last_error = models.TextField(blank=True)

    class Meta:
        indexes = [
            models.Index(fields=["node", "due_at"], name="item_due"),
            models.Index(fields=["transfer"], name="item_open", condition=Q(state__in=["waiting", "failed"])),
        ]

    def __str__(self) -> str:
        return f"Item {self.pk}"
