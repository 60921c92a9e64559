"""Puts new text into a data set, and changes its character set when it must."""

import re
from collections.abc import Mapping

from forum.imaging import charsets, tags, vrs
from forum.imaging.charsets import Charset
from forum.imaging.dataset import Bulk, DataSet, Value
from forum.imaging.parser import MAX_DEPTH, as_sequence

MAX_RECODED_VALUE = 16 << 20
# Control characters that no DICOM text holds (PS3.5 6.1.3).
_BINARY = re.compile(rb"[\x00-\x08\x0b\x0e-\x1a\x1c-\x1f]")


class _UnknownText(Exception):
    """A value may be text that needs converting, but we cannot be sure, or cannot hold it."""


def with_values(dataset: DataSet, values: Mapping[int, str], wanted: str | None = None) -> DataSet:
    """A copy with `values` set, in the `wanted` character set, else in its own or, if need be, UTF-8.

    If a value of unknown VR may be text, converting it could destroy binary data and leaving it could garble
    text. Then the character set stays, and characters that it lacks become question marks.
    """
    charset = charsets.of(dataset)
    if wanted is None and not all(charset.holds(value) for value in values.values()):
        wanted = charsets.UTF8
    result = dict(dataset)
    if wanted is not None:
        try:
            result = _recoded(dataset, charset, charsets.named(wanted))
        except _UnknownText:
            pass
        else:
            charset = charsets.named(wanted)
            result[tags.SPECIFIC_CHARACTER_SET] = ("CS", wanted.encode())
    for tag, value in values.items():
        result[tag] = (vrs.implied(tag), charset.encode(value))
    return result


def _recoded(dataset: DataSet, inherited: Charset, target: Charset) -> DataSet:
    charset = charsets.of(dataset, inherited)
    result: DataSet = {}
    for tag, (vr, value) in dataset.items():
        if tag == tags.SPECIFIC_CHARACTER_SET:
            continue
        if isinstance(value, list):
            value = [_recoded(item, charset, target) for item in value]
        elif vr in vrs.TEXT and not _is_plain(value):
            value = target.encode(charset.decode(_whole(value), vr).rstrip(" \0"))
        elif vr == "UN" and charset.terms != target.terms and _may_hold_foreign_text(value):
            raise _UnknownText
        result[tag] = (vr, value)
    return result


def _whole(value: bytes | Bulk) -> bytes:
    if isinstance(value, bytes):
        return value
    if value.length > MAX_RECODED_VALUE:
        raise _UnknownText
    return b"".join(value.chunks())


def _is_plain(value: bytes | Bulk) -> bool:
    """Whether the value reads the same in every character set."""
    chunks = [value] if isinstance(value, bytes) else value.chunks()
    return all(chunk.isascii() and b"\x1b" not in chunk for chunk in chunks)


def _may_hold_foreign_text(value: Value, depth: int = 0) -> bool:
    if depth > MAX_DEPTH:
        return True
    if (sequence := as_sequence(value)) is not None:
        return any(
            _may_hold_foreign_text(inner, depth + 1)
            for item in sequence
            for vr, inner in item.values()
            if vr in vrs.TEXT or vr in ("UN", "SQ")
        )
    assert not isinstance(value, list)
    start = value if isinstance(value, bytes) else next(value.chunks(), b"")
    return not _BINARY.search(start.rstrip(b"\0")) and not _is_plain(value)
