"""Answers a query's return keys from an instance's header."""

from collections.abc import Container

from forum.imaging import charsets, tags
from forum.imaging.charsets import Charset
from forum.imaging.dataset import DataSet, Element, ascii_text
from forum.imaging.parser import MAX_DEPTH, as_sequence


def select(keys: DataSet, header: DataSet, depth: int = 0) -> DataSet:
    """Every key, with the header's value or an empty one, in the header's character set."""
    answer: DataSet = {}
    for tag, (vr, wanted) in keys.items():
        if tags.is_private_creator(tag):
            answer[tag] = ("LO", wanted)
        elif found := header.get(place_in(header, tag, keys)):
            answer[tag] = _narrowed((vr, wanted), found, depth)
        else:
            answer[tag] = ("SQ", []) if vr == "SQ" else (vr, b"")
    if tags.SPECIFIC_CHARACTER_SET in header:
        answer[tags.SPECIFIC_CHARACTER_SET] = header[tags.SPECIFIC_CHARACTER_SET]
    return answer


def place_in(header: DataSet, tag: int, keys: DataSet) -> int:
    """Return the key's tag in the header. A private element goes by its creator, whose block number varies."""
    if not tags.is_private(tag):
        return tag
    group = tag & 0xFFFF0000
    if creator := ascii_text(keys, group | (tag & 0xFF00) >> 8):
        for block in range(0x10, 0x100):
            if group | block in header and ascii_text(header, group | block) == creator:
                return group | block << 8 | tag & 0xFF
    return -1


def _narrowed(key: Element, found: Element, depth: int) -> Element:
    (key_vr, wanted), (vr, value) = key, found
    templates = as_sequence(wanted)
    sequence = as_sequence(value) if vr == "SQ" or (vr == "UN" and templates is not None) else None
    if sequence is None:
        # The asker may know the VR of a private value that was stored without one.
        return (key_vr if vr == "UN" and key_vr != "SQ" else vr, value)
    template = {tag: key for tag, key in (templates or [{}])[0].items() if not tags.is_group_length(tag)}
    if not template or depth >= MAX_DEPTH:
        return ("SQ", sequence)
    return ("SQ", [select(template, item, depth + 1) for item in sequence])


def has_value(key: Element) -> bool:
    """Whether a key asks for matching, and not only for a value back."""
    vr, value = key
    if (templates := as_sequence(value)) is not None:
        return any(
            has_value(inner)
            for item in templates
            for tag, inner in item.items()
            if is_key(tag) and (vr == "SQ" or inner[0] != "UN")
        )
    return isinstance(value, bytes) and bool(value.strip(b" *\0"))


def valued_but(keys: DataSet, known: Container[int]) -> list[int]:
    return [tag for tag, key in keys.items() if tag not in known and is_key(tag) and has_value(key)]


def is_key(tag: int) -> bool:
    return not (tags.is_group_length(tag) or tags.is_private_creator(tag) or tag == tags.SPECIFIC_CHARACTER_SET)


def describe_keys(keys: DataSet, inherited: Charset | None = None) -> list[str]:
    """The keys that have values, for people: `PatientID=AB*`."""
    charset = charsets.of(keys, inherited)
    shown = []
    for tag, (vr, value) in sorted(keys.items()):
        if not is_key(tag) or not has_value((vr, value)):
            continue
        if isinstance(value, list):
            shown += [f"{tags.describe(tag)}.{key}" for item in value for key in describe_keys(item, charset)]
        else:
            shown.append(f"{tags.describe(tag)}={charsets.text(keys, tag, charset)[:200]}")
    return shown
