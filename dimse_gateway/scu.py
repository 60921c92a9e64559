"""Our requests to other nodes: echo, find, move and the messages of storage commitment."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pynetdicom.pdu_primitives import SOPClassExtendedNegotiation

from dimse_gateway import commands, requestor, sop_classes, statuses
from dimse_gateway.association import MAX_IDENTIFIER_ELEMENTS
from dimse_gateway.channel import Buffer, Channel, Context
from dimse_gateway.commands import RESPONSE, Command, Operation
from dimse_gateway.requestor import CallFailed
from dimse_gateway.transport import Ended, Violation
from forum.db import pool
from forum.imaging import builder, charsets, encoder, parser, syntaxes, tags, uids
from forum.imaging.builder import Values
from forum.imaging.dataset import DataSet
from forum.imaging.errors import Unreadable
from forum.nodes.models import NetworkSettings, Node

_PENDING = (statuses.PENDING, statuses.PENDING_KEYS_IGNORED)

# The values of a query's return keys, by keyword.
Row = dict[str, str]
# Called about once a second while we wait. It may raise, which aborts the association.
Tick = Callable[[], object]


@dataclass(frozen=True, slots=True)
class Found:
    matches: list[DataSet]
    # There may be more: we cancelled at our limit, or the peer stopped at its own.
    is_cut: bool
    # The final status, unless it only answers our cancel.
    failure: int


def text_of(dataset: DataSet, keyword: str) -> str:
    return charsets.text(dataset, tags.named(keyword), charsets.of(dataset))


class Call:
    """An association for one SOP class."""

    def __init__(self, channel: Channel, node: Node, our_title: str, context: Context) -> None:
        self.node, self.our_title = node, our_title
        self._channel, self._context = channel, context
        self._message_id = 0
        # Seconds to wait for a response.
        self.patience = channel.transport.timeout
        # Takes an N-EVENT-REPORT, which may come at any time.
        self.on_report: Callable[[DataSet], object] | None = None

    def _send(self, command: bytes, data: bytes | None = None) -> None:
        tail = b"" if data is None else self._channel.data_pdus(self._context, data)
        self._channel.transport.send(self._channel.command_pdus(self._context, command), tail)

    def _request(self, operation: Operation, values: Values | None, **fields: int | str) -> None:
        self._message_id = self._message_id % 0xFFFF + 1
        named = "Requested" if operation == Operation.N_ACTION else "Affected"
        fields |= {"CommandField": operation, "MessageID": self._message_id}
        fields[f"{named}SOPClassUID"] = self._context.abstract_syntax
        self._send(commands.encode(values is not None, **fields), None if values is None else self._encoded(values))

    def _encoded(self, values: Values) -> bytes:
        if repr(values).isascii():
            return encoder.encode(builder.dataset(values), self._context.syntax)
        charset, codec = (charsets.LATIN1, "latin-1") if self.node.wants_latin1 else (charsets.UTF8, "utf-8")
        return encoder.encode(builder.dataset({**values, "SpecificCharacterSet": charset}, codec), self._context.syntax)

    def _next(self) -> tuple[Command, DataSet] | None:
        """None if it was a report, which has been dealt with."""
        if not (message := self._channel.receive(self._channel.transport.timeout)):
            raise Violation("The peer asked for release instead of answering.")
        assert isinstance(message.sink, Buffer)
        try:
            data = parser.parse(bytes(message.sink.data), self._context.syntax, MAX_IDENTIFIER_ELEMENTS)
        except Unreadable as error:
            raise Violation(f"Its answer cannot be read. {error}") from None
        if message.command.field == Operation.N_EVENT_REPORT and self.on_report:
            self.on_report(data)
            self._send(commands.response(message.command, statuses.SUCCESS, EventTypeID=message.command.event_type))
            return None
        if not message.command.field & RESPONSE or message.command.status is None:
            raise Violation("The peer answered with something else.")
        return message.command, data

    def _response(self, patience: float = 0, tick: Tick = lambda: None) -> tuple[Command, DataSet]:
        patience = patience or self.patience
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline:
            if not self._channel.has_input(within=1):
                tick()
            elif (answer := self._next()) and answer[0].responding_to == self._message_id:
                return answer
        raise Violation(f"The peer did not answer in {patience:g} seconds.")

    def ask(self, operation: Operation, values: Values | None = None, **fields: int | str) -> None:
        """For a request with one response, which must not be a failure."""
        self._request(operation, values, **fields)
        if (status := self._response()[0].status) and not statuses.is_warning(status):
            name = operation.name.replace("_", "-")
            raise CallFailed(f"{self.node} answered the {name} with status {status:04X}.")

    def store(self, uid: str, dataset: DataSet) -> Command:
        """For an object that is not in the archive."""
        self._message_id = self._message_id % 0xFFFF + 1
        named = {"AffectedSOPClassUID": self._context.abstract_syntax, "AffectedSOPInstanceUID": uid}
        command = commands.encode(True, CommandField=Operation.C_STORE, MessageID=self._message_id, Priority=0, **named)
        self._channel.stream(self._context, command, encoder.Encoder(self._context.syntax).chunks(dataset))
        return self._response()[0]

    def find(self, keys: Values, limit: int, tick: Tick = lambda: None) -> Found:
        self._request(Operation.C_FIND, keys, Priority=0)
        matches: list[DataSet] = []
        while (answer := self._response(tick=tick))[0].status in _PENDING:
            matches.append(answer[1])
            if len(matches) == limit + 1:
                cancel = {"CommandField": Operation.C_CANCEL, "MessageIDBeingRespondedTo": self._message_id}
                self._send(commands.encode(False, **cancel))
            elif len(matches) > 2 * limit + 100_000:
                raise Violation("The peer does not stop sending matches.")
        status = answer[0].status
        if status and not matches and status not in (statuses.CANCEL, statuses.TOO_MANY_RESULTS):
            raise QueryRefused(f"{self.node} refused the query with status {status:04X}.")
        is_over = len(matches) > limit
        return Found(matches[:limit], bool(status) or is_over, 0 if is_over else status or 0)

    def rows(self, level: str, keys: Row, limit: int) -> tuple[list[Row], bool]:
        """And whether there may be more."""
        found = self.find({"QueryRetrieveLevel": level, **keys}, limit)
        return [{keyword: text_of(match, keyword) for keyword in keys} for match in found.matches], found.is_cut

    def move(self, level: str, keys: Row, patience: float, tick: Tick = lambda: None) -> Command:
        """To ourselves. Gives the final response."""
        self._request(
            Operation.C_MOVE, {"QueryRetrieveLevel": level, **keys}, Priority=0, MoveDestination=self.our_title
        )
        while (response := self._response(patience, tick)[0]).status in _PENDING:
            tick()
        if response.status == statuses.MOVE_DESTINATION_UNKNOWN:
            raise CallFailed(f"{self.node} does not know where {self.our_title} listens. Register the archive on it.")
        return response

    def listen(self, seconds: float, is_done: Callable[[], bool]) -> None:
        """Keeps the association open for a report."""
        deadline = time.monotonic() + seconds
        while not is_done() and time.monotonic() < deadline:
            if self._channel.has_input(within=0.1):
                self._next()


class QueryRefused(CallFailed):
    """The association is still good."""


def relational(sop_class: str) -> list[Any]:
    """Extended negotiation that asks for relational queries or retrievals."""
    item = SOPClassExtendedNegotiation()
    item.sop_class_uid, item.service_class_application_information = sop_class, b"\1"
    return [item]


@contextmanager
def to(node: Node, sop_class: str, our_title: str = "", options: Sequence[Any] = ()) -> Iterator[Call]:
    """Whatever goes wrong on the network raises `CallFailed`."""
    with pool.reading():
        settings = NetworkSettings.load()
    our_title = our_title or settings.archive_title
    with requestor.channel_to(node, our_title, [(sop_class, syntaxes.UNCOMPRESSED)], settings, options) as channel:
        if not channel.contexts:
            raise CallFailed(f"{node} answers, but does not accept {uids.name(sop_class)}.")
        try:
            yield Call(channel, node, our_title, channel.contexts[1])
        except Ended as error:
            raise CallFailed(f"The association with {node} ended. {error}") from None


def echo(node: Node, our_title: str = "") -> None:
    with to(node, sop_classes.VERIFICATION, our_title) as call:
        call.ask(Operation.C_ECHO)
