from typing import Any

from django.db import models
from django.db.models import Exists, OuterRef, Q

from forum.nodes.models import Node

# The start of the reason for refusing a caller whose AE title no node has.
NOT_REGISTERED = "It is not registered."


class RefusedCaller(models.Model):
    """An AE title and address whose association was rejected, with the latest reason."""

    ae_title = models.CharField("AE title", max_length=16)
    address = models.CharField(max_length=64)
    reason = models.TextField()
    count = models.PositiveIntegerField("calls", default=0)
    last_at = models.DateTimeField("last call")
    # Set by an administrator, and cleared when the caller is refused for another reason.
    is_dismissed = models.BooleanField("dismissed", default=False)

    class Meta:
        constraints = [models.UniqueConstraint(fields=["ae_title", "address"], name="one_refused_caller")]

    def __str__(self) -> str:
        return f"{self.ae_title} at {self.address}"

    @classmethod
    def with_state(cls) -> "models.QuerySet[Any]":
        """Return the callers, newest first, with `known` if a node has the title, and `is_solved`.

        A refusal is solved once the caller has got in, or has been registered if that was all that it lacked.
        """
        later = AssociationRecord.objects.filter(address=OuterRef("address"), started_at__gt=OuterRef("last_at"))
        # A caller that fails the TLS handshake never gets to say its title.
        got_in = Exists(later.filter(ae_title=OuterRef("ae_title"))) | (Q(ae_title="") & Exists(later))
        callers = cls.objects.annotate(known=Exists(Node.objects.filter(ae_title=OuterRef("ae_title"))))
        is_solved = got_in | Q(known=True, reason__startswith=NOT_REGISTERED)
        return callers.annotate(is_solved=is_solved).order_by("-last_at")

    @classmethod
    def needing_attention(cls) -> "models.QuerySet[Any]":
        """Return the callers whose refusal is neither solved nor dismissed, as `with_state` gives them."""
        return cls.with_state().filter(is_solved=False, is_dismissed=False)


class AssociationRecord(models.Model):
    """One recent incoming association. Its notes can quote query keys, and so hold patients' names."""

    key = models.UUIDField(unique=True)
    started_at = models.DateTimeField("started")
    ended_at = models.DateTimeField("ended", null=True)
    ae_title = models.CharField("caller", max_length=16, db_index=True)
    called_title = models.CharField("called", max_length=16)
    address = models.CharField(max_length=64)
    implementation = models.TextField("its software")
    requests = models.TextField()
    notes = models.JSONField(default=list)
    has_notes = models.BooleanField(default=False)

    class Meta:
        verbose_name = "association"
        verbose_name_plural = "recent associations"

    def __str__(self) -> str:
        return f"{self.ae_title} at {self.address}"


class Gateway(models.Model):
    """Where a gateway process listens, so that link stations need no address for it."""

    machine = models.TextField()
    host = models.TextField()
    port = models.PositiveIntegerField()
    started_at = models.DateTimeField(auto_now_add=True)

    def __str__(self) -> str:
        return f"{self.host}, port {self.port}"
