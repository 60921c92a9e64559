"""Answers a query's return keys from an instance's header.

A key here is a query key: an attribute that a search matches on, or asks to get back.
"""

from collections.abc import Container

from forum.imaging import charsets, tags
from forum.imaging.charsets import Charset
from forum.imaging.dataset import DataSet, Element, ascii_text
from forum.imaging.parser import MAX_DEPTH, as_sequence

_MAX_SHOWN = 200


def select(keys: DataSet, header: DataSet, depth: int = 0) -> DataSet:
    """Return the answer to a query: each query key with the header's value, or empty if the header has none.

    The answer is in the header's character set.
    """
    answer: DataSet = {}
    for tag, (vr, wanted) in keys.items():
        if tags.is_private_creator(tag):
            answer[tag] = ("LO", wanted)
            continue
        stored = header.get(place_in(header, tag, keys))
        if stored:
            answer[tag] = _answer_for((vr, wanted), stored, depth)
        elif vr == "SQ":
            answer[tag] = ("SQ", [])
        else:
            answer[tag] = (vr, b"")
    if tags.SPECIFIC_CHARACTER_SET in header:
        answer[tags.SPECIFIC_CHARACTER_SET] = header[tags.SPECIFIC_CHARACTER_SET]
    return answer


def place_in(header: DataSet, tag: int, keys: DataSet) -> int:
    """Return the tag under which the header holds a query key.

    A private element is found by its creator, whose block number varies from one data set to another. The result is -1
    if the query names no creator, or the header lacks it.
    """
    if not tags.is_private(tag):
        return tag
    # The creator of the private element (gggg,bbee) is named in (gggg,00bb), where bb is the block.
    group = tag & 0xFFFF0000
    asked_block = (tag & 0xFF00) >> 8
    creator = ascii_text(keys, group | asked_block)
    if creator:
        for block in range(0x10, 0x100):
            if (group | block) in header and ascii_text(header, group | block) == creator:
                return group | (block << 8) | (tag & 0xFF)
    return -1


def _answer_for(query_key: Element, stored: Element, depth: int) -> Element:
    """Return the stored element. If the query key's item names attributes, each stored item is cut down to those."""
    asked_vr, asked_value = query_key
    vr, value = stored
    asked_items = as_sequence(asked_value)
    may_be_sequence = vr == "SQ" or (vr == "UN" and asked_items is not None)
    stored_items = as_sequence(value) if may_be_sequence else None
    if stored_items is None:
        # The asker may know the VR of a private value that was stored without one.
        if vr == "UN" and asked_vr != "SQ":
            return (asked_vr, value)
        return (vr, value)
    asked_item = asked_items[0] if asked_items else {}
    nested_keys = {tag: element for tag, element in asked_item.items() if not tags.is_group_length(tag)}
    if not nested_keys or depth >= MAX_DEPTH:
        return ("SQ", stored_items)
    return ("SQ", [select(nested_keys, item, depth + 1) for item in stored_items])


def has_value(key: Element) -> bool:
    """Return whether a query key has a value to match on, and does not only ask for the attribute back."""
    vr, value = key
    asked_items = as_sequence(value)
    if asked_items is None:
        return isinstance(value, bytes) and bool(value.strip(b" *\0"))
    for item in asked_items:
        for tag, nested_key in item.items():
            if is_key(tag) and (vr == "SQ" or nested_key[0] != "UN") and has_value(nested_key):
                return True
    return False


def valued_but(keys: DataSet, known: Container[int]) -> list[int]:
    """Return the tags of the query keys that have a value to match on, except for those in `known`."""
    return [tag for tag, element in keys.items() if tag not in known and is_key(tag) and has_value(element)]


def is_key(tag: int) -> bool:
    """Return whether the tag can be a query key, unlike those that only say how the query is encoded."""
    return not (tags.is_group_length(tag) or tags.is_private_creator(tag) or tag == tags.SPECIFIC_CHARACTER_SET)


def describe_keys(keys: DataSet, inherited: Charset | None = None) -> list[str]:
    """Return the query keys that have values, as text for people: `PatientID=AB*`."""
    charset = charsets.of(keys, inherited)
    shown = []
    for tag, (vr, value) in sorted(keys.items()):
        if not is_key(tag) or not has_value((vr, value)):
            continue
        if isinstance(value, list):
            shown += [f"{tags.describe(tag)}.{nested}" for item in value for nested in describe_keys(item, charset)]
        else:
            shown.append(f"{tags.describe(tag)}={charsets.text(keys, tag, charset)[:_MAX_SHOWN]}")
    return shown
