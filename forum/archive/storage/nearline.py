"""Opens an instance's file, and first has it fetched back if another archive keeps it for us."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

from django.db.models import QuerySet

from forum.archive.errors import FileLost
from forum.archive.models import Instance
from forum.archive.storage import files
from forum.db import pool
from forum.imaging.dataset import Source

# The columns that can change when an instance's file does.
_FILE_FIELDS = (
    "path",
    "size",
    "checksum",
    "content_hash",
    "bulk_hashes",
    "syntax",
    "filing_hash",
    "is_refiled",
    "changed_hands",
    "corrected_eye",
)

# The `vna` app adds its functions to these two lists.
# A fetcher returns once the file is back, or raises `Unavailable`.
fetchers: list[Callable[[Instance], None]] = []
# A checker has a copy sent and compared without keeping it, or raises `Unavailable`.
checkers: list[Callable[[Instance], None]] = []


def unfetchable() -> QuerySet[Instance]:
    """Return the instances without a file here that the other archive failed to give back when last asked."""
    return Instance.objects.filter(path="", recall__missing_reason__isnull=False).select_related("recall")


@contextmanager
def opened(instance: Instance, checked: bool = True) -> Iterator[Source]:
    """Open an instance's file, fetching it back first if another archive keeps it.

    `instance` is updated to describe the file that is opened. If `checked`, the checksum is verified.
    """
    open_file: Callable[[Instance], AbstractContextManager[Source]] = (
        files.open_intact if checked else files.open_unchecked
    )
    with ExitStack() as stack:
        try:
            source = stack.enter_context(open_file(instance))
        except FileLost:
            # It may also have left, or come back, since the row was read.
            _reload_file_fields(instance)
            for fetch in fetchers:
                if not instance.path:
                    fetch(instance)
                    _reload_file_fields(instance)
            source = stack.enter_context(open_file(instance))
        yield source


def _reload_file_fields(instance: Instance) -> None:
    """Read the file's columns from the database again. If the row has been deleted, change nothing."""
    with pool.reading():
        current = Instance.objects.filter(pk=instance.pk).values(*_FILE_FIELDS).first()
        if current:
            vars(instance).update(current)
