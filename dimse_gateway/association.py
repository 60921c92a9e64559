"""An accepted association, as a service sees it: its requests in order, and the means to answer them."""

from collections import deque
from dataclasses import dataclass, field

from dimse_gateway import commands
from dimse_gateway.association_log import Record
from dimse_gateway.channel import Buffer, Channel, Context, Message, Sink
from dimse_gateway.commands import RESPONSE, Command, Operation
from dimse_gateway.incoming_dataset import Upload
from dimse_gateway.transport import Violation
from forum.access.audit import Actor
from forum.archive.ingest import Intake
from forum.imaging import parser
from forum.imaging.dataset import DataSet
from forum.nodes.models import NetworkSettings, Node

# Above the window that we grant, because some peers send ahead without asking.
MAX_READ_AHEAD = 64
MAX_READ_AHEAD_BYTES = 16 << 20
MAX_IDENTIFIER_ELEMENTS = 400_000


@dataclass
class Association:
    channel: Channel
    node: Node
    called_title: str
    settings: NetworkSettings
    intake: Intake
    record: Record
    # Requests that were read while we looked for a cancel or a response. None asks for release.
    _ahead: deque[Message | None] = field(default_factory=deque)

    @property
    def actor(self) -> Actor:
        return self.intake.actor

    def next_request(self) -> Message | None:
        if self._ahead:
            return self._ahead.popleft()
        return self.channel.receive(self.settings.idle_timeout, self._open_sink)

    def close(self) -> None:
        for message in filter(None, self._ahead):
            message.sink.close()

    def identifier(self, request: Message) -> DataSet:
        assert isinstance(request.sink, Buffer)
        return parser.parse(bytes(request.sink.data), request.context.syntax, MAX_IDENTIFIER_ELEMENTS)

    def response(
        self, request: Message, status: int, data: bytes | None = None, comment: str = "", **fields: int | str | None
    ) -> bytes:
        """As PDUs, ready to be sent."""
        # Error Comment is one LO value.
        short = comment.replace("\\", "/")[:64]
        command = commands.response(request.command, status, data is not None, ErrorComment=short, **fields)
        tail = b"" if data is None else self.channel.data_pdus(request.context, data)
        return self.channel.command_pdus(request.context, command) + tail

    def respond(
        self, request: Message, status: int, data: bytes | None = None, comment: str = "", **fields: int | str | None
    ) -> None:
        self.channel.transport.send(self.response(request, status, data, comment, **fields))

    def is_cancelled(self, request: Message) -> bool:
        """Reads whatever has arrived, and waits for nothing new."""
        while not request.cancelled and self._may_read_ahead() and self.channel.has_input():
            self._read_ahead(request)
        return request.cancelled

    def await_response(self, request: Message) -> Command:
        """The answer to the C-STORE that we sent on behalf of `request`."""
        while self._may_read_ahead():
            if response := self._read_ahead(request):
                return response
        raise Violation("The peer went on without answering our C-STORE.")

    def _may_read_ahead(self) -> bool:
        held = sum(len(m.sink.data) for m in self._ahead if m and isinstance(m.sink, Buffer))
        return len(self._ahead) < MAX_READ_AHEAD and held < MAX_READ_AHEAD_BYTES and None not in self._ahead

    def _read_ahead(self, current: Message) -> Command | None:
        message = self.channel.receive(self.settings.network_timeout, self._open_sink)
        if message and message.command.field & RESPONSE:
            return message.command
        if message and message.command.field == Operation.C_CANCEL:
            for request in filter(None, (current, *self._ahead)):
                if request.command.message_id == message.command.responding_to:
                    request.cancelled = True
                    break
        else:
            self._ahead.append(message)
        return None

    def _open_sink(self, context: Context, command: Command) -> Sink:
        return Upload(self.intake, context, command) if command.field == Operation.C_STORE else Buffer()
