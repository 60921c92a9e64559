"""A light data set: raw values by tag, with large values left in their file.

pydicom's `Dataset` converts and validates values, which costs more than storing a small object does, and
rejects some values that instruments write. Here a value stays the bytes that came, in little-endian order.
"""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from forum.imaging import tags, vrs
from forum.imaging.errors import Unreadable

# A multiple of every value width, so that each chunk can be byte-swapped alone.
CHUNK_SIZE = 1 << 20
_PER_FRAME, _SHARED = tags.named("PerFrameFunctionalGroupsSequence"), tags.named("SharedFunctionalGroupsSequence")


class Source(Protocol):
    @property
    def size(self) -> int: ...

    def read(self, offset: int, length: int) -> bytes: ...


class BytesSource:
    def __init__(self, data: bytes) -> None:
        self.data = data
        self.size = len(data)

    def read(self, offset: int, length: int) -> bytes:
        return self.data[offset : offset + length]


class FileSource:
    """An open file. Its owner closes it."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self.size = os.fstat(descriptor).st_size

    def read(self, offset: int, length: int) -> bytes:
        return os.pread(self.descriptor, max(0, min(length, self.size - offset)), offset)


def read_chunks(source: Source, offset: int = 0, length: int | None = None) -> Iterator[bytes]:
    end = source.size if length is None else offset + length
    for start in range(offset, end, CHUNK_SIZE):
        wanted = min(CHUNK_SIZE, end - start)
        chunk = source.read(start, wanted)
        if len(chunk) < wanted:
            raise Unreadable("The file became shorter while it was read.")
        yield chunk


@dataclass(frozen=True, slots=True)
class Bulk:
    """A value that was not read. If encapsulated, it spans the items, without the closing delimiter."""

    source: Source
    offset: int
    length: int
    encapsulated: bool = False
    big_endian: bool = False

    def chunks(self) -> Iterator[bytes]:
        return read_chunks(self.source, self.offset, self.length)


Value: TypeAlias = "bytes | Bulk | list[DataSet]"
Element: TypeAlias = "tuple[str, Value]"
DataSet: TypeAlias = "dict[int, Element]"


def raw(dataset: DataSet, tag: int) -> bytes:
    element = dataset.get(tag)
    return element[1] if element and isinstance(element[1], bytes) else b""


def ascii_text(dataset: DataSet, tag: int) -> str:
    """A value that no character set applies to, such as a UID or a code string."""
    return raw(dataset, tag).decode("latin-1").replace("\0", " ").strip()


def unsigned_short(dataset: DataSet, tag: int) -> int | None:
    value = raw(dataset, tag)
    return int.from_bytes(value[:2], "little") if len(value) >= 2 else None


def numbers(dataset: DataSet, tag: int) -> list[float]:
    """The values of a numeric element, in text or binary. Empty if one of them is no finite number."""
    vr, value = dataset[tag][0] if tag in dataset else "", raw(dataset, tag)
    try:
        found = vrs.unpacked(vr, value) if vr in vrs.NUMBERS else ascii_text(dataset, tag).replace(",", ".").split("\\")
        result = [float(one) for one in found]
    except ValueError:
        return []
    return result if all(map(math.isfinite, result)) else []


def in_memory(dataset: DataSet, limit: int) -> DataSet:
    """With its large values read, so that it outlives its file. Those over `limit` are left out."""
    result: DataSet = {}
    for tag, (vr, value) in dataset.items():
        if not isinstance(value, Bulk):
            result[tag] = (vr, [in_memory(item, limit) for item in value] if isinstance(value, list) else value)
        elif value.length <= limit and not value.encapsulated:
            data = b"".join(value.chunks())
            result[tag] = (vr, vrs.swapped(vr, data) if value.big_endian else data)
    return result


def functional_group(dataset: DataSet, index: int, tag: int) -> list[DataSet]:
    """The items that hold for one frame: its own, else those that all frames share."""
    groups = items(dataset, _PER_FRAME)[index : index + 1] + items(dataset, _SHARED)[:1]
    return next((found for group in groups if (found := items(group, tag))), [])


def items(dataset: DataSet, tag: int) -> list[DataSet]:
    element = dataset.get(tag)
    return element[1] if element and isinstance(element[1], list) else []


def without_bulk(dataset: DataSet, left_out: dict[str, str], path: str = "") -> DataSet:
    """`left_out` gets the VR of each large value, under a path such as `54000100/0/54001010`."""
    result: DataSet = {}
    for tag, element in dataset.items():
        vr, value = element
        if isinstance(value, bytes):
            result[tag] = element
        elif isinstance(value, Bulk):
            left_out[f"{path}{tag:08X}"] = vr
        else:
            result[tag] = (vr, [without_bulk(item, left_out, f"{path}{tag:08X}/{n}/") for n, item in enumerate(value)])
    return result
