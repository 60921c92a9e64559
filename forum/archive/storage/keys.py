"""The name under which a store keeps a file."""

from typing import TypeAlias

# A path below the data folder, or an object's key in a bucket, such as `objects/2026/01/05/…`.
StorageKey: TypeAlias = str
