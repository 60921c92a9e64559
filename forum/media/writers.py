"""Puts an export's files in a folder, a streamed ZIP or disc images."""

import io
import shutil
import tempfile
import time
import zipfile
from collections.abc import Generator, Iterable, Iterator
from itertools import groupby
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pycdlib

from forum.archive.errors import Refused
from forum.archive.storage import files
from forum.imaging.dataset import CHUNK_SIZE
from forum.media.filesets import Entry

MAX_ISO_FILE = (1 << 32) - 4096


def numbered(path: Path, disc: int) -> Path:
    """Return the path for a disc: `path` itself for the first, and with `-2`, `-3` and so on for the others."""
    return path if disc == 1 else path.with_stem(f"{path.stem}-{disc}")


def to_folder(entries: Iterable[Entry], folder: Path) -> list[Path]:
    """Write the files into one folder for each disc, and return those folders. No file is overwritten."""
    disc_folders = {}
    for entry in entries:
        disc_folders[entry.disc] = numbered(folder, entry.disc)
        path = disc_folders[entry.disc] / entry.path
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            shutil.copyfileobj(entry.file, file, CHUNK_SIZE)
    return list(disc_folders.values())


class _Pipe(io.RawIOBase):
    """A file that holds what is written to it until that is taken, so that a ZIP can be streamed."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []

    def write(self, data: Any) -> int:
        self._parts.append(bytes(data))
        return len(data)

    def take(self) -> bytes:
        """Return and forget what has been written since the last call."""
        data = b"".join(self._parts)
        self._parts = []
        return data


def zipped(entries: Iterable[Entry]) -> Generator[bytes, None, None]:
    """Yield a ZIP of the files, in chunks. It is not compressed: pixels gain little, and would make it slow."""
    pipe = _Pipe()
    now = time.localtime()[:6]  # From the year to the second.
    with zipfile.ZipFile(pipe, "w") as archive:
        for entry in entries:
            member = zipfile.ZipInfo(entry.path, now)
            member.file_size = entry.size
            with archive.open(member, "w") as file:
                while chunk := entry.file.read(CHUNK_SIZE):
                    file.write(chunk)
                    yield pipe.take()
    yield pipe.take()


class _SpooledFile(io.RawIOBase):
    """One of a disc's files, read from `start` in the spool file where all of them wait for the image to be written."""

    def __init__(self, spool: IO[bytes], start: int) -> None:
        self._spool = spool
        self._start = start

    def seek(self, offset: int, whence: int = 0) -> int:
        if whence == io.SEEK_SET:
            offset += self._start
        return self._spool.seek(offset, whence) - self._start

    def read(self, size: int = -1) -> bytes:
        return self._spool.read(size)


def images(entries: Iterable[Entry], has_udf: bool) -> Iterator[tuple[int, Any]]:
    """Yield each disc's number and its pycdlib image, in ISO 9660 with Joliet and, if asked for, UDF.

    Each image must be written before the next is asked for. Raise `Refused` if a file is too large for one.
    """
    for disc, disc_entries in groupby(entries, lambda entry: entry.disc):
        image: Any = pycdlib.PyCdlib()
        folders = {"."}
        image.new(joliet=3, udf="2.60" if has_udf else None, vol_ident=f"DISC{disc}")
        # The spool file has no name, so a crash leaves nothing behind.
        with tempfile.TemporaryFile(dir=files.scratch_folder()) as spool:
            for entry in disc_entries:
                if entry.size > MAX_ISO_FILE:
                    raise Refused("A disc image cannot hold a file of over 4 GB. Export a ZIP or a folder.")
                path = PurePosixPath(entry.path)
                for folder in map(str, reversed(path.parents)):
                    if folder not in folders:
                        folders.add(folder)
                        image.add_directory(**_paths_in_image(folder, folder, has_udf))
                spooled = _SpooledFile(spool, spool.seek(0, io.SEEK_END))
                image.add_fp(spooled, entry.size, **_paths_in_image(entry.path, _iso_file_path(path), has_udf))
                shutil.copyfileobj(entry.file, spool, CHUNK_SIZE)
            yield disc, image


def _iso_file_path(path: PurePosixPath) -> str:
    """Return a file's path as plain ISO 9660 needs it: `index.html` becomes `INDEX.HTM;1`."""
    return f"{path.with_suffix('')}.{path.suffix[1:4]};1".upper()


def _paths_in_image(path: str, iso_path: str, has_udf: bool) -> dict[str, str]:
    """Return the arguments that give pycdlib a path in each of the image's file systems."""
    paths = {"iso_path": f"/{iso_path}", "joliet_path": f"/{path}"}
    if has_udf:
        paths["udf_path"] = f"/{path}"
    return paths


def to_images(entries: Iterable[Entry], has_udf: bool, path: Path) -> list[Path]:
    """Write an ISO file for each disc, and return their paths.

    An image gets its name only once it is whole, so that a burner never takes half of one.
    """
    image_paths = []
    for disc, image in images(entries, has_udf):
        image_path = numbered(path, disc)
        draft = image_path.with_name(f".{image_path.name}.part")
        try:
            with draft.open("wb") as file:
                image.write_fp(file, CHUNK_SIZE)
            draft.replace(image_path)
        finally:
            draft.unlink(missing_ok=True)
        image_paths.append(image_path)
    return image_paths
