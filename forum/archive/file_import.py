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
from forum.db.keys import PrimaryKey
from forum.imaging import part10, pictures, tags, uids
from forum.imaging.dataset import CHUNK_SIZE, FileSource, ascii_text, items
from forum.imaging.errors import Undecodable, Unreadable

MAX_ZIP_MEMBERS = 1_000_000
# A ZIP's members may grow to this size in all, or by this factor, whichever is more.
ZIP_ALLOWANCE = 256 << 20
MAX_ZIP_INFLATION = 100

_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeDecodeError)
_ZIP_SIGNATURES = (b"PK\3\4", b"PK\5\6")
_ZIP_ENCRYPTED_FLAG = 1
# Enough of a file to tell a ZIP or a DICOMDIR.
_HEAD_SIZE = 1024
# The previews and the index page that we put on the discs that we export.
_OUR_EXTRAS = re.compile(r"(^|/)(PREVIEW/D\d+/I\d+\.(JPG|PDF)|index\.html?)$", re.IGNORECASE)
_RECORDS = tags.named("DirectoryRecordSequence")
_FILE_ID = tags.named("ReferencedFileID")


class NotAnObject(Exception):
    """The file is not something to import, so skipping it is no failure."""


class Extra(NotAnObject):
    """The file is a disc's DICOMDIR, or a preview or index page of ours. It is skipped without a message."""


@dataclass(frozen=True, slots=True)
class Candidate:
    """A file to try to import, on disk or in a ZIP: its name for messages, and a function that opens it."""

    name: str
    open: Callable[[], IO[bytes]]
    # Beside or below a DICOMDIR. A picture there is a preview, and may be of any patient on the disc.
    is_on_disc: bool = False


def _failing(name: str, problem: Exception) -> Candidate:
    """Return a candidate that raises `problem` when it is opened, so that it is reported like any bad file."""

    def fail() -> IO[bytes]:
        raise problem

    return Candidate(name, fail)


def candidates(path: Path) -> Iterator[Candidate]:
    """Yield each file to import from a file, a folder, a ZIP or a DICOMDIR.

    A ZIP stays open until the candidate after its last member is asked for.
    """
    if path.is_dir():
        yield from _from_folder(path)
    elif _is_dicomdir(_head(path)):
        yield from _from_dicomdir(path)
    else:
        yield from _from_file(path)


def store(candidate: Candidate, intake: Intake, details: Details | None = None) -> tuple[Outcome, PrimaryKey]:
    """Store one file, and return the outcome and the primary key of the patient who got it.

    A DICOM file goes to the patient whom it names. A picture or a PDF needs `details`. Raises `NotAnObject`,
    `Unreadable` or `Refused`, each with the reason.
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
    """Return the preamble or meta information that a DICOM file lacks. Raise if it is not a file to store."""
    if _is_dicomdir(head):
        raise NotAnObject("It is a DICOMDIR, which only lists other files.")
    if _is_zip(head):
        raise Refused("It is a ZIP inside a ZIP. Unpack the outer one first.")
    try:
        return part10.missing_header(head)
    except Unreadable as error:
        reason = f"It is not a DICOM, {pictures.FORMATS} file." if takes_pictures else str(error)
        raise NotAnObject(reason) from None


def _head(path: Path) -> bytes:
    """Return the first bytes of a file, or none if it is not a regular file or cannot be read."""
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as file:
            return file.read(_HEAD_SIZE)
    except OSError:
        return b""


def _is_zip(head: bytes) -> bool:
    # A DICOM file's preamble may hold anything, even a ZIP's signature.
    return head.startswith(_ZIP_SIGNATURES) and head[128:132] != b"DICM"


def _is_dicomdir(head: bytes) -> bool:
    try:
        return part10.read_meta(head).sop_class_uid == uids.DICOMDIR_CLASS
    except Unreadable:
        return False


def _from_folder(top: Path) -> Iterator[Candidate]:
    """Yield the files in a folder and its subfolders, by name. What is missing or unreadable is a failing candidate."""
    problems: list[OSError] = []
    discs: list[Path] = []
    for folder_name, subfolders, filenames in os.walk(top, onerror=problems.append):
        subfolders.sort()
        folder = Path(folder_name)
        if any(map(_is_named_dicomdir, filenames)):
            discs.append(folder)
        is_on_disc = any(folder.is_relative_to(disc) for disc in discs)
        for filename in sorted(filenames):
            path = folder / filename
            for candidate in _from_file(path):
                yield replace(candidate, is_on_disc=candidate.is_on_disc or is_on_disc)
            if _is_named_dicomdir(filename) and _is_dicomdir(_head(path)):
                yield from _from_dicomdir(path, missing_only=True)
    for problem in problems:
        yield _failing(str(problem.filename), problem)


def _from_file(path: Path) -> Iterator[Candidate]:
    """Yield the file itself, or its members if it is a ZIP."""
    try:
        is_special = path.exists() and not path.is_file()
    except OSError as error:
        yield _failing(str(path), error)
        return
    if is_special:
        yield _failing(str(path), NotAnObject("It is not a regular file."))
    elif _is_zip(_head(path)):
        yield from _from_zip(path)
    else:
        yield Candidate(str(path), lambda: path.open("rb"))


def _from_zip(path: Path) -> Iterator[Candidate]:
    """Yield a ZIP's members. One that is unsafe or impossible to unpack is a failing candidate."""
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
        disc_folders = tuple(folder + slash for folder, slash, name in parts if _is_named_dicomdir(name))
        for member in members:
            name = f"{path}/{member.filename}"
            problem = _problem_with(member, budget)
            if problem:
                yield _failing(name, Unreadable(problem))
            else:
                budget -= member.file_size
                is_on_disc = member.filename.startswith(disc_folders)
                yield Candidate(name, partial(archive.open, member), is_on_disc)


def _problem_with(member: zipfile.ZipInfo, budget: int) -> str | None:
    """Return why a ZIP's member must not be unpacked, or None. `budget` is the bytes that may still be unpacked."""
    if member.flag_bits & _ZIP_ENCRYPTED_FLAG:
        return "It needs a password. Unpack the ZIP first."
    # Python inflates the other methods without a bound on memory.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        return "It is packed by a method other than deflate. Unpack the ZIP first."
    if member.file_size > budget:
        return f"The ZIP unpacks to over {MAX_ZIP_INFLATION} times its size, like a ZIP bomb."
    return None


def _from_dicomdir(path: Path, missing_only: bool = False) -> Iterator[Candidate]:
    """Yield the files that a DICOMDIR lists, and a failing candidate for each that is missing or out of reach.

    With `missing_only`, yield only the failing ones, because the caller walks the folder itself.
    """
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
        file_id = ascii_text(record, _FILE_ID)
        if not file_id:
            continue
        parts = file_id.replace("/", "\\").split("\\")
        name = f"{path.parent}/{'/'.join(parts)}"
        try:
            listed_file = _find_on_disc(path.parent, parts, listings)
        except OSError as error:
            yield _failing(name, error)
            continue
        if not listed_file:
            yield _failing(name, Unreadable("The DICOMDIR lists it, but it is not there."))
        elif not missing_only:
            yield from _from_file(listed_file)


def _find_on_disc(folder: Path, parts: list[str], listings: dict[Path, dict[str, str]]) -> Path | None:
    """Return the path that a DICOMDIR's file ID names below a folder, or None. `listings` caches the folders' names.

    Each part is looked up in its folder's listing: a mounted disc may show names in lower case, and `..` is in no
    listing, so it cannot lead off the disc.
    """
    for part in parts:
        if folder not in listings:
            listings[folder] = _listing_of(folder)
        listing = listings[folder]
        name = listing.get(part.strip()) or listing.get(part.strip().upper())
        if not name:
            return None
        folder /= name
    return folder


def _listing_of(folder: Path) -> dict[str, str]:
    """Return the names in a folder, each under itself and under the upper-case form that a DICOMDIR would use."""
    if not folder.is_dir():
        return {}
    names = sorted(entry.name for entry in folder.iterdir())
    # ISO 9660 adds a dot and the version `;1` to a name.
    by_dicom_name = {name.upper().removesuffix(";1").rstrip("."): name for name in names}
    return by_dicom_name | {name: name for name in names}
