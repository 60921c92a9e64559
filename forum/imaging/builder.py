"""Builds a data set, or a file, from plain values by keyword. Text is written in UTF-8."""

import struct
from collections.abc import Mapping, Sequence
from typing import Any

from forum.imaging import encoder, part10, tags, vrs
from forum.imaging.dataset import Bulk, BytesSource, DataSet, Element

# Plain values by keyword or tag. Each is text, a number, bytes, a list of these or of items, or a finished element.
Values = Mapping[Any, Any]

_ITEM_TAG = struct.pack("<HH", 0xFFFE, 0xE000)


def _as_text(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _element(tag: int, value: Any, codec: str) -> Element:
    """Encode a plain value in the VR that the dictionary gives its tag. A tuple is already an element."""
    vr = vrs.implied(tag).replace(vrs.US_OR_SS, "US")
    if isinstance(value, tuple):
        return value
    if isinstance(value, bytes | Bulk):
        return (vr, value)
    if vr == "SQ":
        return (vr, [dataset(item, codec) for item in value])
    if isinstance(value, list):
        parts = value
    elif value == "":
        parts = []
    else:
        parts = [value]
    if vr == "AT":
        # The values are keywords. Each is written as its tag's group and number.
        return (vr, b"".join(struct.pack("<HH", *divmod(tags.named(keyword), 1 << 16)) for keyword in parts))
    if vr in vrs.NUMBERS:
        return (vr, struct.pack(f"<{len(parts)}{vrs.NUMBERS[vr]}", *parts))
    return (vr, "\\".join(map(_as_text, parts)).encode(codec, "replace"))


def dataset(values: Values, codec: str = "utf-8") -> DataSet:
    """Build a data set from plain values. A value of None is left out."""
    by_tag = {tags.named(name) if isinstance(name, str) else name: value for name, value in values.items()}
    return {tag: _element(tag, value, codec) for tag, value in by_tag.items() if value is not None}


def code(value: str, scheme: str, meaning: str) -> list[Values]:
    """Return the value for a code sequence that holds this one code."""
    return [{"CodeValue": value, "CodingSchemeDesignator": scheme, "CodeMeaning": meaning}]


def encapsulated(frames: Sequence[bytes]) -> Element:
    """Return a Pixel Data element that holds compressed frames, each in one fragment."""
    offset_table = b""
    padded_frames = [frame + b"\0" if len(frame) % 2 else frame for frame in frames]
    data = b"".join(_ITEM_TAG + struct.pack("<I", len(part)) + part for part in (offset_table, *padded_frames))
    return ("OB", Bulk(BytesSource(data), 0, len(data), encapsulated=True))


def file(values: Values, syntax: str) -> bytes:
    """Return the bytes of a whole DICOM file. The values must include `SOPClassUID` and `SOPInstanceUID`."""
    header = part10.header(values["SOPClassUID"], values["SOPInstanceUID"], syntax)
    return header + encoder.encode(dataset({**values, "SpecificCharacterSet": "ISO_IR 192"}), syntax)
