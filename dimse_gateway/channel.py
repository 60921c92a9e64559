"""DIMSE messages, cut into PDVs and put together again (PS3.8 annex E)."""

import struct
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol

from dimse_gateway import commands
from dimse_gateway.commands import Command
from dimse_gateway.transport import MAX_PDU_LENGTH, AbortReason, Pdu, Transport, Violation
from forum.imaging.errors import Unreadable

MAX_COMMAND_SIZE = 64 * 1024
# The limit for every data set but a stored object's. A commitment request for 50,000 instances takes about 7 MB.
MAX_IDENTIFIER_SIZE = 16 << 20

# A PDV is one fragment of a message. Its header holds a length, the ID of a context and a control byte.
_PDV = struct.Struct(">IBB")
_PDV_HEADER_SIZE = _PDV.size
# The length counts the last two bytes of the header, and not its own four.
_LENGTH_SIZE = 4
_ID_AND_CONTROL_SIZE = 2
_PDU_WITH_ONE_PDV = struct.Struct(">BxIIBB")
# The control byte says whether the fragment is part of a data set or a command, and whether it is the last.
_DATA_SET = 0
_COMMAND = 1
_LAST = 2
_SEND_SIZE = 256 * 1024


@dataclass(frozen=True, slots=True)
class Context:
    """An agreed presentation context: a SOP class, and the transfer syntax of its data sets."""

    id: int
    abstract_syntax: str
    syntax: str
    # The peer may send us requests on it.
    serves: bool = True
    # The peer is the SCP, so we may send it requests.
    sends: bool = False


class Sink(Protocol):
    """Something that takes the bytes of a data set as they arrive."""

    def write(self, data: memoryview) -> None: ...

    def close(self) -> None: ...


class Buffer:
    """A sink that keeps the bytes in memory, and raises `Violation` if they pass its limit."""

    def __init__(self, limit: int = MAX_IDENTIFIER_SIZE) -> None:
        self.data = bytearray()
        self._limit = limit

    def write(self, data: memoryview) -> None:
        self.data += data
        if len(self.data) > self._limit:
            raise Violation(f"The peer sent a command or identifier of over {self._limit:,} bytes.")

    def close(self) -> None:
        self.data = bytearray()


@dataclass(slots=True)
class Message:
    """A received command, with the sink that took its data set."""

    context: Context
    command: Command
    sink: Sink
    cancelled: bool = False


SinkOpener = Callable[[Context, Command], Sink]


class Channel:
    """Receives and sends whole DIMSE messages on an established association."""

    def __init__(self, transport: Transport, contexts: Mapping[int, Context], peer_max_length: int) -> None:
        self.transport = transport
        self.contexts = contexts
        # Zero means that the peer has no limit.
        pdu_length = min(peer_max_length or MAX_PDU_LENGTH, MAX_PDU_LENGTH)
        # The size is rounded down to an even number, because some receivers refuse an odd fragment.
        self._fragment_size = max(2, (pdu_length - _PDV_HEADER_SIZE) & ~1)
        # The PDVs of the last PDU that have not been taken yet.
        self._unread = memoryview(b"")

    def has_input(self, within: float = 0) -> bool:
        """Return whether there is something to read, waiting up to `within` seconds for it."""
        return bool(self._unread) or self.transport.has_input(within)

    def receive(self, wait: float, open_sink: SinkOpener = lambda *_: Buffer()) -> Message | None:
        """Return the next whole message, or None if the peer asks for release.

        It must begin within `wait` seconds. The caller closes its sink.
        """
        if not self._unread:
            self.transport.await_input(wait)
            kind, body = self.transport.read()
            if kind == Pdu.RELEASE_RQ:
                return None
            self._take_data_pdu(kind, body)
        encoded = Buffer(MAX_COMMAND_SIZE)
        context = self._collect(encoded, _COMMAND)
        try:
            command = commands.decode(bytes(encoded.data))
        except Unreadable as error:
            raise Violation(f"The peer sent an unreadable command. {error}") from None
        if not command.has_data:
            return Message(context, command, Buffer())
        sink = open_sink(context, command)
        try:
            self._collect(sink, _DATA_SET, context)
        except BaseException:
            sink.close()
            raise
        return Message(context, command, sink)

    def _take_data_pdu(self, kind: int, body: memoryview) -> None:
        """Make a PDU's body the unread input. Raise `Violation` if it is not a data PDU."""
        if kind != Pdu.DATA:
            raise Violation(f"The peer sent {Pdu(kind).name} where data was due.", AbortReason.UNEXPECTED_PDU)
        self._unread = body

    def _collect(self, sink: Sink, part: int, context: Context | None = None) -> Context:
        """Write all fragments of one command or data set to the sink, and return their context.

        `part` is `_COMMAND` or `_DATA_SET`. If a `context` is given, the fragments must be on it.
        """
        while True:
            while not self._unread:
                self._take_data_pdu(*self.transport.read())
            if len(self._unread) >= _PDV_HEADER_SIZE:
                length, context_id, control = _PDV.unpack_from(self._unread)
            else:
                length = context_id = control = 0  # The next check refuses this.
            if not _ID_AND_CONTROL_SIZE <= length <= len(self._unread) - _LENGTH_SIZE:
                raise Violation("The peer sent a PDV that does not fit its PDU.", AbortReason.INVALID_PARAMETER)
            context = context or self.contexts.get(context_id)
            if not context or context.id != context_id:
                message = f"The peer used presentation context {context_id}, which is not agreed for this."
                raise Violation(message, AbortReason.INVALID_PARAMETER)
            if control & _COMMAND != part:
                raise Violation("The peer mixed up commands and data sets.", AbortReason.INVALID_PARAMETER)
            end = _LENGTH_SIZE + length
            fragment = self._unread[_PDV_HEADER_SIZE:end]
            self._unread = self._unread[end:]
            sink.write(fragment)
            if control & _LAST:
                return context

    def command_pdus(self, context: Context, command: bytes) -> bytes:
        """Return the PDUs that carry an encoded command."""
        return b"".join(self._pdus(context, command, _COMMAND | _LAST))

    def data_pdus(self, context: Context, data: bytes) -> bytes:
        """Return the PDUs that carry an encoded data set."""
        return b"".join(self._pdus(context, data, _LAST))

    def stream(self, context: Context, command: bytes, chunks: Iterable[bytes | memoryview]) -> None:
        """Send a command and its data set, which is read in chunks while it is sent.

        Some data is always held back, because only the very end may be marked as the last fragment.
        """
        unsent_command = self.command_pdus(context, command)
        held: bytes | memoryview = b""
        for chunk in chunks:
            if chunk and len(held) >= _SEND_SIZE:
                even_length = len(held) & ~1
                self.transport.send(unsent_command, *self._pdus(context, memoryview(held)[:even_length], _DATA_SET))
                unsent_command = b""
                held = held[even_length:]
            held = bytes(held) + chunk if held else chunk
        self.transport.send(unsent_command, *self._pdus(context, held, _LAST))

    def _pdus(self, context: Context, data: bytes | memoryview, control: int) -> list[bytes | memoryview]:
        """Cut the data into PDUs, and return their headers and fragments in turn.

        Each PDU holds one PDV, which is all that some instruments can read.
        """
        parts: list[bytes | memoryview] = []
        full_size = self._fragment_size
        if len(data) > full_size:
            data = memoryview(data)
            full_header = _PDU_WITH_ONE_PDV.pack(
                Pdu.DATA, full_size + _PDV_HEADER_SIZE, full_size + _ID_AND_CONTROL_SIZE, context.id, control & ~_LAST
            )
            while len(data) > full_size:
                parts += (full_header, data[:full_size])
                data = data[full_size:]
        last_header = _PDU_WITH_ONE_PDV.pack(
            Pdu.DATA, len(data) + _PDV_HEADER_SIZE, len(data) + _ID_AND_CONTROL_SIZE, context.id, control
        )
        parts += (last_header, data)
        return parts
