"""The one-time link that creates the administrator, so that there is never a default password."""

import secrets

from django.db import transaction

from forum.access.models import SetupKey, User, digest_of
from forum.access.roles import Role


def _lacks_administrator() -> bool:
    return not User.objects.filter(role=Role.ADMIN, is_active=True, token=None).exists()


def new_key() -> str | None:
    """Return the secret for a new set-up link, or None if an administrator can log in.

    Earlier links stop working either way.
    """
    with transaction.atomic():
        SetupKey.objects.all().delete()
        if not _lacks_administrator():
            return None
        secret = secrets.token_urlsafe(24)
        SetupKey.objects.create(digest=digest_of(secret))
    return secret


def is_valid(key: str) -> bool:
    """Return whether this is the secret of the current set-up link, and there is still no administrator."""
    return SetupKey.objects.filter(digest=digest_of(key)).exists() and _lacks_administrator()


def use(key: str) -> bool:
    """Use up a set-up link's secret, and return whether it was unused. Of two requests that race, only one wins."""
    deleted_count, _ = SetupKey.objects.filter(digest=digest_of(key)).delete()
    return deleted_count > 0
