"""The HL7 settings, the message log, the held messages, and what the EMR has been told of each study."""

import ipaddress

from django.core.exceptions import ValidationError
from django.db import models
from django.utils import timezone

from forum.db.fields import Text
from forum.db.singleton import Singleton
from forum.nodes.models import between, validate_host
from worklist.hl7 import charsets
from worklist.models import Procedure


def networks(text: str) -> list[ipaddress.IPv4Network | ipaddress.IPv6Network]:
    """Parse IP addresses and networks that are separated by commas or white space, or raise `ValidationError`."""
    try:
        return [ipaddress.ip_network(word, strict=False) for word in text.replace(",", " ").split()]
    except ValueError as error:
        raise ValidationError(f"{error}.") from None


def validate_networks(text: str) -> None:
    networks(text)


def validate_charset(name: str) -> None:
    if not charsets.codec_named(name):
        raise ValidationError("Give a character set such as UNICODE UTF-8, 8859/2 or Windows-1251.")


class Hl7Settings(Singleton):
    """The site's settings for HL7: who may send messages, and where results go."""

    addresses = models.TextField(
        "accept messages from",
        default="127.0.0.0/8\n::1",
        blank=True,
        validators=[validate_networks],
        help_text="IP addresses or networks, one to a line.",
    )
    requires_tls = models.BooleanField("refuse connections without TLS", default=False)
    certificate_name = models.CharField(
        max_length=253,
        blank=True,
        validators=[validate_host],
        help_text="If set, senders must show a certificate for this name.",
    )
    keep_days = models.PositiveIntegerField("days to keep the message log", default=90, validators=between(1, 3650))
    emr_host = models.CharField(
        "host", max_length=253, blank=True, validators=[validate_host], help_text="Empty for no messages."
    )
    emr_port = models.PositiveIntegerField("port", default=2575, validators=between(1, 65535))
    emr_uses_tls = models.BooleanField("use TLS", default=False)
    emr_application = models.CharField("receiving application", max_length=60, blank=True)
    emr_facility = models.CharField("receiving facility", max_length=60, blank=True)
    emr_charset = models.CharField(
        "character set", max_length=20, default="UNICODE UTF-8", validators=[validate_charset]
    )
    gather_seconds = models.PositiveIntegerField(
        "seconds to wait for the rest of a study", default=2, validators=between(0, 3600)
    )

    class Meta:
        verbose_name = verbose_name_plural = "HL7 settings"

    def admits(self, address: str) -> bool:
        """Return whether messages are accepted from this IP address."""
        return any(ipaddress.ip_address(address) in network for network in networks(self.addresses))


class Sender(models.Model):
    """The options for one sending application. An application needs no row in order to send."""

    application = models.CharField(max_length=60, unique=True, help_text="As in MSH-3.")
    charset = models.CharField(
        "character set",
        max_length=20,
        blank=True,
        validators=[validate_charset],
        help_text="For messages without MSH-18.",
    )
    is_trusted = models.BooleanField(
        "trust all its updates",
        default=False,
        help_text="Apply any change of name, birth date or sex at once, even one that may be another person. "
        "A wrong update then puts all of a record's images under someone else.",
    )
    authority = models.CharField(
        "authority of our patient IDs",
        max_length=64,
        blank=True,
        default="",
        db_default="",
        help_text="As in PID-3.4. Where a message lists several IDs, the one from this authority counts first.",
    )
    uses_enhanced_mode = models.BooleanField(
        "enhanced acknowledgments",
        default=False,
        db_default=False,
        help_text="Answer as MSH-15 and MSH-16 ask: with a commit acknowledgment, an application acknowledgment, "
        "both or neither. Otherwise each message gets one answer.",
    )

    def __str__(self) -> str:
        return self.application


class AppointmentRule(models.Model):
    """A rule that says which procedures to order for a kind of appointment."""

    code = models.CharField(
        max_length=100,
        help_text="An appointment's service (AIS-3), reason (SCH-7), type (SCH-8), resource (AIG-3) or place (AIL-3), "
        "by its code or its text. * stands for anything.",
    )
    procedures = models.ManyToManyField(Procedure, blank=True, help_text="With none, such appointments are ignored.")

    def __str__(self) -> str:
        return self.code


class Outcome(models.TextChoices):
    """What became of a logged message."""

    APPLIED = "applied"
    REPEATED = "repeated", "Applied before"
    IGNORED = "ignored"
    REFUSED = "refused"
    HELD = "held"
    SENT = "sent"


class LoggedMessage(models.Model):
    """An entry in the message log: a message that was received or sent, or a connection that was turned away."""

    at = models.DateTimeField("time", default=timezone.now, db_index=True)
    is_outgoing = models.BooleanField("outgoing", default=False)
    peer = models.TextField()
    kind = models.TextField("type")
    control_id = models.TextField("control ID")
    patient_id = models.TextField("patient ID")
    outcome = models.CharField(max_length=10, choices=Outcome)
    detail = models.TextField()
    data = models.BinaryField()
    is_whole = models.BooleanField(default=True)
    digest = models.CharField(max_length=32, db_index=True)

    class Meta:
        verbose_name = "message"

    def __str__(self) -> str:
        return f"{self.kind} {self.control_id}".strip() or "Unreadable message"


class HeldMessage(models.Model):
    """A message that waits for staff to decide whom it is about.

    It keeps its own copy of the bytes, because old entries of the log are deleted.
    """

    at = models.DateTimeField(default=timezone.now)
    # Not a foreign key, because the record may be merged meanwhile.
    patient_key = models.BigIntegerField(db_index=True)
    # The record's ID and traits when the message came, and those in the message.
    record = models.JSONField()
    stated = models.JSONField()
    # True if it would change the patient, so that all of the patient's later messages wait. Behind a held order,
    # only those wait that could be about the same stranger.
    is_update = models.BooleanField()
    # True if it has not been judged yet, and only waits behind an earlier held message.
    is_waiting = models.BooleanField()
    sender = models.TextField()
    kind = models.TextField()
    control_id = models.TextField()
    peer = models.TextField()
    data = models.BinaryField()
    digest = models.CharField(max_length=32, db_index=True)

    def __str__(self) -> str:
        return f"{self.kind} {self.control_id}"

    @property
    def label(self) -> str:
        """The kind of message, in the word that reception would use."""
        return {"ADT": "Update", "SIU": "Appointment"}.get(self.kind[:3], "Order")


class HeldKey(models.Model):
    """A patient ID or an order number in a held message, by which later messages find that they must wait."""

    message = models.ForeignKey(HeldMessage, models.CASCADE, related_name="keys")
    key = Text(db_index=True)

    def __str__(self) -> str:
        return self.key


class Stranger(models.Model):
    """A person whom the EMR sent under a patient's ID, and who staff have decided is not that patient."""

    patient_key = models.BigIntegerField(db_index=True)
    stated = models.JSONField()

    def __str__(self) -> str:
        return f"Stranger {self.pk}"


class Result(models.Model):
    """What the EMR has been told about one study, and what must still be withdrawn.

    The row outlives the study, because a deleted study's result has to be withdrawn.
    """

    study_uid = Text(unique=True)
    patient_key = models.BigIntegerField(db_index=True)
    # What the EMR has, or may have, as `oru.contents_of` gives it. Null if it has nothing that still stands.
    told = models.JSONField(null=True)
    status = models.CharField(max_length=1, default="F")
    is_acknowledged = models.BooleanField(default=True)
    # What it was told earlier, and must be told is wrong.
    withdrawals = models.JSONField(default=list)
    messages_sent = models.PositiveIntegerField(default=0)

    def __str__(self) -> str:
        return f"Result of study {self.study_uid}"
