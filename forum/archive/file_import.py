"""Finds DICOM files and pictures in folders, ZIPs and DICOMDIRs, and stores them. One bad file stops no other."""

import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO

from forum.archive import secondary_capture
from forum.archive.errors import NotAnInstance, Refused
from forum.archive.ingest import Intake
from forum.archive.secondary_capture import Details
from forum.archive.signals import Outcome
from forum.archive.storage import files
from forum.imaging import part10, pictures, tags, uids
from forum.imaging.dataset import CHUNK_SIZE, FileSource, ascii_text, items
from forum.imaging.errors import Undecodable, Unreadable

MAX_ZIP_MEMBERS = 1_000_000
# A ZIP's members may grow to this size in all, or by this factor, whichever is more.
ZIP_ALLOWANCE = 256 << 20
MAX_ZIP_INFLATION = 100

_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeDecodeError)
_OUR_EXTRAS = re.compile(r"(^|/)(PREVIEW/D\d+/I\d+\.(JPG|PDF)|index\.html?)$", re.IGNORECASE)
_RECORDS = tags.named("DirectoryRecordSequence")
_FILE_ID = tags.named("ReferencedFileID")


class NotAnObject(Exception):
    """A file that nobody meant to import."""


class Extra(NotAnObject):
    """A disc's directory, or a preview of ours, which is not worth a word."""


@dataclass(frozen=True, slots=True)
class Candidate:
    name: str
    open: Callable[[], IO[bytes]]
    # Beside or below a DICOMDIR. A picture there is a preview, and may be of any patient on the disc.
    is_on_disc: bool = False


def _failing(name: str, problem: Exception) -> Candidate:
    def fail() -> IO[bytes]:
        raise problem

    return Candidate(name, fail)


def candidates(path: Path) -> Iterator[Candidate]:
    """A ZIP stays open until the candidate after its last member is asked for."""
    if path.is_dir():
        problems: list[OSError] = []
        discs: list[Path] = []
        for folder, subfolders, filenames in os.walk(path, onerror=problems.append):
            subfolders.sort()
            discs += [Path(folder)] * any(map(_is_named_dicomdir, filenames))
            is_on_disc = any(map(Path(folder).is_relative_to, discs))
            for filename in sorted(filenames):
                yield from (
                    replace(one, is_on_disc=one.is_on_disc or is_on_disc) for one in _from_file(Path(folder, filename))
                )
                if _is_named_dicomdir(filename) and _is_dicomdir(_head(Path(folder, filename))):
                    yield from _from_dicomdir(Path(folder, filename), missing_only=True)
        yield from (_failing(str(problem.filename), problem) for problem in problems)
    elif _is_dicomdir(_head(path)):
        yield from _from_dicomdir(path)
    else:
        yield from _from_file(path)


def store(candidate: Candidate, intake: Intake, details: Details | None = None) -> tuple[Outcome, int]:
    """With the key of the patient who got it. Raises `NotAnObject`, `Unreadable` or `Refused`, each with the reason.

    Pictures need `details`. A DICOM file goes to the patient whom it names.
    """
    try:
        with candidate.open() as file:
            head = file.read(part10.HEAD_SIZE)
            if candidate.is_on_disc and (_OUR_EXTRAS.search(candidate.name) or _is_dicomdir(head)):
                raise Extra
            if candidate.is_on_disc and pictures.format_of(head):
                raise NotAnObject("It is on a DICOM disc, and could be any patient's. Import it by itself.")
            if pictures.format_of(head):
                if not details:
                    raise NotAnObject("It is a picture or a PDF, which needs a patient.")
                data = head + file.read(pictures.MAX_BYTES)
                return secondary_capture.store(data, candidate.name, details, intake), details.patient.pk
            header = _header_for(head, takes_pictures=bool(details))
            with intake.receive() as incoming:
                incoming.write(header + head)
                while chunk := file.read(CHUNK_SIZE):
                    incoming.write(chunk)
                receipt = intake.store(incoming)
                return receipt.outcome, receipt.patient_key
    except NotAnInstance as error:
        raise NotAnObject(str(error)) from None
    except Undecodable as error:
        raise Unreadable(str(error)) from None
    except _ZIP_ERRORS as error:
        raise Unreadable("It is damaged in its ZIP, or packed in an unknown way.") from error
    except OSError as error:
        raise Unreadable(f"It cannot be read: {error.strerror or error}.") from error


def _is_named_dicomdir(name: str) -> bool:
    return name.upper().startswith("DICOMDIR")


def _header_for(head: bytes, takes_pictures: bool) -> bytes:
    if _is_dicomdir(head):
        raise NotAnObject("It is a DICOMDIR, which only lists other files.")
    if _is_zip(head):
        raise Refused("It is a ZIP inside a ZIP. Unpack the outer one first.")
    try:
        return part10.missing_header(head)
    except Unreadable as error:
        raise NotAnObject(f"It is not a DICOM, {pictures.FORMATS} file." if takes_pictures else str(error)) from None


def _head(path: Path) -> bytes:
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as file:
            return file.read(1024)
    except OSError:
        return b""


def _is_zip(head: bytes) -> bool:
    return head[:4] in (b"PK\3\4", b"PK\5\6") and head[128:132] != b"DICM"


def _is_dicomdir(head: bytes) -> bool:
    try:
        return part10.read_meta(head).sop_class_uid == uids.DICOMDIR_CLASS
    except Unreadable:
        return False


def _from_file(path: Path) -> Iterator[Candidate]:
    if path.exists() and not path.is_file():
        yield _failing(str(path), NotAnObject("It is not a regular file."))
    elif _is_zip(_head(path)):
        yield from _from_zip(path)
    else:
        yield Candidate(str(path), lambda: path.open("rb"))


def _from_zip(path: Path) -> Iterator[Candidate]:
    with ExitStack() as stack:
        try:
            archive = stack.enter_context(zipfile.ZipFile(path))
        except (*_ZIP_ERRORS, OSError):
            yield _failing(str(path), Unreadable("The ZIP is damaged or cut off."))
            return
        members = [member for member in archive.infolist() if not member.is_dir()]
        if len(members) > MAX_ZIP_MEMBERS:
            yield _failing(str(path), Unreadable(f"The ZIP has more than {MAX_ZIP_MEMBERS:,} files."))
            return
        # zipfile reads no more than a member's stated size, so the stated sizes can be trusted.
        budget = max(ZIP_ALLOWANCE, path.stat().st_size * MAX_ZIP_INFLATION)
        parts = (member.filename.rpartition("/") for member in members)
        discs = tuple(folder + slash for folder, slash, name in parts if _is_named_dicomdir(name))
        for member in members:
            name = f"{path}/{member.filename}"
            if problem := _problem_with(member, budget):
                yield _failing(name, Unreadable(problem))
            else:
                budget -= member.file_size
                yield Candidate(name, partial(archive.open, member), member.filename.startswith(discs))


def _problem_with(member: zipfile.ZipInfo, budget: int) -> str | None:
    if member.flag_bits & 1:
        return "It needs a password. Unpack the ZIP first."
    # Python inflates the other methods without a bound on memory.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        return "It is packed by a method other than deflate. Unpack the ZIP first."
    if member.file_size > budget:
        return f"The ZIP unpacks to over {MAX_ZIP_INFLATION} times its size, like a ZIP bomb."
    return None


def _from_dicomdir(path: Path, missing_only: bool = False) -> Iterator[Candidate]:
    try:
        with (
            path.open("rb") as file,
            part10.read(FileSource(file.fileno()), files.scratch_folder()) as directory,
        ):
            records = items(directory.dataset, _RECORDS)
    except (OSError, Unreadable) as error:
        if not missing_only:
            yield _failing(str(path), Unreadable(f"The DICOMDIR is unusable, so import its folder. {error}"))
        return
    listings: dict[Path, dict[str, str]] = {}
    for record in records:
        if file_id := ascii_text(record, _FILE_ID):
            parts = file_id.replace("/", "\\").split("\\")
            if found := _on_disc(path.parent, parts, listings):
                yield from () if missing_only else _from_file(found)
            else:
                problem = Unreadable("The DICOMDIR lists it, but it is not there.")
                yield _failing(f"{path.parent}/{'/'.join(parts)}", problem)


def _on_disc(folder: Path, parts: list[str], listings: dict[Path, dict[str, str]]) -> Path | None:
    """Goes by each folder's listing: a mounted disc may show names in lower case, and `..` is in none."""
    for part in parts:
        if folder not in listings:
            names = sorted(entry.name for entry in folder.iterdir()) if folder.is_dir() else []
            loose = {name.upper().removesuffix(";1").rstrip("."): name for name in names}
            listings[folder] = loose | {name: name for name in names}
        if not (name := listings[folder].get(part.strip()) or listings[folder].get(part.strip().upper())):
            return None
        folder /= name
    return folder
