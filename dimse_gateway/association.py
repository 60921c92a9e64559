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

# This is more than the window that we grant, because some peers send requests ahead without asking.
MAX_READ_AHEAD = 64
MAX_READ_AHEAD_BYTES = 16 << 20
MAX_IDENTIFIER_ELEMENTS = 400_000


@dataclass
class Association:
    """An accepted association, from which a service takes requests and through which it answers them."""

    channel: Channel
    node: Node
    called_title: str
    settings: NetworkSettings
    intake: Intake
    record: Record
    # Requests that were read while we looked for a cancel or a response. None stands for a request to release.
    _ahead: deque[Message | None] = field(default_factory=deque)

    @property
    def actor(self) -> Actor:
        return self.intake.actor

    def next_request(self) -> Message | None:
        """Wait for the next request and return it, or None if the peer asks for release."""
        if self._ahead:
            return self._ahead.popleft()
        return self.channel.receive(self.settings.idle_timeout, self._open_sink)

    def close(self) -> None:
        """Discard the data sets of the requests that were read ahead and never served."""
        for message in filter(None, self._ahead):
            message.sink.close()

    def identifier(self, request: Message) -> DataSet:
        """Parse and return the data set that came with a request, such as the query keys of a C-FIND."""
        assert isinstance(request.sink, Buffer)
        return parser.parse(bytes(request.sink.data), request.context.syntax, MAX_IDENTIFIER_ELEMENTS)

    def response(
        self, request: Message, status: int, data: bytes | None = None, comment: str = "", **fields: int | str | None
    ) -> bytes:
        """Return a response to the request as PDUs, ready to be sent. `fields` go by DICOM keyword."""
        # Error Comment is one LO value, which has no backslash and at most 64 characters.
        error_comment = comment.replace("\\", "/")[:64]
        command = commands.response(request.command, status, data is not None, ErrorComment=error_comment, **fields)
        data_pdus = b"" if data is None else self.channel.data_pdus(request.context, data)
        return self.channel.command_pdus(request.context, command) + data_pdus

    def respond(
        self, request: Message, status: int, data: bytes | None = None, comment: str = "", **fields: int | str | None
    ) -> None:
        """Send a response to the request. `fields` go by DICOM keyword."""
        self.channel.transport.send(self.response(request, status, data, comment, **fields))

    def is_cancelled(self, request: Message) -> bool:
        """Return whether the peer has cancelled the request. This reads what has arrived, and waits for nothing new."""
        while not request.cancelled and self._may_read_ahead() and self.channel.has_input():
            self._read_ahead(request)
        return request.cancelled

    def await_response(self, request: Message) -> Command:
        """Wait for the response to the C-STORE that we sent on behalf of `request`, and return it."""
        while self._may_read_ahead():
            response = self._read_ahead(request)
            if response:
                return response
        raise Violation("The peer went on without answering our C-STORE.")

    def _may_read_ahead(self) -> bool:
        """Return whether the queue of requests has room, and the peer has not asked for release."""
        buffered = sum(len(queued.sink.data) for queued in self._ahead if queued and isinstance(queued.sink, Buffer))
        return len(self._ahead) < MAX_READ_AHEAD and buffered < MAX_READ_AHEAD_BYTES and None not in self._ahead

    def _read_ahead(self, current: Message) -> Command | None:
        """Read one message while `current` is being served, and return its command if it is a response.

        A C-CANCEL marks the request that it names. Anything else is queued.
        """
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
        """Return where a request's data set is written: to storage for a C-STORE, and otherwise to memory."""
        return Upload(self.intake, context, command) if command.field == Operation.C_STORE else Buffer()
