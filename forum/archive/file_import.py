"""Finds DICOM files and pictures in folders, ZIPs and DICOMDIRs, and stores them. One bad file stops no other."""

import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO

from forum.archive import disc_listing, import_advice, secondary_capture, zip_checks
from forum.archive.errors import NotAnInstance
from forum.archive.import_advice import BadFile
from forum.archive.ingest import Intake
from forum.archive.secondary_capture import Details
from forum.archive.signals import Outcome
from forum.db.keys import PrimaryKey
from forum.imaging import part10, pictures, uids
from forum.imaging.dataset import CHUNK_SIZE, FileSource
from forum.imaging.errors import Unreadable

MAX_ZIP_MEMBERS = 1_000_000
# A ZIP's members may grow to this size in all, or by this factor, whichever is more.
ZIP_ALLOWANCE = 256 << 20
MAX_ZIP_INFLATION = 100

_ZIP_SIGNATURES = (b"PK\3\4", b"PK\5\6")
# Enough of a file to tell a ZIP or a DICOMDIR.
_HEAD_SIZE = 1024
# The previews and the index page that we put on the discs that we export.
_OUR_EXTRAS = re.compile(r"(^|/)(PREVIEW/D\d+/I\d+\.(JPG|PDF)|index\.html?)$", re.IGNORECASE)
_ZIP_AGAIN = "Make or download the ZIP again."
_NOT_ON_DISC = "The DICOMDIR lists it, but it is not there. Copy the whole disc again, or ask for a new one."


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


def uploaded(path: Path) -> Iterator[Candidate]:
    """Yield an uploaded file, or its members if it is a ZIP. A DICOMDIR is not followed: it came without its disc."""
    return _from_file(path)


def store(candidate: Candidate, intake: Intake, details: Details | None = None) -> tuple[Outcome, PrimaryKey]:
    """Store one file, and return the outcome and the primary key of the patient who got it.

    A DICOM file goes to the patient whom it names. A picture or a PDF needs `details`. Raises `NotAnObject`,
    `Unreadable` or `Refused`, each with the reason and what to do, or `OutOfSpace` if the archive is at fault.
    """
    with _reading():
        file = candidate.open()
    try:
        with file, import_advice.added():
            return _store_open_file(file, candidate, intake, details)
    except NotAnInstance as error:
        raise NotAnObject(str(error)) from None


def _store_open_file(
    file: IO[bytes], candidate: Candidate, intake: Intake, details: Details | None
) -> tuple[Outcome, PrimaryKey]:
    head = _read(file, part10.HEAD_SIZE)
    if candidate.is_on_disc and (_OUR_EXTRAS.search(candidate.name) or _is_dicomdir(head)):
        raise Extra
    if candidate.is_on_disc and pictures.format_of(head):
        raise NotAnObject("It is on a DICOM disc, and could be any patient's. Import it by itself.")
    if pictures.format_of(head):
        if not details:
            raise NotAnObject("It is a picture or a PDF, which needs a patient. Import it into the patient's record.")
        data = head + _read(file, pictures.MAX_BYTES)
        return secondary_capture.store(data, candidate.name, details, intake), details.patient.pk
    header = _header_for(head, takes_pictures=bool(details))
    with intake.receive() as incoming:
        incoming.write(header + head)
        while chunk := _read(file, CHUNK_SIZE):
            incoming.write(chunk)
        receipt = intake.store(incoming)
        return receipt.outcome, receipt.patient_key


@contextmanager
def _reading() -> Iterator[None]:
    """Raise `BadFile` for an error in reading the file to import, so that it is not taken for a fault of the store."""
    try:
        yield
    except zip_checks.ERRORS as error:
        raise BadFile(f"It is damaged in its ZIP, or packed in an unknown way. {_ZIP_AGAIN}") from error
    except OSError as error:
        raise import_advice.for_unreadable_file(error) from error


def _read(file: IO[bytes], size: int) -> bytes:
    with _reading():
        return file.read(size)


def _header_for(head: bytes, takes_pictures: bool) -> bytes:
    """Return the preamble or meta information that a DICOM file lacks. Raise if it is not a file to store."""
    if _is_dicomdir(head):
        raise NotAnObject(
            "It is a DICOMDIR, which only lists other files. Pack the disc's whole folder into a ZIP, and import that."
        )
    if _is_zip(head):
        raise BadFile("It is a ZIP inside a ZIP. Unpack the outer one first.")
    try:
        return part10.missing_header(head)
    except Unreadable:
        raise NotAnObject(import_advice.for_unknown_format(head, takes_pictures)) from None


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
        if any(map(disc_listing.is_named_dicomdir, filenames)):
            discs.append(folder)
        is_on_disc = any(folder.is_relative_to(disc) for disc in discs)
        for filename in sorted(filenames):
            path = folder / filename
            for candidate in _from_file(path):
                yield replace(candidate, is_on_disc=candidate.is_on_disc or is_on_disc)
            if disc_listing.is_named_dicomdir(filename) and _is_dicomdir(_head(path)):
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
        yield _failing(str(path), NotAnObject("It is not a regular file. Copy what it holds into one."))
    elif _is_zip(_head(path)):
        yield from _from_zip(path)
    else:
        yield Candidate(str(path), lambda: path.open("rb"))


def _from_zip(path: Path) -> Iterator[Candidate]:
    """Yield a ZIP's members. One that is unsafe or impossible to unpack is a failing candidate."""
    with ExitStack() as stack:
        try:
            archive = stack.enter_context(zipfile.ZipFile(path))
        except (*zip_checks.ERRORS, OSError):
            yield _failing(str(path), BadFile(f"The ZIP is damaged or cut off. {_ZIP_AGAIN}"))
            return
        members = [member for member in archive.infolist() if not member.is_dir()]
        if zip_checks.is_office_document(members):
            yield _failing(str(path), NotAnObject(import_advice.OFFICE_DOCUMENT))
            return
        if len(members) > MAX_ZIP_MEMBERS:
            yield _failing(str(path), BadFile(f"The ZIP has more than {MAX_ZIP_MEMBERS:,} files. Unpack it first."))
            return
        # zipfile reads no more than a member's stated size, so the stated sizes can be trusted.
        budget = max(ZIP_ALLOWANCE, path.stat().st_size * MAX_ZIP_INFLATION)
        parts = (member.filename.rpartition("/") for member in members)
        disc_folders = tuple(folder + slash for folder, slash, name in parts if disc_listing.is_named_dicomdir(name))
        for member in members:
            name = f"{path}/{member.filename}"
            problem = zip_checks.problem_with(member, budget)
            if problem:
                yield _failing(name, BadFile(problem))
            else:
                budget -= member.file_size
                is_on_disc = member.filename.startswith(disc_folders)
                yield Candidate(name, partial(archive.open, member), is_on_disc)
        for missing in zip_checks.missing_files(archive, members):
            yield _failing(f"{path}/{missing}", BadFile(_NOT_ON_DISC))


def _from_dicomdir(path: Path, missing_only: bool = False) -> Iterator[Candidate]:
    """Yield the files that a DICOMDIR lists, and a failing candidate for each that is missing or out of reach.

    With `missing_only`, yield only the failing ones, because the caller walks the folder itself.
    """
    try:
        with path.open("rb") as file:
            file_ids = disc_listing.file_ids(FileSource(file.fileno()))
    except (OSError, Unreadable):
        if not missing_only:
            yield _failing(str(path), BadFile("The DICOMDIR is unusable, so import its folder."))
        return
    listings: dict[Path, dict[str, str]] = {}
    for parts in file_ids:
        name = f"{path.parent}/{'/'.join(parts)}"
        try:
            listed_file = disc_listing.find(path.parent, parts, listings)
        except OSError as error:
            yield _failing(name, error)
            continue
        if not listed_file:
            yield _failing(name, BadFile(_NOT_ON_DISC))
        elif not missing_only:
            yield from _from_file(listed_file)
