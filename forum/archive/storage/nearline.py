"""Opens an instance's file, and first has it fetched back if another archive keeps it for us."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

from django.db.models import QuerySet

from forum.archive.errors import FileLost
from forum.archive.models import Instance
from forum.archive.storage import files
from forum.db import pool
from forum.imaging.dataset import Source

_OF_FILE = (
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

# Each returns once the file is back, or raises `Unavailable`.
fetchers: list[Callable[[Instance], None]] = []
# Each has a copy sent and compared without keeping it, or raises `Unavailable`.
checkers: list[Callable[[Instance], None]] = []


def unfetchable() -> QuerySet[Instance]:
    """Return the instances without a file here that the other archive failed to give back when last asked."""
    return Instance.objects.filter(path="", recall__missing_reason__isnull=False).select_related("recall")


@contextmanager
def opened(instance: Instance, checked: bool = True) -> Iterator[Source]:
    """`instance` is brought up to date with the file that is opened."""
    open_file: Callable[[Instance], AbstractContextManager[Source]] = (
        files.open_intact if checked else files.open_unchecked
    )
    with ExitStack() as stack:
        try:
            source = stack.enter_context(open_file(instance))
        except FileLost:
            # It may also have left, or come back, since the row was read.
            _refresh(instance)
            for fetch in fetchers:
                if not instance.path:
                    fetch(instance)
                    _refresh(instance)
            source = stack.enter_context(open_file(instance))
        yield source


def _refresh(instance: Instance) -> None:
    with pool.reading():
        vars(instance).update(Instance.objects.filter(pk=instance.pk).values(*_OF_FILE).first() or {})
