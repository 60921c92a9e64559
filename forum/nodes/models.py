import ipaddress
import re
from datetime import timedelta
from pathlib import Path
from typing import Any

from django.conf import settings
from django.core.exceptions import ValidationError
from django.core.validators import MaxValueValidator, MinValueValidator, RegexValidator
from django.db import models
from django.utils import timezone

from forum.db.singleton import Singleton
from forum.imaging import criteria

# A node's last contact is saved no more often than this, so that a busy node seldom causes a write.
_CONTACT_INTERVAL = timedelta(seconds=10)

# Printable ASCII without a backslash, and with spaces only inside.
validate_ae_title = RegexValidator(
    r"\A[!-\[\]-~]([ -\[\]-~]*[!-\[\]-~])?\Z",
    "An AE title has only ASCII letters, digits and signs, and no backslash.",
)
validate_modality = RegexValidator(r"\A[A-Za-z0-9_]{1,16}\Z", "A modality is a code such as OP or OPT.")


def validate_host(host: str) -> None:
    """Raise `ValidationError` unless this is an IP address or a host name."""
    try:
        ipaddress.ip_address(host)
    except ValueError:
        if not re.fullmatch(r"[\w-]{1,63}(\.[\w-]{1,63})*\.?", host, re.ASCII):
            raise ValidationError("Give a host name or an IP address, without a port.") from None


def validate_folder(text: str) -> None:
    """Raise `ValidationError` unless this is an absolute path outside the archive's own `objects/`."""
    if not Path(text).is_absolute():
        raise ValidationError("Give the whole path, starting with /.")
    if Path(text).resolve().is_relative_to(settings.DATA_DIR.resolve() / "objects"):
        raise ValidationError("The archive keeps its own files there.")


def validate_criteria(text: str) -> None:
    """Raise `ValidationError` unless `criteria.parse` can read this text."""
    try:
        criteria.parse(text)
    except ValueError as error:
        raise ValidationError(str(error)) from None


def between(low: int, high: int) -> list[Any]:
    """Return the validators for a number from `low` to `high`, both included."""
    return [MinValueValidator(low), MaxValueValidator(high)]


class DuplicatePolicy(models.TextChoices):
    """What to do with an object whose SOP Instance UID is already stored."""

    REFUSE = "refuse", "Refuse it (status 0111)"
    IDENTICAL = "identical", "Answer Success if it is an identical copy"
    REPLACE = "replace", "Replace the stored one, and keep the former file"


class Node(models.Model):
    """An instrument or another archive that is registered here: its AE title, its address, and what it may do."""

    ae_title = models.CharField(
        "AE title",
        max_length=16,
        unique=True,
        validators=[validate_ae_title],
        help_text="As set on the instrument. Upper and lower case differ.",
    )
    description = models.CharField(max_length=100, blank=True, help_text="For example: OCT, room 2.")
    modality = models.CharField(
        max_length=16,
        blank=True,
        validators=[validate_modality],
        help_text="For example: OP, OPT or OPV.",
    )
    host = models.CharField(max_length=253, blank=True, validators=[validate_host], help_text="Name or IP address.")
    port = models.PositiveIntegerField(
        null=True,
        blank=True,
        validators=between(1, 65535),
        help_text="Where it listens. Needed for Echo, C-MOVE and storage commitment.",
    )
    pinned = models.BooleanField("accept calls from this host only", default=False)
    uses_tls = models.BooleanField(
        "use TLS", default=False, help_text="We call it with TLS, and refuse its calls without."
    )
    certificate_name = models.CharField(
        max_length=253,
        blank=True,
        validators=[validate_host],
        help_text="If set, it must show a certificate for this name, also when it calls.",
    )
    enabled = models.BooleanField(default=True)
    last_contact_at = models.DateTimeField("last contact", null=True, editable=False)
    may_store = models.BooleanField("store", default=True)
    may_find = models.BooleanField("find", default=True)
    may_retrieve = models.BooleanField("retrieve", default=True)
    may_commit = models.BooleanField("ask for storage commitment", default=True)
    may_worklist = models.BooleanField("read the worklist and report progress (MPPS)", default=True)
    duplicates = models.CharField(
        "when it sends a stored SOP Instance UID", max_length=10, choices=DuplicatePolicy, default="refuse"
    )
    latin1 = models.BooleanField(
        "send it Latin-1 in place of UTF-8",
        default=False,
        help_text="Always on if its AE title contains IR100. Other characters become question marks.",
    )

    class Meta:
        ordering = ["ae_title"]

    def __str__(self) -> str:
        return self.ae_title

    def clean(self) -> None:
        """Put the modality in upper case, turn TLS on if a certificate is named, and require a host where needed."""
        self.modality = self.modality.upper()
        if self.certificate_name:
            self.uses_tls = True
        if not self.host and (self.pinned or self.port):
            raise ValidationError({"host": "A node with a port, or pinned to its host, needs a host."})

    @classmethod
    def reachable(cls) -> "models.QuerySet[Node]":
        """Return the nodes that we can call: those that are enabled and have a port."""
        return cls.objects.filter(enabled=True, port__isnull=False)

    @classmethod
    def note_contact(cls, ae_title: str) -> None:
        """Set the last contact of the node with this AE title to now, unless it was set a moment ago."""
        now = timezone.now()
        stale = cls.objects.filter(ae_title=ae_title).exclude(last_contact_at__gt=now - _CONTACT_INTERVAL)
        stale.update(last_contact_at=now)

    @property
    def label(self) -> str:
        """The node's name for people: its description, if it has one, and its AE title."""
        return f"{self.description} ({self})" if self.description else self.ae_title

    @property
    def wants_latin1(self) -> bool:
        """True if the node is sent Latin-1 in place of UTF-8, by its setting or because its AE title has "IR100"."""
        return self.latin1 or "IR100" in self.ae_title

    @property
    def is_reachable(self) -> bool:
        return bool(self.enabled and self.host and self.port)


class NetworkSettings(Singleton):
    """Our own AE titles, and the limits and timeouts of DIMSE associations."""

    archive_title = models.CharField(
        "archive's AE title", max_length=16, default="CZMA", validators=[validate_ae_title]
    )
    worklist_title = models.CharField(
        "worklist's AE title",
        max_length=16,
        default="CZMAMWL",
        blank=True,
        validators=[validate_ae_title],
        help_text="Either title serves every service. Leave this one empty to have only one.",
    )
    requires_tls = models.BooleanField(
        "refuse calls without TLS", default=False, help_text="Except from this machine itself."
    )
    max_associations = models.PositiveIntegerField(
        "associations at once",
        default=200,
        validators=between(1, 1000),
        help_text="For each of our AE titles.",
    )
    max_matches = models.PositiveIntegerField(
        "matches for a query",
        default=5000,
        validators=between(1, 100_000),
        help_text="Status C001 follows them.",
    )
    max_worklist_matches = models.PositiveIntegerField(
        "matches for a worklist query", default=1000, validators=between(1, 100_000)
    )
    max_references = models.PositiveIntegerField(
        "instances in a commitment request", default=10_000, validators=between(1, 50_000)
    )
    connect_timeout = models.PositiveIntegerField(
        default=10,
        validators=between(1, 300),
        help_text="Seconds to set up an association, in either direction.",
    )
    network_timeout = models.PositiveIntegerField(
        default=60,
        validators=between(1, 3600),
        help_text="Seconds to wait within a message, or for an answer.",
    )
    idle_timeout = models.PositiveIntegerField(
        default=900,
        validators=between(1, 86_400),
        help_text="Seconds that an association may stay open unused.",
    )

    class Meta:
        verbose_name = verbose_name_plural = "network settings"

    @property
    def local_titles(self) -> list[str]:
        """The one or two AE titles by which nodes may call us, with the archive's first."""
        titles = [title for title in (self.archive_title, self.worklist_title) if title]
        return list(dict.fromkeys(titles))
