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
# For every data set but a stored object's. A commitment request for 50,000 instances takes about 7 MB.
MAX_IDENTIFIER_SIZE = 16 << 20

_PDV = struct.Struct(">IBB")
_PDU_WITH_ONE_PDV = struct.Struct(">BxIIBB")
_COMMAND = 1
_LAST = 2
_SEND_SIZE = 256 * 1024


@dataclass(frozen=True, slots=True)
class Context:
    id: int
    abstract_syntax: str
    syntax: str
    # Whether the peer may send us requests on it, and whether it is the SCP.
    serves: bool = True
    sends: bool = False


class Sink(Protocol):
    """Takes a data set as it arrives."""

    def write(self, data: memoryview) -> None: ...

    def close(self) -> None: ...


class Buffer:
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
    context: Context
    command: Command
    sink: Sink
    cancelled: bool = False


SinkOpener = Callable[[Context, Command], Sink]


class Channel:
    def __init__(self, transport: Transport, contexts: Mapping[int, Context], peer_max_length: int) -> None:
        self.transport = transport
        self.contexts = contexts
        # Even, because some receivers refuse an odd fragment. Zero means that the peer has no limit.
        self._fragment = max(2, (min(peer_max_length or MAX_PDU_LENGTH, MAX_PDU_LENGTH) - _PDV.size) & ~1)
        self._unread = memoryview(b"")

    def has_input(self, within: float = 0) -> bool:
        return bool(self._unread) or self.transport.has_input(within)

    def receive(self, wait: float, open_sink: SinkOpener = lambda *_: Buffer()) -> Message | None:
        """The next whole message, or None if the peer asks for release. The caller closes its sink."""
        if not self._unread:
            self.transport.await_input(wait)
            kind, body = self.transport.read()
            if kind == Pdu.RELEASE_RQ:
                return None
            self._accept(kind, body)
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
            self._collect(sink, 0, context)
        except BaseException:
            sink.close()
            raise
        return Message(context, command, sink)

    def _accept(self, kind: int, body: memoryview) -> None:
        if kind != Pdu.DATA:
            raise Violation(f"The peer sent {Pdu(kind).name} where data was due.", AbortReason.UNEXPECTED_PDU)
        self._unread = body

    def _collect(self, sink: Sink, part: int, context: Context | None = None) -> Context:
        while True:
            while not self._unread:
                self._accept(*self.transport.read())
            length, context_id, control = _PDV.unpack_from(self._unread) if len(self._unread) >= 6 else (0, 0, 0)
            if not 2 <= length <= len(self._unread) - 4:
                raise Violation("The peer sent a PDV that does not fit its PDU.", AbortReason.INVALID_PARAMETER)
            context = context or self.contexts.get(context_id)
            if not context or context.id != context_id:
                message = f"The peer used presentation context {context_id}, which is not agreed for this."
                raise Violation(message, AbortReason.INVALID_PARAMETER)
            if control & _COMMAND != part:
                raise Violation("The peer mixed up commands and data sets.", AbortReason.INVALID_PARAMETER)
            fragment, self._unread = self._unread[_PDV.size : 4 + length], self._unread[4 + length :]
            sink.write(fragment)
            if control & _LAST:
                return context

    def command_pdus(self, context: Context, command: bytes) -> bytes:
        return b"".join(self._pdus(context, command, _COMMAND | _LAST))

    def data_pdus(self, context: Context, data: bytes) -> bytes:
        return b"".join(self._pdus(context, data, _LAST))

    def stream(self, context: Context, command: bytes, chunks: Iterable[bytes | memoryview]) -> None:
        """Holds back the end of the data, which alone may be marked as the last fragment."""
        head = self.command_pdus(context, command)
        held: bytes | memoryview = b""
        for chunk in chunks:
            if chunk and len(held) >= _SEND_SIZE:
                even = len(held) & ~1
                self.transport.send(head, *self._pdus(context, memoryview(held)[:even], 0))
                head, held = b"", held[even:]
            held = bytes(held) + chunk if held else chunk
        self.transport.send(head, *self._pdus(context, held, _LAST))

    def _pdus(self, context: Context, data: bytes | memoryview, control: int) -> list[bytes | memoryview]:
        """One PDV to a PDU, which is all that some instruments can read."""
        parts: list[bytes | memoryview] = []
        if len(data) > self._fragment:
            data = memoryview(data)
            whole = _PDU_WITH_ONE_PDV.pack(
                Pdu.DATA, self._fragment + 6, self._fragment + 2, context.id, control & ~_LAST
            )
            while len(data) > self._fragment:
                parts += (whole, data[: self._fragment])
                data = data[self._fragment :]
        parts += (_PDU_WITH_ONE_PDV.pack(Pdu.DATA, len(data) + 6, len(data) + 2, context.id, control), data)
        return parts
