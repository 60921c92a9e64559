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
    """The first disc keeps the name that was asked for."""
    return path if disc == 1 else path.with_stem(f"{path.stem}-{disc}")


def to_folder(entries: Iterable[Entry], folder: Path) -> list[Path]:
    made = {}
    for entry in entries:
        made[entry.disc] = numbered(folder, entry.disc)
        (path := made[entry.disc] / entry.path).parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            shutil.copyfileobj(entry.file, file, CHUNK_SIZE)
    return list(made.values())


class _Pipe(io.RawIOBase):
    def __init__(self) -> None:
        self._parts: list[bytes] = []

    def write(self, data: Any) -> int:
        self._parts.append(bytes(data))
        return len(data)

    def take(self) -> bytes:
        parts, self._parts = self._parts, []
        return b"".join(parts)


def zipped(entries: Iterable[Entry]) -> Generator[bytes, None, None]:
    """Not packed: pixels gain little, and would make it slow."""
    pipe, now = _Pipe(), time.localtime()[:6]
    with zipfile.ZipFile(pipe, "w") as archive:
        for entry in entries:
            member = zipfile.ZipInfo(entry.path, now)
            member.file_size = entry.size
            with archive.open(member, "w") as file:
                while chunk := entry.file.read(CHUNK_SIZE):
                    file.write(chunk)
                    yield pipe.take()
    yield pipe.take()


class _Part(io.RawIOBase):
    """A stretch of the one file in which a disc's files wait. It has no name, so a crash leaves nothing behind."""

    def __init__(self, file: IO[bytes], start: int) -> None:
        self._file, self._start = file, start

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset + self._start * (whence == io.SEEK_SET), whence) - self._start

    def read(self, size: int = -1) -> bytes:
        return self._file.read(size)


def images(entries: Iterable[Entry], has_udf: bool) -> Iterator[tuple[int, Any]]:
    """ISO 9660 with Joliet. Each comes with its number, and must be written before the next is asked for."""
    for disc, listed in groupby(entries, lambda entry: entry.disc):
        image: Any = pycdlib.PyCdlib()
        folders = {"."}
        image.new(joliet=3, udf="2.60" if has_udf else None, vol_ident=f"DISC{disc}")

        def names(path: str, plain: str) -> dict[str, str]:
            return {"iso_path": f"/{plain}", "joliet_path": f"/{path}"} | ({"udf_path": f"/{path}"} if has_udf else {})

        with tempfile.TemporaryFile(dir=files.scratch_folder()) as waiting:
            for entry in listed:
                if entry.size > MAX_ISO_FILE:
                    raise Refused("A disc image cannot hold a file of over 4 GB. Export a ZIP or a folder.")
                path = PurePosixPath(entry.path)
                for folder in map(str, reversed(path.parents)):
                    if folder not in folders:
                        folders.add(folder)
                        image.add_directory(**names(folder, folder))
                plain = f"{path.with_suffix('')}.{path.suffix[1:4]};1".upper()
                image.add_fp(_Part(waiting, waiting.seek(0, io.SEEK_END)), entry.size, **names(entry.path, plain))
                shutil.copyfileobj(entry.file, waiting, CHUNK_SIZE)
            yield disc, image


def to_images(entries: Iterable[Entry], has_udf: bool, path: Path) -> list[Path]:
    """An image gets its name only once it is whole, so that a burner never takes half of one."""
    made = []
    for disc, image in images(entries, has_udf):
        made.append(numbered(path, disc))
        draft = made[-1].with_name(f".{made[-1].name}.part")
        try:
            with draft.open("wb") as file:
                image.write_fp(file, CHUNK_SIZE)
            draft.replace(made[-1])
        finally:
            draft.unlink(missing_ok=True)
    return made
