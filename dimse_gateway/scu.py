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
_MAX_MESSAGE_ID = 0xFFFF
# A peer may have many matches under way when our C-CANCEL reaches it.
_MATCHES_AFTER_CANCEL = 100_000
# `to` proposes one presentation context, which gets the first ID.
_ONLY_CONTEXT_ID = 1

# The values of a query's return keys, by keyword.
Row = dict[str, str]
# Called about once a second while we wait. It may raise, which aborts the association.
Tick = Callable[[], object]


@dataclass(frozen=True, slots=True)
class Found:
    """The outcome of a C-FIND that we sent."""

    matches: list[DataSet]
    # There may be more: we cancelled at our limit, or the peer stopped at its own.
    is_cut: bool
    # The final status, unless it only answers our cancel.
    failure: int


def text_of(dataset: DataSet, keyword: str) -> str:
    """Return an attribute's value as text, decoded by the data set's character set."""
    return charsets.text(dataset, tags.named(keyword), charsets.of(dataset))


class Call:
    """Sends our requests for one SOP class on an open association, and waits for their responses."""

    def __init__(self, channel: Channel, node: Node, our_title: str, context: Context) -> None:
        self.node = node
        self.our_title = our_title
        self._channel = channel
        self._context = context
        self._message_id = 0
        # Seconds to wait for a response.
        self.patience = channel.transport.timeout
        # Takes an N-EVENT-REPORT, which may come at any time.
        self.on_report: Callable[[DataSet], object] | None = None

    def _send(self, command: bytes, data: bytes | None = None) -> None:
        data_pdus = b"" if data is None else self._channel.data_pdus(self._context, data)
        self._channel.transport.send(self._channel.command_pdus(self._context, command), data_pdus)

    def _request(self, operation: Operation, values: Values | None, **fields: int | str) -> None:
        """Send a request under a new message ID, with `values` as its data set."""
        self._message_id = self._message_id % _MAX_MESSAGE_ID + 1
        class_keyword = "RequestedSOPClassUID" if operation == Operation.N_ACTION else "AffectedSOPClassUID"
        fields |= {"CommandField": operation, "MessageID": self._message_id}
        fields[class_keyword] = self._context.abstract_syntax
        command = commands.encode(values is not None, **fields)
        self._send(command, None if values is None else self._encoded(values))

    def _encoded(self, values: Values) -> bytes:
        """Encode the values as a data set. If any is not ASCII, use and declare the node's character set."""
        if repr(values).isascii():
            return encoder.encode(builder.dataset(values), self._context.syntax)
        charset, codec = (charsets.LATIN1, "latin-1") if self.node.wants_latin1 else (charsets.UTF8, "utf-8")
        return encoder.encode(builder.dataset({**values, "SpecificCharacterSet": charset}, codec), self._context.syntax)

    def _receive_response(self) -> tuple[Command, DataSet] | None:
        """Read one message, and return its command and data set if it is a response.

        An N-EVENT-REPORT is passed to `on_report` and answered, and then the result is None.
        """
        message = self._channel.receive(self._channel.transport.timeout)
        if not message:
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

    def _await_response(self, patience: float = 0, tick: Tick = lambda: None) -> tuple[Command, DataSet]:
        """Wait for the next response to our last request, for `patience` seconds or else `self.patience`."""
        patience = patience or self.patience
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline:
            if not self._channel.has_input(within=1):
                tick()
                continue
            received = self._receive_response()
            if received:
                response, data = received
                if response.responding_to == self._message_id:
                    return response, data
        raise Violation(f"The peer did not answer in {patience:g} seconds.")

    def ask(self, operation: Operation, values: Values | None = None, **fields: int | str) -> None:
        """Send a request that has one response. Raise `CallFailed` if its status is a failure."""
        self._request(operation, values, **fields)
        response, _ = self._await_response()
        status = response.status
        if status and not statuses.is_warning(status):
            name = operation.name.replace("_", "-")
            raise CallFailed(f"{self.node} answered the {name} with status {status:04X}.")

    def store(self, uid: str, dataset: DataSet) -> Command:
        """Send a data set by C-STORE, and return the response. For the archive's own instances, use `storage_scu`."""
        self._message_id = self._message_id % _MAX_MESSAGE_ID + 1
        command = commands.encode(
            has_data=True,
            CommandField=Operation.C_STORE,
            MessageID=self._message_id,
            Priority=0,
            AffectedSOPClassUID=self._context.abstract_syntax,
            AffectedSOPInstanceUID=uid,
        )
        self._channel.stream(self._context, command, encoder.Encoder(self._context.syntax).chunks(dataset))
        response, _ = self._await_response()
        return response

    def find(self, keys: Values, limit: int, tick: Tick = lambda: None) -> Found:
        """Send a C-FIND with these query keys, and return up to `limit` matches.

        The query is cancelled once it passes the limit. Raise `QueryRefused` if it fails without any match.
        """
        self._request(Operation.C_FIND, keys, Priority=0)
        matches: list[DataSet] = []
        while True:
            response, match = self._await_response(tick=tick)
            if response.status not in _PENDING:
                break
            matches.append(match)
            if len(matches) == limit + 1:
                cancel = {"CommandField": Operation.C_CANCEL, "MessageIDBeingRespondedTo": self._message_id}
                self._send(commands.encode(has_data=False, **cancel))
            elif len(matches) > 2 * limit + _MATCHES_AFTER_CANCEL:
                raise Violation("The peer does not stop sending matches.")
        status = response.status or statuses.SUCCESS
        if status and not matches and status not in (statuses.CANCEL, statuses.TOO_MANY_RESULTS):
            raise QueryRefused(f"{self.node} refused the query with status {status:04X}.")
        is_over_limit = len(matches) > limit
        is_cut = is_over_limit or status != statuses.SUCCESS
        failure = statuses.SUCCESS if is_over_limit else status
        return Found(matches[:limit], is_cut, failure)

    def rows(self, level: str, keys: Row, limit: int) -> tuple[list[Row], bool]:
        """Query at a level, and return each match as text by keyword, and whether the peer may hold more."""
        found = self.find({"QueryRetrieveLevel": level, **keys}, limit)
        return [{keyword: text_of(match, keyword) for keyword in keys} for match in found.matches], found.is_cut

    def move(self, level: str, keys: Row, patience: float, tick: Tick = lambda: None) -> Command:
        """Ask the node by C-MOVE to send what the query keys name to our AE title. Return the final response."""
        self._request(
            Operation.C_MOVE, {"QueryRetrieveLevel": level, **keys}, Priority=0, MoveDestination=self.our_title
        )
        while True:
            response, _ = self._await_response(patience, tick)
            if response.status not in _PENDING:
                break
            tick()
        if response.status == statuses.MOVE_DESTINATION_UNKNOWN:
            raise CallFailed(f"{self.node} does not know where {self.our_title} listens. Register the archive on it.")
        return response

    def listen(self, seconds: float, is_done: Callable[[], bool]) -> None:
        """Keep the association open for reports, until `is_done` says so or the seconds have passed."""
        deadline = time.monotonic() + seconds
        while not is_done() and time.monotonic() < deadline:
            if self._channel.has_input(within=0.1):
                self._receive_response()


class QueryRefused(CallFailed):
    """The node answered a C-FIND with a failure. The association can still be used."""


def relational(sop_class: str) -> list[Any]:
    """Return the options for `to` that ask for relational queries or retrievals, by extended negotiation."""
    item = SOPClassExtendedNegotiation()
    item.sop_class_uid = sop_class
    item.service_class_application_information = b"\1"
    return [item]


@contextmanager
def to(node: Node, sop_class: str, our_title: str = "", options: Sequence[Any] = ()) -> Iterator[Call]:
    """Open an association with the node for one SOP class, and yield a `Call` on it.

    Whatever goes wrong on the network raises `CallFailed`.
    """
    with pool.reading():
        settings = NetworkSettings.load()
    our_title = our_title or settings.archive_title
    with requestor.channel_to(node, our_title, [(sop_class, syntaxes.UNCOMPRESSED)], settings, options) as channel:
        if not channel.contexts:
            raise CallFailed(f"{node} answers, but does not accept {uids.name(sop_class)}.")
        try:
            yield Call(channel, node, our_title, channel.contexts[_ONLY_CONTEXT_ID])
        except Ended as error:
            raise CallFailed(f"The association with {node} ended. {error}") from None


def echo(node: Node, our_title: str = "") -> None:
    """Send a C-ECHO to the node. Raise `CallFailed` if it does not succeed."""
    with to(node, sop_classes.VERIFICATION, our_title) as call:
        call.ask(Operation.C_ECHO)
