"""Words for a file that could not be imported: what happened, and what to do. None names a path on the server."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager

from django.conf import settings
from django.db import Error

from forum.archive import errors
from forum.archive.errors import OutOfSpace, Refused
from forum.archive.storage import files
from forum.imaging import pictures
from forum.imaging.errors import Undecodable, Unreadable

logger = logging.getLogger(__name__)

OFFICE_DOCUMENT = "It is an office document. Save it as a PDF, and import that into the patient's record."
_EXPORT_AGAIN = "Export it again from the device or program that made it."
_ASK_THE_MAKER = "Export it again from the device. If that does not help, show this message to the device's maker."
_CONVERT = "Save it as JPEG or PNG, and import that into the patient's record."
_UNPACK = "Unpack it, and import the files in it."

# Formats that people try to import, by the place and the bytes of their signatures. The first that fits counts.
_OTHER_FORMATS = [
    (4, (b"ftypheic", b"ftypheix", b"ftyphevc", b"ftypmif1", b"ftypmsf1"), f"It is a HEIC photo. {_CONVERT}"),
    (4, (b"ftypavif", b"ftypavis"), f"It is an AVIF picture. {_CONVERT}"),
    (8, (b"WEBP",), f"It is a WebP picture. {_CONVERT}"),
    (4, (b"jP  ",), f"It is a JPEG 2000 picture. {_CONVERT}"),
    (4, (b"ftyp",), "It is a video. Export it from the device as DICOM, or import single frames as pictures."),
    (0, (b"7z\xbc\xaf", b"Rar!", b"\x1f\x8b"), f"It is packed, but not as a ZIP. {_UNPACK}"),
    (257, (b"ustar",), f"It is packed, but not as a ZIP. {_UNPACK}"),
    (0, (b"\xd0\xcf\x11\xe0", b"{\\rtf"), OFFICE_DOCUMENT),
    (0, (b"CMDb", b"E2EMultipleVolume", b"FOCT"), "It is in a device's own format. Export it from there as DICOM."),
]

# The first class that fits counts.
_FOR_REFUSALS: list[tuple[type[Refused], str]] = [
    (errors.Duplicate, "What is stored was kept. Find it in the patient's record, and correct it there if need be."),
    (errors.NotAnInstance, "Export the exam's images or reports instead."),
    (errors.WrongState, "Find the patient again, and import it there."),
    (Refused, _ASK_THE_MAKER),
]


class BadFile(Unreadable):
    """The file cannot be imported, and the message already says what to do."""


def for_unknown_format(head: bytes, takes_pictures: bool) -> str:
    """Return what to say of a file that begins with these bytes, and is neither DICOM nor a picture that we take."""
    if not head:
        return f"It is empty. {_EXPORT_AGAIN}"
    for offset, signatures, words in _OTHER_FORMATS:
        if head.startswith(signatures, offset):
            return words
    if takes_pictures:
        return f"It is not a DICOM, {pictures.FORMATS} file. Save or print it as a PDF or a picture, and import that."
    return "It is not a DICOM file. If it holds an exam, export that from the device as DICOM."


def for_unreadable_file(error: OSError) -> BadFile:
    """Return the error for a file or folder that the system did not let us read."""
    if isinstance(error, PermissionError):
        advice = "Let the user who runs the import read it, and try again."
    else:
        advice = "Check the disc or the share, and try again."
    return BadFile(f"It cannot be read: {_reason(error)}. {advice}")


@contextmanager
def storage_faults() -> Iterator[None]:
    """Raise `OutOfSpace` for any fault of the archive's own storage or database, since no file is to blame for it."""
    try:
        with files.full_disk_refused():
            yield
    except OutOfSpace as error:
        raise OutOfSpace(str(error).replace(str(settings.DATA_DIR), "the data folder")) from error
    except OSError as error:
        logger.error("An import could not write to the store: %s.", _reason(error))
        raise OutOfSpace(f"The archive cannot write to its storage: {_reason(error)}.") from error
    except Error as error:
        logger.exception("An import could not use the database.")
        raise OutOfSpace("The archive cannot write to its database.") from error


@contextmanager
def added() -> Iterator[None]:
    """Add what to do to the message of any error with which the archive turns a file down."""
    try:
        with storage_faults():
            yield
    except (BadFile, OutOfSpace):
        raise
    except Refused as error:
        advice = next(words for kind, words in _FOR_REFUSALS if isinstance(error, kind))
        raise type(error)(f"{error} {advice}") from error
    except Unreadable as error:
        raise BadFile(f"{error} The file may be damaged or incomplete. {_EXPORT_AGAIN}") from error
    except Undecodable as error:
        raise BadFile(f"{error} {_for_picture(str(error))}") from error


def _for_picture(problem: str) -> str:
    """Return what to do about a picture or a PDF. Its error comes from a helper process, with only a message."""
    if "password" in problem:
        return "Open it, print it to a new PDF without one, and import that."
    if any(words in problem for words in ("too many", "more than", "larger than")):
        return "Save it smaller, or in several parts, and import those."
    return _EXPORT_AGAIN


def _reason(error: OSError) -> str:
    """Return the system's words for an error. The error's own text may name a path."""
    return os.strerror(error.errno) if error.errno else "No reason is known"
