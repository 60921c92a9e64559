"""The items of association requests and answers (PS3.8 9.3.2 and 9.3.3, PS3.7 annex D).

Reading is tolerant, because a clinic cannot patch its instruments: an unknown item is skipped (PS3.8 9.3.1), and
a value is taken whatever its length and padding. pynetdicom's decoder raises on both.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum

from dimse_gateway.transport import AbortReason, Violation

ACCEPTED = 0

_HEADER = struct.Struct(">BxH")
# A context's ID, its result and two reserved bytes come before its sub-items.
_CONTEXT_FIELDS = 4


class Item(IntEnum):
    """The type byte of an item or a sub-item."""

    APPLICATION_CONTEXT = 0x10
    PROPOSED_CONTEXT = 0x20
    ANSWERED_CONTEXT = 0x21
    ABSTRACT_SYNTAX = 0x30
    TRANSFER_SYNTAX = 0x40
    USER_INFORMATION = 0x50
    MAXIMUM_LENGTH = 0x51
    IMPLEMENTATION_CLASS = 0x52
    OPERATIONS_WINDOW = 0x53
    ROLE_SELECTION = 0x54
    IMPLEMENTATION_VERSION = 0x55
    EXTENDED_NEGOTIATION = 0x56


@dataclass(frozen=True, slots=True)
class ContextItem:
    """One presentation context, as it was proposed or answered."""

    id: int
    # An answer has a result and one transfer syntax. A request has an abstract syntax and its offers.
    result: int
    abstract_syntax: str
    syntaxes: list[str]


@dataclass(frozen=True, slots=True)
class Roles:
    """The roles that the requestor asks to take for one SOP class."""

    is_scu: bool
    is_scp: bool


@dataclass(slots=True)
class Items:
    """What the items of one association request or answer say."""

    contexts: dict[int, ContextItem] = field(default_factory=dict)
    # Zero means that the peer has no limit.
    max_length: int = 0
    implementation_class: str = ""
    implementation_version: str = ""
    # How many requests the peer asks to send ahead, if it asks.
    window: int | None = None
    # Role selections and the flags of extended negotiation, each by SOP class.
    roles: dict[str, Roles] = field(default_factory=dict)
    extended: dict[str, bytes] = field(default_factory=dict)


def read(data: bytes) -> Items:
    """Read what follows the fixed part of an A-ASSOCIATE-RQ or -AC."""
    items = Items()
    for kind, body in _split(data):
        if kind in (Item.PROPOSED_CONTEXT, Item.ANSWERED_CONTEXT) and len(body) >= _CONTEXT_FIELDS:
            items.contexts.setdefault(body[0], _read_context(body))
        elif kind == Item.USER_INFORMATION:
            for sub_kind, value in _split(body):
                _read_user_item(items, sub_kind, value)
    return items


def read_request(data: bytes) -> Items:
    """Read the items of an A-ASSOCIATE-RQ. Raise `Violation` if they propose no presentation context."""
    items = read(data)
    if not items.contexts:
        raise Violation("The association request has no readable presentation context.", AbortReason.INVALID_PARAMETER)
    return items


def encode(kind: Item, body: bytes) -> bytes:
    """Encode an item as its type, its length and its body."""
    return _HEADER.pack(kind, len(body)) + body


def encode_for_class(kind: Item, sop_class: str, body: bytes) -> bytes:
    """Encode a sub-item that begins with the SOP class that it is about."""
    return encode(kind, struct.pack(">H", len(sop_class)) + sop_class.encode("latin-1") + body)


def _split(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield each item's type and body. If a length passes the end of the data, the body is what is left."""
    position = 0
    while position + _HEADER.size <= len(data):
        kind, length = _HEADER.unpack_from(data, position)
        position += _HEADER.size
        yield kind, data[position : position + length]
        position += length


def text(value: bytes) -> str:
    """Read a UID or a name. Instruments pad with spaces or NUL, and leave what was in memory after the NUL."""
    return value.lstrip(b" \0").partition(b"\0")[0].decode("latin-1").strip()


def _read_context(body: bytes) -> ContextItem:
    """Read the body of a presentation context item."""
    sub_items = list(_split(body[_CONTEXT_FIELDS:]))
    abstract_syntax = next((text(value) for kind, value in sub_items if kind == Item.ABSTRACT_SYNTAX), "")
    syntaxes = [text(value) for kind, value in sub_items if kind == Item.TRANSFER_SYNTAX]
    return ContextItem(
        id=body[0], result=body[2], abstract_syntax=abstract_syntax, syntaxes=[syntax for syntax in syntaxes if syntax]
    )


def _read_user_item(items: Items, kind: int, value: bytes) -> None:
    """Add what one sub-item of the user information says to `items`."""
    if kind == Item.MAXIMUM_LENGTH:
        items.max_length = int.from_bytes(value[:4], "big")
    elif kind == Item.IMPLEMENTATION_CLASS:
        items.implementation_class = text(value)
    elif kind == Item.IMPLEMENTATION_VERSION:
        items.implementation_version = text(value)
    elif kind == Item.OPERATIONS_WINDOW:
        items.window = int.from_bytes(value[:2], "big")
    elif kind in (Item.ROLE_SELECTION, Item.EXTENDED_NEGOTIATION):
        uid_end = 2 + int.from_bytes(value[:2], "big")
        sop_class = text(value[2:uid_end])
        flags = value[uid_end:]
        if kind == Item.EXTENDED_NEGOTIATION:
            items.extended[sop_class] = flags
        elif any(flags[:2]):  # An item that asks for neither role says nothing.
            # Slices, because a short item may lack the second flag.
            items.roles[sop_class] = Roles(is_scu=any(flags[:1]), is_scp=any(flags[1:2]))
