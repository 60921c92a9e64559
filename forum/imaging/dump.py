"""A data set as rows that people can read."""

from collections.abc import Iterator
from typing import NamedTuple

from pydicom.datadict import dictionary_description, dictionary_has_tag

from forum.imaging import charsets, names, tags, uids, values, vrs
from forum.imaging.charsets import Charset
from forum.imaging.dataset import DataSet

MAX_SHOWN = 400


class Row(NamedTuple):
    depth: int
    tag: str
    name: str
    vr: str
    value: str


def _shown(vr: str, value: bytes, charset: Charset) -> str:
    if vr in vrs.NUMBERS:
        return ", ".join(f"{number:.7g}" for number in vrs.unpacked(vr, value[:MAX_SHOWN]))
    if vr not in vrs.SPACE_PADDED and vr != "UI":
        text = value.rstrip(b"\0 ").decode("latin-1")
        return text if vr == "UN" and text.isascii() and text.isprintable() else f"{len(value):,} bytes"
    text = charset.decode(value, vr).strip("\0 ")
    if vr == "UI" and uids.name(text) != text:
        return f"{uids.name(text)} ({text})"
    return names.display(text) if vr == "PN" else values.display_date(text) if vr == "DA" else text


def rows(dataset: DataSet, inherited: Charset | None = None, depth: int = 0) -> Iterator[Row]:
    charset = charsets.of(dataset, inherited)
    for tag, (vr, value) in sorted(dataset.items()):
        name = dictionary_description(tag) if dictionary_has_tag(tag) else "Private" * tags.is_private(tag)
        shown = _shown(vr, value, charset)[:MAX_SHOWN] if isinstance(value, bytes) else ""
        yield Row(depth, f"({tag >> 16:04X},{tag & 0xFFFF:04X})", name, vr, shown)
        for number, item in enumerate(value if isinstance(value, list) else (), 1):
            yield Row(depth + 1, "", f"Item {number}", "", "")
            yield from rows(item, charset, depth + 1)
