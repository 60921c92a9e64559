import hashlib
import secrets
from typing import Any

from django.contrib.auth.models import AbstractUser
from django.core.validators import MaxValueValidator, MinValueValidator
from django.db import models, transaction
from django.utils import timezone

from forum.access.roles import Role
from forum.db.singleton import Singleton


def digest_of(secret: str) -> str:
    """Return the hash that is stored in place of a secret.

    A plain SHA-256 is enough, because our secrets are random, and too long to guess.
    """
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


class User(AbstractUser):
    """The account of a person or of a token. Its role decides what it may do."""

    role = models.CharField(max_length=16, choices=Role)

    def save(self, *args: Any, **kwargs: Any) -> None:
        """Save the account, with Django's staff and superuser flags set from its role."""
        # `createsuperuser` knows nothing of roles.
        if not self.role and self.is_superuser:
            self.role = Role.ADMIN
        self.is_staff = self.is_superuser = self.role == Role.ADMIN
        super().save(*args, **kwargs)


class Token(models.Model):
    """A secret with which a program uses the archive. Each has a passwordless account that carries its role."""

    name = models.CharField(max_length=100)
    user = models.OneToOneField(User, on_delete=models.PROTECT)
    digest = models.CharField(max_length=64, unique=True)
    created_at = models.DateTimeField("created", default=timezone.now)
    revoked_at = models.DateTimeField("revoked", null=True, blank=True)

    def __str__(self) -> str:
        return self.name

    @classmethod
    def issue(cls, name: str, role: str) -> str:
        """Create a token and its account, and return the secret. Only its digest is stored."""
        secret = "forum_" + secrets.token_hex(24)
        with transaction.atomic():
            # No person's account can have a colon in its name.
            user = User.objects.create_user(f"token:{name}:{secrets.token_hex(3)}", role=role)
            cls.objects.create(name=name, user=user, digest=digest_of(secret))
        return secret

    @classmethod
    def user_for(cls, secret: str) -> User | None:
        """Return the account of the token with this secret, or None if it is unknown, revoked or switched off."""
        return User.objects.filter(token__digest=digest_of(secret), token__revoked_at=None, is_active=True).first()


class SetupKey(models.Model):
    """The secret in the link that creates the first administrator."""

    digest = models.CharField(max_length=64, unique=True)

    def __str__(self) -> str:
        return "Set-up key"


class LoginSettings(Singleton):
    idle_minutes = models.PositiveIntegerField(
        "log out after, in minutes",
        default=30,
        validators=[MinValueValidator(2), MaxValueValidator(1440)],
        help_text="Without a click or a key. A page that refreshes itself does not count.",
    )

    class Meta:
        verbose_name = verbose_name_plural = "login settings"


class Door(models.TextChoices):
    """The ways in and out of the archive, as the audit trail names them."""

    PAGE = "page"
    ADMIN = "admin", "Admin site"
    REST = "rest", "REST"
    HL7 = "hl7", "HL7"
    DIMSE = "dimse", "DIMSE"
    WEB = "dicomweb", "DICOMweb"
    COMMAND = "command"


class Action(models.TextChoices):
    """What an audit event says was done with a patient's data."""

    LISTED = "listed"
    READ = "read"
    STORED = "stored"
    CHANGED = "changed"
    SENT = "sent"
    EXPORTED = "exported"


# The `patient_key` of an event about someone who has no record here. Its detail says who it was.
NO_RECORD = 0


class AuditEvent(models.Model):
    """One entry of the audit trail, about one patient. The database itself refuses to change or delete these rows."""

    at = models.DateTimeField("time")
    actor = models.TextField("who")
    # Null for commands and jobs, which have no client.
    address = models.GenericIPAddressField(null=True, blank=True)
    door = models.CharField(max_length=10, choices=Door)
    action = models.CharField(max_length=10, choices=Action)
    # Not a foreign key, so that the trail outlives a merged or purged record.
    patient_key = models.BigIntegerField(db_index=True)
    detail = models.TextField()

    def __str__(self) -> str:
        return f"{self.actor} {self.action}"
