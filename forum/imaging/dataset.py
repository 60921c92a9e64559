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
_PER_FRAME = tags.named("PerFrameFunctionalGroupsSequence")
_SHARED = tags.named("SharedFunctionalGroupsSequence")


class Source(Protocol):
    """Bytes that can be read at any offset, wherever they are kept."""

    @property
    def size(self) -> int: ...

    def read(self, offset: int, length: int) -> bytes: ...


class BytesSource:
    """A `Source` that reads from bytes in memory."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.size = len(data)

    def read(self, offset: int, length: int) -> bytes:
        return self.data[offset : offset + length]


class FileSource:
    """A `Source` that reads from an open file. Whoever opened the file closes it."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self.size = os.fstat(descriptor).st_size

    def read(self, offset: int, length: int) -> bytes:
        return os.pread(self.descriptor, max(0, min(length, self.size - offset)), offset)


def read_chunks(source: Source, offset: int = 0, length: int | None = None) -> Iterator[bytes]:
    """Yield `length` bytes from `offset`, or all the rest, in chunks. Raise `Unreadable` if the source ends early."""
    end = source.size if length is None else offset + length
    for start in range(offset, end, CHUNK_SIZE):
        wanted = min(CHUNK_SIZE, end - start)
        chunk = source.read(start, wanted)
        if len(chunk) < wanted:
            raise Unreadable("The file became shorter while it was read.")
        yield chunk


@dataclass(frozen=True, slots=True)
class Bulk:
    """A large value that was left unread, and where to find it in its source.

    Compressed pixel data is `encapsulated`. It then spans the items, without the closing delimiter.
    """

    source: Source
    offset: int
    length: int
    encapsulated: bool = False
    big_endian: bool = False

    def chunks(self) -> Iterator[bytes]:
        return read_chunks(self.source, self.offset, self.length)


Value: TypeAlias = "bytes | Bulk | list[DataSet]"
# A VR and a value.
Element: TypeAlias = "tuple[str, Value]"
# Elements by their tags.
DataSet: TypeAlias = "dict[int, Element]"


def raw(dataset: DataSet, tag: int) -> bytes:
    """Return an element's bytes. They are empty if it is absent, is a sequence, or was left unread as a `Bulk`."""
    element = dataset.get(tag)
    return element[1] if element and isinstance(element[1], bytes) else b""


def ascii_text(dataset: DataSet, tag: int) -> str:
    """Return, without its padding, a value that no character set applies to, such as a UID or a code string."""
    return raw(dataset, tag).decode("latin-1").replace("\0", " ").strip()


def unsigned_short(dataset: DataSet, tag: int) -> int | None:
    """Return an element's first 16-bit number, or None if it has none."""
    value = raw(dataset, tag)
    return int.from_bytes(value[:2], "little") if len(value) >= 2 else None


def numbers(dataset: DataSet, tag: int) -> list[float]:
    """Return the numbers of an element, whether text or binary. The list is empty if any is not a finite number."""
    vr = dataset[tag][0] if tag in dataset else ""
    try:
        if vr in vrs.NUMBERS:
            result = [float(number) for number in vrs.unpacked(vr, raw(dataset, tag))]
        else:
            result = [float(text) for text in ascii_text(dataset, tag).replace(",", ".").split("\\")]
    except ValueError:
        return []
    return result if all(map(math.isfinite, result)) else []


def in_memory(dataset: DataSet, limit: int) -> DataSet:
    """Return a copy with its large values read, so that it outlives its file.

    Large values of more than `limit` bytes are left out, and so are compressed pixels.
    """
    result: DataSet = {}
    for tag, (vr, value) in dataset.items():
        if not isinstance(value, Bulk):
            result[tag] = (vr, [in_memory(item, limit) for item in value] if isinstance(value, list) else value)
        elif value.length <= limit and not value.encapsulated:
            data = b"".join(value.chunks())
            result[tag] = (vr, vrs.swapped(vr, data) if value.big_endian else data)
    return result


def functional_group(dataset: DataSet, index: int, tag: int) -> list[DataSet]:
    """Return the items of the sequence `tag` that apply to one frame: its own, else those that all frames share."""
    per_frame = items(dataset, _PER_FRAME)
    if 0 <= index < len(per_frame):
        own_items = items(per_frame[index], tag)
        if own_items:
            return own_items
    shared = items(dataset, _SHARED)
    return items(shared[0], tag) if shared else []


def items(dataset: DataSet, tag: int) -> list[DataSet]:
    """Return the items of a sequence, or an empty list if the element is absent or is not a sequence."""
    element = dataset.get(tag)
    return element[1] if element and isinstance(element[1], list) else []


def without_bulk(dataset: DataSet, left_out: dict[str, str], path: str = "") -> DataSet:
    """Return a copy without the large values, and note each of those in `left_out`.

    `left_out` gets the value's VR, under a path of tags and item indexes such as `54000100/0/54001010`.
    """
    result: DataSet = {}
    for tag, element in dataset.items():
        vr, value = element
        if isinstance(value, bytes):
            result[tag] = element
        elif isinstance(value, Bulk):
            left_out[f"{path}{tag:08X}"] = vr
        else:
            kept = [without_bulk(item, left_out, f"{path}{tag:08X}/{index}/") for index, item in enumerate(value)]
            result[tag] = (vr, kept)
    return result
