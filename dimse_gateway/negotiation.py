"""What we agree to in an A-ASSOCIATE-RQ: contexts, roles and options (PS3.7 annex D, PS3.8 9.3.2)."""

import struct
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from pynetdicom import pdu_primitives as primitives

from dimse_gateway import association_items, association_log, sop_classes
from dimse_gateway.association_items import ACCEPTED, ContextItem, Item, Items, Roles, encode, encode_for_class
from dimse_gateway.channel import Context
from dimse_gateway.commands import Operation
from dimse_gateway.transport import MAX_PDU_LENGTH
from forum.imaging import syntaxes, uids

APPLICATION_CONTEXT = "1.2.840.10008.3.1.1.1"
# How many requests a peer may send ahead. They are served in order.
MAX_WINDOW = 16
# The protocol version, the two AE titles and reserved bytes come before a request's items.
FIXED_PART = 68

# The SOP classes in the archive, each with a syntax that it is stored in.
Kinds = frozenset[tuple[str, str]]

# The results of a rejected presentation context (PS3.8 table 9-18).
_USER_REJECTION = 1
_CLASS_NOT_SUPPORTED = 3
_SYNTAXES_NOT_SUPPORTED = 4
# A level 2 SCP that keeps no signatures and may coerce elements (PS3.4 table B.3-2).
_STORAGE_ABILITIES = bytes((2, 0, 0, 0, 1, 0))
# No service defines more flags for extended negotiation.
_MAX_FLAGS = 16
# The classes for endoscopic, microscopic and photographic video.
_VIDEO_CLASSES = {f"1.2.840.10008.5.1.4.1.1.77.1.{number}.1" for number in (1, 2, 4)}


class _Rejection(Exception):
    """One presentation context is refused. `result` is the code for the answer, and the message is the reason."""

    def __init__(self, result: int, reason: str) -> None:
        super().__init__(reason)
        self.result = result


@dataclass(frozen=True, slots=True)
class Agreement:
    """The outcome of negotiation: the accepted contexts, why others were rejected, and our encoded answer."""

    contexts: dict[int, Context]
    peer_max_length: int
    peer_implementation: str
    rejections: tuple[str, ...]
    # The items of the A-ASSOCIATE-AC.
    reply: bytes


def our_identity() -> list[Any]:
    """Return the pynetdicom items that state our maximum PDU length and name our implementation."""
    length = primitives.MaximumLengthNotification()
    length.maximum_length_received = MAX_PDU_LENGTH
    uid = primitives.ImplementationClassUIDNotification()
    uid.implementation_class_uid = uids.IMPLEMENTATION_CLASS_UID
    version = primitives.ImplementationVersionNameNotification()
    version.implementation_version_name = uids.IMPLEMENTATION_VERSION_NAME
    return [length, uid, version]


@lru_cache(maxsize=64)
def negotiate(items: bytes, permissions: frozenset[str], held: Kinds) -> Agreement:
    """Decide what we accept of an association request's items.

    `held` is what the archive holds. The result is cached, because an instrument repeats its request.
    """
    request = association_items.read_request(items)
    may_get = "may_retrieve" in permissions and any(_is_get(item.abstract_syntax) for item in request.contexts.values())
    contexts: dict[int, Context] = {}
    rejections = []
    reply = encode(Item.APPLICATION_CONTEXT, APPLICATION_CONTEXT.encode())
    for item in request.contexts.values():
        try:
            contexts[item.id] = _agree(item, request.roles.get(item.abstract_syntax), may_get, permissions, held)
            result = ACCEPTED
            syntax = contexts[item.id].syntax
        except _Rejection as rejection:
            result = rejection.result
            syntax = syntaxes.IMPLICIT_LITTLE
            class_name = _printable_name(item.abstract_syntax) or "a context with no class"
            rejections.append(f"Rejected {class_name}: {rejection}.")
        fields = bytes((item.id, 0, result, 0))
        reply += encode(Item.ANSWERED_CONTEXT, fields + encode(Item.TRANSFER_SYNTAX, syntax.encode()))

    identity = [primitive.from_primitive().encode() for primitive in our_identity()]
    options = _answer_options(request, {context.abstract_syntax: context for context in contexts.values()})
    # Some instruments expect the sub-items in the order of their types.
    reply += encode(Item.USER_INFORMATION, b"".join(sorted(identity + options, key=lambda item: item[0])))
    implementation = association_log.printable(request.implementation_version or request.implementation_class)[:64]
    return Agreement(contexts, request.max_length, implementation, tuple(dict.fromkeys(rejections)), reply)


def _printable_name(uid: str) -> str:
    """Return the name of a UID that a peer sent, in a form that is safe to put in a note."""
    return association_log.printable(uids.name(uid))[:128]


def _is_get(sop_class: str) -> bool:
    """Return whether this is a SOP class for C-GET."""
    service = sop_classes.service_of(sop_class)
    return service is not None and Operation.C_GET in service.operations


def _agree(item: ContextItem, roles: Roles | None, may_get: bool, permissions: frozenset[str], held: Kinds) -> Context:
    """Agree to one context, or raise `_Rejection`. `may_get` says that the association can carry a C-GET."""
    sop_class = item.abstract_syntax
    service = sop_classes.service_of(sop_class)
    if not service:
        raise _Rejection(_CLASS_NOT_SUPPORTED, "the archive does not offer this service")
    is_permitted = not service.permission or service.permission in permissions
    only_receives = roles is not None and not roles.is_scu
    if service is sop_classes.STORAGE:
        # Some viewers ask for C-GET and select no role. Without C-GET, a caller can only mean to store.
        sends = may_get and (roles is None or roles.is_scp)
        serves = is_permitted and not (only_receives and sends)
    elif sop_class == sop_classes.STORAGE_COMMITMENT:
        sends = roles is not None and roles.is_scp and bool(permissions)
        serves = is_permitted and not only_receives
    else:
        # We never make these requests on a caller's association, so it is the SCU whatever role it asks for.
        sends, serves = False, is_permitted
    if not serves and not sends:
        raise _Rejection(_USER_REJECTION, "this node may not use it" + (" in that role" if only_receives else ""))

    if service is not sop_classes.STORAGE:
        syntax = syntaxes.best_uncompressed(item.syntaxes)
    elif sends:
        stored = {syntax for held_class, syntax in held if held_class == sop_class}
        syntax = _syntax_for_get(item, stored, also_stores=serves)
    else:
        syntax = _syntax_for_storage(item)
    if not syntax:
        names = ", ".join(map(_printable_name, item.syntaxes[:5])) or "no transfer syntax"
        raise _Rejection(_SYNTAXES_NOT_SUPPORTED, f"it was offered only in {names}")
    return Context(item.id, sop_class, syntax, serves, sends)


def _syntax_for_storage(item: ContextItem) -> str | None:
    """Choose the syntax to receive in. A sender cannot convert video, whatever else its toolkit offers with it."""
    video = [syntax for syntax in item.syntaxes if syntax in syntaxes.VIDEO]
    # Some senders offer every syntax that they know for every class, also for still images.
    offers_other_compression = any(syntax not in video and not syntaxes.is_native(syntax) for syntax in item.syntaxes)
    is_likely_video = item.abstract_syntax in _VIDEO_CLASSES or (
        "Multi-frame" in uids.name(item.abstract_syntax) and not offers_other_compression
    )
    if video and (video[0] == item.syntaxes[0] or is_likely_video):
        return video[0]
    return syntaxes.best_for_storage(item.syntaxes)


def _syntax_for_get(item: ContextItem, stored: set[str], also_stores: bool) -> str | None:
    """Choose the syntax to send in, knowing only the syntaxes that the class is `stored` in.

    An uncompressed one carries whatever we can decode. A compressed one is better if the class has no other.
    """
    for_storage = _syntax_for_storage(item)
    if also_stores and not stored:
        return for_storage
    offered_and_stored = [syntax for syntax in item.syntaxes if syntax in stored]
    if item.abstract_syntax in _VIDEO_CLASSES and for_storage in syntaxes.VIDEO:
        stored_video = [syntax for syntax in offered_and_stored if syntax in syntaxes.VIDEO]
        if stored_video:
            return stored_video[0]
        if also_stores:
            return for_storage
    for syntax in offered_and_stored:
        other_decodable = (stored - {syntax}) & syntaxes.DECODABLE
        if syntaxes.is_native(syntax) or other_decodable:
            continue
        # A peer that may also store must not be made to compress, perhaps with loss, where we can decompress.
        if not also_stores or syntax == for_storage or syntax not in syntaxes.DECODABLE:
            return syntax
    uncompressed = syntaxes.best_uncompressed(item.syntaxes)
    if uncompressed:
        return uncompressed
    return offered_and_stored[0] if offered_and_stored else for_storage


def _answer_options(request: Items, accepted: dict[str, Context]) -> list[bytes]:
    """Return the sub-items that answer the request's operations window, role selections and extended negotiation."""
    replies = []
    if request.window is not None:
        window = min(request.window or MAX_WINDOW, MAX_WINDOW)
        replies.append(encode(Item.OPERATIONS_WINDOW, struct.pack(">HH", window, 1)))
    for sop_class, context in accepted.items():
        asked = request.roles.get(sop_class)
        # No answer leaves the default roles, which is the only way to grant an SCU role that was not asked for.
        if asked and (asked.is_scu or not context.serves):
            replies.append(encode_for_class(Item.ROLE_SELECTION, sop_class, bytes((context.serves, context.sends))))
        if sop_class in request.extended:
            granted = _granted_flags(sop_class, request.extended[sop_class][:_MAX_FLAGS])
            if granted:
                replies.append(encode_for_class(Item.EXTENDED_NEGOTIATION, sop_class, granted))
    return replies


def _granted_flags(uid: str, asked: bytes) -> bytes:
    """Return our answer to the flags of extended negotiation for one SOP class, or nothing if it has none.

    We grant relational queries and retrievals, and the combined matching of date and time (PS3.4 C.5).
    """
    service = sop_classes.service_of(uid)
    if service is sop_classes.STORAGE:
        return _STORAGE_ABILITIES
    if uid == sop_classes.WORKLIST:
        return b"\1\1\0\0"[: len(asked)]  # Two reserved bytes, then no fuzzy names and no time zones (K.5.1).
    if not service or not service.levels:
        return b""
    # The first flag asks for relational requests. For C-FIND, the second asks for combined date and time.
    supported_count = 2 if Operation.C_FIND in service.operations else 1
    return bytes(1 if index < supported_count and flag == 1 else 0 for index, flag in enumerate(asked))
