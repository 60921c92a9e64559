"""Finds, hashes and puts back the large values that a stored header leaves out.

A value is named by a path such as `00731010` or `54000100/0/54001010`, as `dataset.without_bulk` writes it.
"""

from collections.abc import Iterable, Iterator

from forum.imaging import hashes, tags
from forum.imaging.dataset import Bulk, BytesSource, DataSet, Element, items
from forum.imaging.parser import LARGEST_READ_VALUE, as_sequence

_DIGEST_LENGTH = 32
_BINARY_VRS = frozenset({"OB", "OD", "OF", "OL", "OV", "OW", "UN"})
# A shorter value of an unknown VR may be text, which another archive may convert.
_SMALLEST_PIECE = 256


def listed(text: str) -> dict[str, str]:
    """Parse a list such as `7FE00010:OB 00731010:UN` into a dictionary from each path to its VR, or to its hash."""
    return dict(entry.split(":") for entry in text.split())


def tag_of(path: str) -> int:
    """Return the tag of the value itself, which is the last step of its path."""
    return int(path[-8:], 16)


def has_more_than_content(paths: Iterable[str]) -> bool:
    """Return whether any of the paths names something other than the pixels or the document."""
    return any("/" in path or tag_of(path) not in tags.CONTENT for path in paths)


def pieces(header: DataSet) -> list[str]:
    """Return the paths of a header's binary values if together they are large, as when a scan is stored by slices."""
    sizes = dict(_sizes_of_pieces(header, ""))
    return list(sizes) if sum(sizes.values()) > LARGEST_READ_VALUE else []


def _sizes_of_pieces(dataset: DataSet, path: str) -> Iterator[tuple[str, int]]:
    """Yield the path and the size of each binary value, at any depth, that is too long to be taken for text."""
    for tag, (vr, value) in dataset.items():
        if isinstance(value, list):
            for number, item in enumerate(value):
                yield from _sizes_of_pieces(item, f"{path}{tag:08X}/{number}/")
        elif isinstance(value, bytes) and vr in _BINARY_VRS and len(value) >= _SMALLEST_PIECE:
            yield f"{path}{tag:08X}", len(value)


def find(dataset: DataSet, paths: Iterable[str]) -> dict[str, Element]:
    """Return the element at each path that exists, also inside private sequences that have lost their VR."""
    # Such a sequence has to be parsed, so each is kept for the next path that leads into it.
    sequences: dict[str, list[DataSet]] = {}

    def element_at(path: str) -> "Element | None":
        if "/" not in path:
            return dataset.get(tag_of(path))
        parent, number, _ = path.rsplit("/", 2)
        if parent not in sequences:
            element = element_at(parent)
            sequence = as_sequence(element[1]) if element else None
            sequences[parent] = sequence or []
        if int(number) >= len(sequences[parent]):
            return None
        return sequences[parent][int(number)].get(tag_of(path))

    elements = {path: element_at(path) for path in paths}
    return {path: element for path, element in elements.items() if element}


def digests(dataset: DataSet, paths: Iterable[str]) -> str:
    """Return a hash of each value, in the form that `listed` reads.

    The pixels or the document get none, because the content hash covers them.
    """
    content_path = f"{hashes.content_tag(dataset) or 0:08X}"
    other_paths = [path for path in paths if path != content_path]
    elements = find(dataset, other_paths) if other_paths else {}
    return " ".join(f"{path}:{_digest(path, element)}" for path, element in elements.items())


def difference(dataset: DataSet, paths: Iterable[str], known_digests: str) -> str:
    """Return a sentence that names the first large value that is missing or has another hash, or an empty string."""
    expected = listed(known_digests)
    wanted = list(dict.fromkeys([*paths, *expected]))
    elements = find(dataset, wanted)
    for path in wanted:
        if path not in elements:
            return f"It lacks {tags.describe(tag_of(path))}."
        if path in expected and _digest(path, elements[path]) != expected[path]:
            return f"Its {tags.describe(tag_of(path))} is cut short or altered."
    return ""


def put_back(header: DataSet, vrs_by_path: dict[str, str], source: DataSet) -> None:
    """Add to a stored header, in place, the large values that `source` has at the paths in `vrs_by_path`."""
    for path, (their_vr, value) in find(source, vrs_by_path).items():
        *steps, _ = path.split("/")
        item = header
        for tag, number in zip(steps[::2], steps[1::2], strict=True):
            item = items(item, int(tag, 16))[int(number)]
        needs_their_vr = isinstance(value, list) or (isinstance(value, Bulk) and value.big_endian)
        item[tag_of(path)] = (their_vr if needs_their_vr else vrs_by_path[path], value)


def _digest(path: str, element: Element) -> str:
    """Hash a value alike whether or not another archive has kept its VR."""
    vr, value = element
    if isinstance(value, bytes):
        value = Bulk(BytesSource(value), 0, len(value))
    if isinstance(value, Bulk) and not value.big_endian and not value.encapsulated:
        vr = "UN"
    return hashes.fingerprint({tag_of(path): (vr, value)})[:_DIGEST_LENGTH]
