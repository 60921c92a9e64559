"""Builds a data set, or a file, from plain values by keyword. Text is written in UTF-8."""

import struct
from collections.abc import Mapping, Sequence
from typing import Any

from forum.imaging import encoder, part10, tags, vrs
from forum.imaging.dataset import Bulk, BytesSource, DataSet, Element

# By keyword or tag. A value is text, a number, bytes, a list of these or of items, or an element. None is left out.
Values = Mapping[Any, Any]


def _text(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _element(tag: int, value: Any, codec: str) -> Element:
    vr = vrs.implied(tag).replace(vrs.US_OR_SS, "US")
    if isinstance(value, tuple):
        return value
    if isinstance(value, bytes | Bulk):
        return (vr, value)
    if vr == "SQ":
        return (vr, [dataset(item, codec) for item in value])
    listed = value if isinstance(value, list) else [] if value == "" else [value]
    if vr == "AT":
        return (vr, b"".join(struct.pack("<HH", *divmod(tags.named(one), 1 << 16)) for one in listed))
    if vr in vrs.NUMBERS:
        return (vr, struct.pack(f"<{len(listed)}{vrs.NUMBERS[vr]}", *listed))
    return (vr, "\\".join(map(_text, listed)).encode(codec, "replace"))


def dataset(values: Values, codec: str = "utf-8") -> DataSet:
    by_tag = {tags.named(key) if isinstance(key, str) else key: value for key, value in values.items()}
    return {tag: _element(tag, value, codec) for tag, value in by_tag.items() if value is not None}


def code(value: str, scheme: str, meaning: str) -> list[Values]:
    return [{"CodeValue": value, "CodingSchemeDesignator": scheme, "CodeMeaning": meaning}]


def encapsulated(frames: Sequence[bytes]) -> Element:
    padded = [b"", *(frame + b"\0" * (len(frame) & 1) for frame in frames)]
    data = b"".join(struct.pack("<HHI", 0xFFFE, 0xE000, len(part)) + part for part in padded)
    return ("OB", Bulk(BytesSource(data), 0, len(data), encapsulated=True))


def file(values: Values, syntax: str) -> bytes:
    header = part10.header(values["SOPClassUID"], values["SOPInstanceUID"], syntax)
    return header + encoder.encode(dataset({**values, "SpecificCharacterSet": "ISO_IR 192"}), syntax)
