"""Joins a process to the archive that its database holds."""

import secrets

from django.conf import settings
from django.core.management import CommandError

from forum.archive import stores
from forum.archive.models import Installation, Instance
from forum.imaging.dataset import BytesSource


def join(works_without_index: bool) -> None:
    if not (installation := Installation.objects.first()):
        # In this order, because another host may be storing the first object right now.
        is_lost = any(stores.current().keys(stores.OBJECTS)) and not Instance.objects.exists()
        new = Installation(pk=1, secret=settings.SECRET_KEY, lineage=secrets.token_hex(8), needs_rebuild=is_lost)
        Installation.objects.bulk_create([new], ignore_conflicts=True)
        installation = Installation.objects.get()
    if installation.secret != settings.SECRET_KEY:
        # Every host must sign logins alike.
        stores.Folder(settings.DATA_DIR).put("secret", BytesSource(installation.secret.encode()))
        settings.SECRET_KEY = installation.secret
    if installation.needs_rebuild and not works_without_index:
        raise CommandError(
            "The database is empty, but the archive has files. Check FORUM_DATABASE_URL. If the database is lost, "
            "run `forum restore DIR --keep-files`, or without a backup `forum rebuild`."
        )
