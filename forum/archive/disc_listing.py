"""Reads which files a DICOMDIR lists, and finds them on the disc."""

from pathlib import Path

from forum.archive.storage import files
from forum.imaging import part10, tags
from forum.imaging.dataset import Source, ascii_text, items

_RECORDS = tags.named("DirectoryRecordSequence")
_FILE_ID = tags.named("ReferencedFileID")


def is_named_dicomdir(name: str) -> bool:
    return name.upper().startswith("DICOMDIR")


def file_ids(dicomdir: Source) -> list[list[str]]:
    """Return the path of each listed file, as its parts. Raise `Unreadable` if the DICOMDIR is damaged."""
    with part10.read(dicomdir, files.scratch_folder()) as directory:
        listed = [ascii_text(record, _FILE_ID) for record in items(directory.dataset, _RECORDS)]
    return [file_id.replace("/", "\\").split("\\") for file_id in listed if file_id]


def dicom_name(name: str) -> str:
    """Return a file's name as a DICOMDIR would give it."""
    # ISO 9660 adds a dot and the version `;1` to a name.
    return name.upper().removesuffix(";1").rstrip(".")


def find(folder: Path, parts: list[str], listings: dict[Path, dict[str, str]]) -> Path | None:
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
    by_dicom_name = {dicom_name(name): name for name in names}
    return by_dicom_name | {name: name for name in names}
