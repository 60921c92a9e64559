"""Checks a ZIP before its files are imported: what must not be unpacked, and what its DICOMDIR lists in vain."""

import zipfile
import zlib
from collections.abc import Iterator

from forum.archive import disc_listing
from forum.imaging.dataset import BytesSource
from forum.imaging.errors import Unreadable

ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeDecodeError)

_ENCRYPTED_FLAG = 1
_OFFICE_MEMBERS = ("[Content_Types].xml", "META-INF/manifest.xml")
# The DICOMDIRs of a ZIP are read into memory, up to this size in all.
_MAX_DICOMDIR_BYTES = 64 << 20


def is_office_document(members: list[zipfile.ZipInfo]) -> bool:
    """Return whether the ZIP is a letter, a spreadsheet or the like. Its logos do not belong in a record."""
    return any(member.filename in _OFFICE_MEMBERS for member in members)


def missing_files(archive: zipfile.ZipFile, members: list[zipfile.ZipInfo]) -> Iterator[str]:
    """Yield the name of each file that a DICOMDIR in the ZIP lists, and that the ZIP lacks."""
    present = {disc_listing.dicom_name(member.filename) for member in members}
    budget = _MAX_DICOMDIR_BYTES
    for member in members:
        folder, slash, name = member.filename.rpartition("/")
        if not disc_listing.is_named_dicomdir(name) or problem_with(member, budget):
            continue
        budget -= member.file_size
        try:
            file_ids = disc_listing.file_ids(BytesSource(archive.read(member)))
        except (*ERRORS, OSError, Unreadable):
            continue  # The files are imported without it.
        names = (folder + slash + "/".join(part.strip() for part in parts) for parts in file_ids)
        yield from (name for name in names if disc_listing.dicom_name(name) not in present)


def problem_with(member: zipfile.ZipInfo, budget: int) -> str | None:
    """Return why a ZIP's member must not be unpacked, or None. `budget` is the bytes that may still be unpacked."""
    if member.flag_bits & _ENCRYPTED_FLAG:
        return "It needs a password. Unpack the ZIP first."
    # Python inflates the other methods without a bound on memory.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        return "It is packed by a method other than deflate. Unpack the ZIP first."
    if member.file_size > budget:
        return "The ZIP unpacks to very many times its size, like a ZIP bomb. If you trust it, unpack it first."
    return None
