"""Keeps the parts of a request on disk until all of them have arrived."""

import tempfile
from contextlib import ExitStack
from functools import cached_property
from typing import IO

from forum.archive.errors import OutOfSpace
from forum.archive.models import StorageSettings
from forum.archive.storage import files
from forum.imaging.dataset import Bulk, FileSource
from forum.web.responses import Chunks

_BYTES_BETWEEN_CHECKS = 4 << 20


class Spool:
    """A temporary file without a name, which is made when it is first needed and goes when `stack` closes."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._check_due_at = 0

    @cached_property
    def _file(self) -> IO[bytes]:
        return self._stack.enter_context(tempfile.TemporaryFile(dir=files.scratch_folder(), buffering=0))

    @cached_property
    def _reserve_mb(self) -> int:
        return StorageSettings.load().min_free_mb

    def add(self, chunks: Chunks) -> Bulk:
        """Append the chunks to the file, and return a `Bulk` that reads them. Raise `OutOfSpace` on a full disk."""
        with files.full_disk_refused():
            start = self._file.tell()
            for chunk in chunks:
                self._check_space()
                rest = memoryview(chunk)
                while rest:
                    rest = rest[self._file.write(rest) :]
        return Bulk(FileSource(self._file.fileno()), start, self._file.tell() - start)

    def _check_space(self) -> None:
        """Raise `OutOfSpace` if less than the reserve is free. The disk is only asked every few megabytes."""
        if self._file.tell() < self._check_due_at:
            return
        if files.free_space() < self._reserve_mb << 20:
            raise OutOfSpace(f"The archive has less than {self._reserve_mb:,} MB free.")
        self._check_due_at = self._file.tell() + _BYTES_BETWEEN_CHECKS
