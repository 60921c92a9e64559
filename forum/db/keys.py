"""A name for one of the things that this project calls a key, so that a signature says which it means.

The others are `forum.archive.storage.keys.StorageKey`, and the keys of a DICOM query.
"""

from typing import TypeAlias

# The `pk` of a row.
PrimaryKey: TypeAlias = int
