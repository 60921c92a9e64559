"""The rows that describe the archive as a whole."""

from django.core.validators import MinValueValidator, RegexValidator
from django.db import models

from forum.db.fields import Text
from forum.db.singleton import Singleton
from forum.imaging import uids


class Installation(Singleton):
    """The one row that identifies this archive and its database. All hosts of the archive share it."""

    secret = Text()
    # Names this generation of the index. It changes with a rebuild, since patients may then get other primary keys.
    lineage = Text()
    # For each lineage that this one was made from, the highest primary keys of patients and instances taken over.
    ancestors = models.JSONField(default=dict)
    # Changes when `forum move` gives the archive another database or store.
    home = Text(default="")
    # The highest primary key of a deleted instance, so that deleting the newest does not make the index look old.
    deleted_key = models.BigIntegerField(default=0)
    # The last restore or rebuild. What the index knew of other archives before that may be out of date.
    recovered_at = models.DateTimeField(null=True)
    # The content of the store's file `store`, which identifies it. Empty until this database has been tied to a store.
    store_mark = Text()
    # This database is new, although the store has files.
    needs_rebuild = models.BooleanField(default=False)
    # Its rows came from a backup, so the journal must be of the same lineage.
    is_restored = models.BooleanField(default=False)


class StorageSettings(Singleton):
    """The limits on storing, and the other storage options that an administrator can change."""

    min_free_mb = models.PositiveIntegerField(
        "free space to keep, in MB",
        default=3072,
        help_text="Below this, new objects are refused (status A700).",
    )
    max_object_mb = models.PositiveIntegerField(
        "largest object, in MB", default=32_768, validators=[MinValueValidator(1)]
    )
    scrub_mb = models.PositiveIntegerField(
        "MB a minute to read back",
        default=200,
        help_text="This finds damage. A round starts 30 days after the last. 0 is off.",
    )
    uid_root = models.CharField(
        "UID root",
        max_length=36,
        default=uids.UUID_ROOT,
        validators=[RegexValidator(r"\A[012](\.(0|[1-9][0-9]*))+\Z", "A root is numbers with dots between.")],
        help_text="UIDs that the archive makes start with this. Change it only to a root that your site owns.",
    )

    class Meta:
        verbose_name = verbose_name_plural = "storage settings"
