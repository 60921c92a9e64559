"""The one-time link that creates the administrator, so that there is never a default password."""

import secrets

from django.db import transaction

from forum.access.models import SetupKey, User, digest_of
from forum.access.roles import Role


def _is_needed() -> bool:
    return not User.objects.filter(role=Role.ADMIN, is_active=True, token=None).exists()


def new_key() -> str | None:
    """None if an administrator can log in. Earlier keys stop working either way."""
    with transaction.atomic():
        SetupKey.objects.all().delete()
        if not _is_needed():
            return None
        key = secrets.token_urlsafe(24)
        SetupKey.objects.create(digest=digest_of(key))
    return key


def is_valid(key: str) -> bool:
    return SetupKey.objects.filter(digest=digest_of(key)).exists() and _is_needed()


def use(key: str) -> bool:
    """True for only one of two requests that race."""
    return SetupKey.objects.filter(digest=digest_of(key)).delete()[0] > 0
