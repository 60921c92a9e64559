"""UIDs: making them, checking them, and telling storage classes from the rest."""

import hashlib
import re
import uuid
from functools import lru_cache

from pydicom.uid import UID_dictionary  # type: ignore[attr-defined]

from forum import __version__

UUID_ROOT = "2.25"
IMPLEMENTATION_CLASS_UID = "2.25.118402591743302967480115629731054668213"
IMPLEMENTATION_VERSION_NAME = f"FORUMARC_{__version__}"
DICOMDIR_CLASS = "1.2.840.10008.1.3.10"

_MAX_LENGTH = 64
# Wider than PS3.5 9.1, because instruments write leading zeros, letters and too many digits.
_USABLE = re.compile(r"[0-9A-Za-z][0-9A-Za-z._-]{0,127}")
_STANDARD_ROOT = "1.2.840.10008."
_STORAGE_ROOT = "1.2.840.10008.5.1.4.1.1."


def is_usable(uid: str) -> bool:
    """Return whether we accept the text as a UID, which we do for more than the standard allows."""
    return _USABLE.fullmatch(uid) is not None


def generate(root: str = UUID_ROOT) -> str:
    """Return a new, random UID under `root`."""
    return f"{root}.{uuid.uuid4().int}"[:_MAX_LENGTH]


def derive(root: str, *parts: object) -> str:
    """Return a UID under `root` that is the same whenever the parts are."""
    digest = hashlib.sha256(repr(parts).encode()).digest()
    return f"{root}.{uuid.UUID(bytes=digest[:16], version=5).int}"[:_MAX_LENGTH]


def name(uid: str) -> str:
    """Return the standard's name for a UID, or the UID itself if it has none."""
    return UID_dictionary[uid][0] if uid in UID_dictionary else uid


@lru_cache(maxsize=256)
def is_storage_class(uid: str) -> bool:
    """Return whether objects of this SOP class can be stored.

    That holds for standard and retired storage classes, those newer than our dictionary, and every private class.
    """
    if uid in UID_dictionary:
        title, kind = UID_dictionary[uid][:2]
        is_class = kind == "SOP Class" and uid != DICOMDIR_CLASS and "Storage Commitment" not in title
        return is_class and ("Storage" in title or uid.startswith(_STORAGE_ROOT))
    return is_usable(uid) and (uid.startswith(_STORAGE_ROOT) or not uid.startswith(_STANDARD_ROOT))
