"""DIMSE command sets (PS3.7 section 9.3 and annex E)."""

import struct
from dataclasses import dataclass
from enum import IntEnum

from forum.imaging import parser, syntaxes, tags, vrs
from forum.imaging.dataset import ascii_text, unsigned_short
from forum.imaging.encoder import Encoder


class Operation(IntEnum):
    """The Command Field of each request that we know."""

    C_STORE = 0x0001
    C_GET = 0x0010
    C_FIND = 0x0020
    C_MOVE = 0x0021
    C_ECHO = 0x0030
    N_EVENT_REPORT = 0x0100
    N_SET = 0x0120
    N_ACTION = 0x0130
    N_CREATE = 0x0140
    C_CANCEL = 0x0FFF


# A response's Command Field is that of its request, with this bit set.
RESPONSE = 0x8000
_NAMES = {operation.value: operation.name.replace("_", "-") for operation in Operation}
_NO_DATA_SET = 0x0101
_HAS_DATA_SET = 0x0001
# This bit is set in the Command Field of every operation whose name begins with N.
_N_OPERATIONS = 0x0100
_GROUP_LENGTH_TAG = 0x00000000
_element = Encoder(syntaxes.IMPLICIT_LITTLE).element


@dataclass(frozen=True, slots=True)
class Command:
    """A decoded request or response. `field` is its Command Field, which names the operation."""

    field: int
    message_id: int
    responding_to: int
    has_data: bool
    sop_class_uid: str
    sop_instance_uid: str
    status: int | None
    error_comment: str
    move_destination: str
    move_originator: str
    action_type: int | None
    event_type: int | None
    completed: int
    remaining: int

    @property
    def name(self) -> str:
        return _NAMES.get(self.field) or f"Command {self.field:04X}"

    @property
    def verdict(self) -> str:
        """A response's status and error comment, in words.

        The comment is the peer's and may name a patient, so do not log this.
        """
        return f"status {self.status or 0:04X}" + (f": {self.error_comment}" if self.error_comment else "")


def decode(data: bytes) -> Command:
    """Parse a command set. Raise `Unreadable` if it is malformed."""
    elements = parser.parse(data, syntaxes.IMPLICIT_LITTLE)

    def number(keyword: str) -> int | None:
        return unsigned_short(elements, tags.named(keyword))

    def text(keyword: str) -> str:
        return ascii_text(elements, tags.named(keyword))[:256]

    return Command(
        field=number("CommandField") or 0,
        message_id=number("MessageID") or 0,
        responding_to=number("MessageIDBeingRespondedTo") or 0,
        has_data=number("CommandDataSetType") not in (_NO_DATA_SET, None),
        sop_class_uid=text("AffectedSOPClassUID") or text("RequestedSOPClassUID"),
        sop_instance_uid=text("AffectedSOPInstanceUID") or text("RequestedSOPInstanceUID"),
        status=number("Status"),
        error_comment=text("ErrorComment"),
        move_destination=text("MoveDestination"),
        move_originator=text("MoveOriginatorApplicationEntityTitle"),
        action_type=number("ActionTypeID"),
        event_type=number("EventTypeID"),
        completed=number("NumberOfCompletedSuboperations") or 0,
        remaining=number("NumberOfRemainingSuboperations") or 0,
    )


def encode(has_data: bool, **fields: int | str | None) -> bytes:
    """Encode a command set from fields named by DICOM keyword. Those that are None or empty text are left out."""
    fields["CommandDataSetType"] = _HAS_DATA_SET if has_data else _NO_DATA_SET
    parts = []
    for tag, value in sorted((tags.named(keyword), value) for keyword, value in fields.items()):
        if isinstance(value, int):
            parts.append(_element(tag, "US", struct.pack("<H", min(value, 0xFFFF))))
        elif value:
            parts.append(_element(tag, vrs.implied(tag), value.encode("ascii", "replace")))
    body = b"".join(parts)
    return _element(_GROUP_LENGTH_TAG, "UL", struct.pack("<I", len(body))) + body


def response(request: Command, status: int, has_data: bool = False, **fields: int | str | None) -> bytes:
    """Encode the command set that answers a request with this status."""
    names_instance = request.field == Operation.C_STORE or request.field & _N_OPERATIONS
    fields.setdefault("AffectedSOPInstanceUID", request.sop_instance_uid if names_instance else None)
    return encode(
        has_data,
        AffectedSOPClassUID=request.sop_class_uid,
        CommandField=request.field | RESPONSE,
        MessageIDBeingRespondedTo=request.message_id,
        Status=status,
        **fields,
    )
