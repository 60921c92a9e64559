"""A data set as rows that people can read."""

from collections.abc import Iterator
from typing import NamedTuple

from pydicom.datadict import dictionary_description, dictionary_has_tag

from forum.imaging import charsets, names, tags, uids, values, vrs
from forum.imaging.charsets import Charset
from forum.imaging.dataset import DataSet

MAX_SHOWN = 400


class Row(NamedTuple):
    """One line of the listing: an element, or the heading of a sequence's item."""

    depth: int
    tag: str
    name: str
    vr: str
    value: str


def _display_value(vr: str, value: bytes, charset: Charset) -> str:
    """Format a value for people. Binary data shows only its size."""
    if vr in vrs.NUMBERS:
        return ", ".join(f"{number:.7g}" for number in vrs.unpacked(vr, value[:MAX_SHOWN]))
    if vr not in vrs.SPACE_PADDED and vr != "UI":
        text = value.rstrip(b"\0 ").decode("latin-1")
        is_readable = vr == "UN" and text.isascii() and text.isprintable()
        return text if is_readable else f"{len(value):,} bytes"
    text = charset.decode(value, vr).strip("\0 ")
    if vr == "UI" and uids.name(text) != text:
        return f"{uids.name(text)} ({text})"
    if vr == "PN":
        return names.display(text)
    if vr == "DA":
        return values.display_date(text)
    return text


def _display_name(tag: int) -> str:
    if dictionary_has_tag(tag):
        return dictionary_description(tag)
    return "Private" if tags.is_private(tag) else ""


def rows(dataset: DataSet, inherited: Charset | None = None, depth: int = 0) -> Iterator[Row]:
    """Yield a row for each element, in the order of tags. A sequence is followed by the rows of its items."""
    charset = charsets.of(dataset, inherited)
    for tag, (vr, value) in sorted(dataset.items()):
        shown = _display_value(vr, value, charset)[:MAX_SHOWN] if isinstance(value, bytes) else ""
        yield Row(depth, f"({tag >> 16:04X},{tag & 0xFFFF:04X})", _display_name(tag), vr, shown)
        if isinstance(value, list):
            for number, item in enumerate(value, 1):
                yield Row(depth + 1, "", f"Item {number}", "", "")
                yield from rows(item, charset, depth + 1)
