"""What we agree to in an A-ASSOCIATE-RQ: contexts, roles and options (PS3.7 annex D, PS3.8 9.3.2)."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from pynetdicom import pdu_primitives as primitives
from pynetdicom.pdu import A_ASSOCIATE_AC, A_ASSOCIATE_RQ
from pynetdicom.presentation import PresentationContext

from dimse_gateway import sop_classes
from dimse_gateway.channel import Context
from dimse_gateway.commands import Operation
from dimse_gateway.transport import MAX_PDU_LENGTH, AbortReason, Pdu, Violation, pdu
from forum.imaging import syntaxes, uids

APPLICATION_CONTEXT = "1.2.840.10008.3.1.1.1"
# How many requests a peer may send ahead. They are served in order.
MAX_WINDOW = 16
# The protocol version, the two AE titles and reserved bytes come before a request's items.
FIXED_PART = 68

# The SOP classes in the archive, each with a syntax that it is stored in.
Kinds = frozenset[tuple[str, str]]

_ACCEPTED, _USER_REJECTION, _CLASS_NOT_SUPPORTED, _SYNTAXES_NOT_SUPPORTED = 0, 1, 3, 4
# A level 2 SCP that keeps no signatures and may coerce elements (PS3.4 table B.3-2).
_STORAGE_ABILITIES = bytes((2, 0, 0, 0, 1, 0))
_ANY_TITLES = b"\0\1\0\0" + b"X".ljust(16) * 2 + bytes(32)


@dataclass(frozen=True, slots=True)
class Agreement:
    contexts: dict[int, Context]
    peer_max_length: int
    peer_implementation: str
    rejections: tuple[str, ...]
    # The items of the A-ASSOCIATE-AC.
    reply: bytes


def our_identity() -> list[Any]:
    length = primitives.MaximumLengthNotification()
    length.maximum_length_received = MAX_PDU_LENGTH
    uid = primitives.ImplementationClassUIDNotification()
    uid.implementation_class_uid = uids.IMPLEMENTATION_CLASS_UID
    version = primitives.ImplementationVersionNameNotification()
    version.implementation_version_name = uids.IMPLEMENTATION_VERSION_NAME
    return [length, uid, version]


@lru_cache(maxsize=64)
def negotiate(items: bytes, permissions: frozenset[str], held: Kinds) -> Agreement:
    """Cached, because an instrument repeats its request, and decoding 128 contexts takes many milliseconds."""
    request = A_ASSOCIATE_RQ()
    try:
        request.decode(pdu(Pdu.ASSOCIATE_RQ, _ANY_TITLES + items))
        return _agree(request, permissions, held)
    except Exception as error:  # pynetdicom raises many kinds on damaged items.
        raise Violation("The association request cannot be read.", AbortReason.INVALID_PARAMETER) from error


def _agree(request: A_ASSOCIATE_RQ, permissions: frozenset[str], held: Kinds) -> Agreement:
    user = request.user_information
    assert user
    roles = {str(uid): (bool(item.scu_role), bool(item.scp_role)) for uid, item in user.role_selection.items()}
    contexts: dict[int, Context] = {}
    results, rejections = [], []
    for item in request.presentation_context:
        abstract, offered = str(item.abstract_syntax or ""), [str(uid) for uid in item.transfer_syntax]
        verdict = _judge(item.context_id or 0, abstract, offered, roles.get(abstract, (True, False)), permissions, held)
        result = PresentationContext()
        result.context_id = item.context_id
        if isinstance(verdict, Context):
            contexts[verdict.id] = verdict
            result.result, result.transfer_syntax = _ACCEPTED, [verdict.syntax]
        else:
            result.result, result.transfer_syntax = verdict[0], [syntaxes.IMPLICIT_LITTLE]
            rejections.append(f"Rejected {uids.name(abstract)}: {verdict[1]}.")
        results.append(result)

    accept = primitives.A_ASSOCIATE()
    accept.application_context_name = APPLICATION_CONTEXT
    accept.presentation_context_definition_results_list = results
    accept.user_information = our_identity() + _options(user, {c.abstract_syntax: c for c in contexts.values()})
    return Agreement(
        contexts,
        user.maximum_length or 0,
        user.implementation_version_name or str(user.implementation_class_uid or ""),
        tuple(dict.fromkeys(rejections)),
        A_ASSOCIATE_AC(accept).encode()[6 + FIXED_PART :],
    )


def _judge(
    context_id: int,
    abstract: str,
    offered: list[str],
    roles: tuple[bool, bool],
    permissions: frozenset[str],
    held: Kinds,
) -> Context | tuple[int, str]:
    if not (service := sop_classes.service_of(abstract)):
        return _CLASS_NOT_SUPPORTED, "the archive does not offer this service"
    is_storage = service is sop_classes.STORAGE
    serves = roles[0] and (not service.permission or service.permission in permissions)
    sends = roles[1] and is_storage and "may_retrieve" in permissions
    sends |= roles[1] and abstract == sop_classes.STORAGE_COMMITMENT and bool(permissions)
    if not serves and not sends:
        return _USER_REJECTION, "this node may not use it" + ("" if roles[0] else " in that role")
    syntax = syntaxes.best_uncompressed(offered)
    if is_storage:
        syntax = (not serves and _for_get(abstract, offered, held)) or syntaxes.best_for_storage(offered)
    if not syntax:
        names = ", ".join(uids.name(uid) for uid in offered[:5]) or "no transfer syntax"
        return _SYNTAXES_NOT_SUPPORTED, f"it was offered only in {names}"
    return Context(context_id, abstract, syntax, serves, sends)


def _for_get(abstract: str, offered: list[str], held: Kinds) -> str | None:
    """An uncompressed syntax carries whatever we can decode. A compressed one is better if the class has no other."""
    stored = {syntax for sop_class, syntax in held if sop_class == abstract}
    for syntax in offered:
        if syntax in stored and not syntaxes.is_native(syntax) and not (stored - {syntax}) & syntaxes.DECODABLE:
            return syntax
    return syntaxes.best_uncompressed(offered)


def _options(user: Any, accepted: dict[str, Context]) -> list[Any]:
    replies: list[Any] = []
    if window := user.async_ops_window:
        ours = primitives.AsynchronousOperationsWindowNegotiation()
        ours.maximum_number_operations_invoked = min(window.max_operations_invoked or MAX_WINDOW, MAX_WINDOW)
        ours.maximum_number_operations_performed = 1
        replies.append(ours)
    for uid in user.role_selection:
        if context := accepted.get(uid):
            role = primitives.SCP_SCU_RoleSelectionNegotiation()
            role.sop_class_uid, role.scu_role, role.scp_role = uid, context.serves, context.sends
            replies.append(role)
    for item in user.ext_neg:
        if item.uid in accepted and (abilities := _abilities(item.uid, item.app_info or b"")):
            extended = primitives.SOPClassExtendedNegotiation()
            extended.sop_class_uid, extended.service_class_application_information = item.uid, abilities
            replies.append(extended)
    return replies


def _abilities(uid: str, asked: bytes) -> bytes:
    """Relational queries and retrievals, and combined date and time, are granted (PS3.4 C.5)."""
    service = sop_classes.service_of(uid)
    if service is sop_classes.STORAGE:
        return _STORAGE_ABILITIES
    if uid == sop_classes.WORKLIST:
        return b"\1\1\0\0"[: len(asked)]  # Two reserved bytes, then no fuzzy names and no time zones (K.5.1).
    if not service or not service.levels:
        return b""
    granted = 2 if Operation.C_FIND in service.operations else 1
    return bytes(int(index < granted and flag == 1) for index, flag in enumerate(asked))
