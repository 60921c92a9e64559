from typing import Any

from django.core.exceptions import ValidationError
from django.db import models
from django.db.models import Q
from django.utils import timezone

from forum.archive.models import Instance
from forum.db.singleton import Singleton
from forum.imaging import criteria
from forum.nodes.models import Node, between, validate_criteria
from worklist.models import Order

SERVICES = ("find", "move", "store", "commit")
NODE_FIELDS = [f"{role}_{service}" for role in ("vna", "hub") for service in SERVICES]


def _days_field(label: str, default: int | None, help_text: str = "") -> Any:
    """Return a model field for a number of days. Without a default, it is optional."""
    is_optional = default is None
    return models.PositiveIntegerField(
        f"{label}, in days",
        default=default,
        null=is_optional,
        blank=is_optional,
        validators=between(0, 100_000),
        help_text=help_text,
    )


def _node_field(label: str) -> Any:
    """Return a model field for an optional node."""
    return models.ForeignKey(Node, models.PROTECT, null=True, blank=True, related_name="+", verbose_name=label)


class VnaSettings(Singleton):
    """The settings for offloading: which nodes are the VNA, and when to send, delete and prefetch.

    A HUB is a node through which a hospital takes images for its VNA. The *peer* is all of these nodes together.
    """

    enabled = models.BooleanField(
        "offload to a VNA", default=False, help_text="Off, offloaded files are still fetched back."
    )
    communicates = models.BooleanField(
        "talk to the VNA", default=True, help_text="Switch this off during its maintenance."
    )
    includes_earlier = models.BooleanField("also offload what was stored before this was switched on", default=True)
    # The primary key of the newest instance that has been given a `Copy`.
    last_key = models.BigIntegerField(default=0, editable=False)

    # What `addresses` returned when we last looked.
    peer = models.TextField(blank=True, editable=False)
    # When a fetch last failed. Whatever the VNA promised before that must be checked.
    doubted_at = models.DateTimeField(null=True, editable=False)

    vna_find = _node_field("VNA for C-FIND")
    vna_move = _node_field("VNA for C-MOVE")
    vna_store = _node_field("VNA for C-STORE")
    vna_commit = _node_field("VNA for storage commitment")
    hub_find = _node_field("HUB for C-FIND")
    hub_move = _node_field("HUB for C-MOVE")
    hub_store = _node_field("HUB for C-STORE")
    hub_commit = _node_field("HUB for storage commitment")
    returns_as = _node_field("further node that sends files back")
    is_relational = models.BooleanField("use relational queries", default=True)
    negotiates = models.BooleanField("use extended negotiation", default=False)
    fetch_timeout = models.PositiveIntegerField("wait for a file, in seconds", default=300, validators=between(1, 3000))

    delay_days = _days_field("delay sending", 7)
    whitelist = models.TextField(
        blank=True,
        validators=[validate_criteria],
        help_text=f"If set, only what fits a line is offloaded. {criteria.HELP}",
    )
    blacklist = models.TextField(blank=True, validators=[validate_criteria], help_text="What fits a line stays here.")
    batch_size = models.PositiveIntegerField(
        "instances in each step of a pass", default=1000, validators=between(1, 20_000)
    )
    interval = models.PositiveIntegerField("seconds between passes", default=300, validators=between(0, 10_000_000))
    max_attempts = models.PositiveIntegerField(
        "attempts to send an instance", default=10, help_text="0 is no limit. An outage does not count."
    )
    ask_again_days = _days_field("ask again for an unanswered commitment after", None, "Empty is never.")

    delete_days = _days_field("delete a candidate after", 11_000, "Counted from its commitment.")
    delete_retrieved_days = _days_field("delete a file that was fetched back after", 7)
    min_free_percent = models.PositiveIntegerField(
        "delete the oldest while free space is below, in percent", default=0, validators=between(0, 100)
    )
    ensure_days = _days_field(
        "fetch and compare before deleting, if the commitment is older than",
        None,
        "Empty is 30 days. C-FIND checks every copy before its file is deleted.",
    )
    compares_all = models.BooleanField(
        "fetch and compare every copy before deleting",
        default=False,
        help_text="For a VNA that may change files.",
    )
    is_independent = models.BooleanField(
        "the VNA keeps its own copy of what it calls NEARLINE or OFFLINE",
        default=False,
        help_text="For a VNA with tape or cold storage. Never for an archive that offloads to this one. "
        "It is switched off when the VNA's title, address or port changes.",
    )

    prefetches = models.BooleanField("for an order, fetch all of its patient's instances", default=False)
    unknown_days = _days_field("also instances unknown here, if newer than", None)
    unknown_prefixes = models.CharField(
        "also instances unknown here, with the UID prefixes",
        max_length=2000,
        blank=True,
        help_text="With ; between. If both are set, both must hold.",
    )

    class Meta:
        verbose_name = verbose_name_plural = "VNA settings"

    def clean(self) -> None:
        """Raise `ValidationError` if offloading is on, and a service has no node."""
        if not self.enabled:
            return
        missing = [service for service in SERVICES if not self.nodes(service)]
        if missing:
            raise ValidationError({f"vna_{service}": "Offloading needs a node for this." for service in missing})

    def nodes(self, service: str) -> list[Node]:
        """Return the nodes for one of the `SERVICES`, in the order in which they are tried.

        The HUB comes first, except for "move". Only the first node is asked to store and to commit.
        """
        hub = getattr(self, f"hub_{service}")
        vna = getattr(self, f"vna_{service}")
        in_order = (vna, hub) if service == "move" else (hub, vna)
        return list(dict.fromkeys(node for node in in_order if node))

    def addresses(self) -> str:
        """Return a text that names the peer that evidence is about: the title, host and port of each node we call."""
        nodes = {node for service in SERVICES for node in self.nodes(service)}
        return " ".join(sorted(f"{node.ae_title}@{node.host.lower()}:{node.port}" for node in nodes))

    def senders(self) -> set[str]:
        """Return the AE titles from which a file that we have asked for may come back."""
        titles = {node.ae_title for service in SERVICES for node in self.nodes(service)}
        if self.returns_as:
            titles.add(self.returns_as.ae_title)
        return titles


class State(models.TextChoices):
    """How far a copy has come on its way to the VNA. The usual way leads from `WAITING` down to `OFFLOADED`."""

    WAITING = "waiting", "Waiting out the delay"
    TO_SEND = "to_send", "To be sent"
    STORED = "stored", "On the VNA"
    ASKED = "asked", "Awaiting commitment"
    TO_COMPARE = "to_compare", "Committed, to be compared"
    CANDIDATE = "candidate", "Committed, and may be deleted"
    OFFLOADED = "offloaded", "Only on the VNA"
    RETRIEVED = "retrieved", "Fetched back"
    EXCLUDED = "excluded", "Kept here by the lists"
    FAILED = "failed", "Given up"


class Copy(models.Model):
    """What we know of an instance's copy on the VNA."""

    # The row stays while its instance is in the bin.
    instance = models.OneToOneField(Instance, models.DO_NOTHING, db_constraint=False, primary_key=True)
    size = models.BigIntegerField()
    state = models.CharField(max_length=10, choices=State, default=State.WAITING)
    since = models.DateTimeField(default=timezone.now)
    # When it last failed in this state. Such rows take turns, behind the others.
    tried_at = models.DateTimeField(null=True)
    attempts = models.PositiveIntegerField(default=0)
    last_error = models.TextField(blank=True)
    # Where the VNA files it, for hierarchical retrieval.
    study_uid = models.TextField(blank=True)
    series_uid = models.TextField(blank=True)
    # The VNA has had something under this UID, so its Success proves nothing about what it keeps.
    was_there = models.BooleanField(default=False)
    # Our instance's content hash, once we have sent the copy or compared it.
    content_hash = models.TextField(blank=True)
    # The peer and the local file that all this is about: `VnaSettings.addresses`, and the file's checksum.
    # Rows from the first data format have neither.
    peer = models.TextField(blank=True)
    checksum = models.TextField(blank=True)
    compared_at = models.DateTimeField(null=True)
    transaction_uid = models.TextField(blank=True)
    # The node that was asked for commitment.
    asked = models.ForeignKey(Node, models.PROTECT, null=True, related_name="+", db_index=False)
    committed_at = models.DateTimeField(null=True)
    # The path of the local file, from the commit that gives it up until it has been removed.
    leftover = models.TextField(blank=True)

    class Meta:
        indexes = [
            models.Index(fields=["state", "tried_at", "since"], name="copy_due"),
            models.Index(fields=["state", "instance"], name="copy_oldest"),
            models.Index(fields=["transaction_uid"], name="copy_transaction"),
            models.Index(fields=["leftover"], name="copy_leftover", condition=Q(leftover__gt="")),
            models.Index(fields=["tried_at"], name="copy_stuck", condition=Q(tried_at__isnull=False)),
        ]

    def __str__(self) -> str:
        return f"Copy {self.pk}"


class ProvenForm(models.Model):
    """A record that an image in this syntax and pixel layout has been sent to a node, and has come back whole."""

    node = models.ForeignKey(Node, models.CASCADE, related_name="+")
    form = models.TextField()

    def __str__(self) -> str:
        return self.form


class Prefetch(models.Model):
    """A record that the instances of an order's patient have been prefetched on this day."""

    order = models.ForeignKey(Order, models.CASCADE)
    day = models.CharField(max_length=8, db_index=True)

    def __str__(self) -> str:
        return f"Prefetch {self.pk}"
