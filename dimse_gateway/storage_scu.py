"""Sends instances by C-STORE, on associations of our own or on the one that asked by C-GET."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TypeVar

from dimse_gateway import commands, requestor
from dimse_gateway.channel import Channel, Context
from dimse_gateway.commands import RESPONSE, Command, Operation
from dimse_gateway.requestor import CallFailed, Proposal
from dimse_gateway.transport import Ended, Violation
from forum.archive import outgoing
from forum.archive.errors import Unavailable
from forum.archive.models import Instance
from forum.archive.outgoing import Outgoing
from forum.imaging import syntaxes, uids
from forum.imaging.errors import Unreadable
from forum.nodes.models import NetworkSettings, Node

T = TypeVar("T")

# An association cannot have more presentation contexts.
MAX_CONTEXTS = 128
_MAX_MESSAGE_ID = 0xFFFF


class Sender:
    """Sends the archive's instances by C-STORE on one open association."""

    def __init__(self, channel: Channel, latin1: bool, await_response: Callable[[], Command]) -> None:
        self._channel = channel
        self._latin1 = latin1
        self._await_response = await_response
        self._message_id = 0
        # The contexts that we may send on, by SOP class and then by transfer syntax.
        self._contexts: dict[str, dict[str, Context]] = defaultdict(dict)
        for context in channel.contexts.values():
            if context.sends:
                self._contexts[context.abstract_syntax].setdefault(context.syntax, context)

    def send_all(
        self, things: Iterable[tuple[T, Instance | None]], **fields: int | str
    ) -> Generator[tuple[T, Command | Unavailable], None, None]:
        """Send each instance, and yield its thing with the receiver's response, or with why it could not be sent.

        A thing is whatever the caller wants back with the result. The next file is read and checked while the
        receiver works on the last. Close the generator to stop early.
        """
        unanswered: list[T] = []
        for thing, instance in things:
            with ExitStack() as stack:
                opened = self._open(instance, stack)
                if unanswered:
                    yield unanswered.pop(), self._response()
                if isinstance(opened, Unavailable):
                    yield thing, opened
                else:
                    self._transmit(*opened, fields)
                    unanswered.append(thing)
        if unanswered:
            yield unanswered.pop(), self._response()

    def syntax_for(self, instance: Instance) -> str | None:
        """Return the transfer syntax that the instance would be sent in, or None if the receiver accepts none."""
        accepted = list(self._contexts[instance.sop_class_uid])
        return instance.syntax if instance.syntax in accepted else syntaxes.best_uncompressed(accepted)

    def _open(self, instance: Instance | None, stack: ExitStack) -> tuple[Instance, Outgoing] | Unavailable:
        """Open an instance for sending until `stack` closes, or return the error that says why it cannot be sent."""
        if not instance:
            return Unavailable("It has left the archive.")
        contexts = self._contexts.get(instance.sop_class_uid)
        if not contexts:
            return Unavailable(f"The receiver does not accept {uids.name(instance.sop_class_uid)}.")
        try:
            return instance, stack.enter_context(outgoing.opened(instance, contexts, self._latin1))
        except Unavailable as error:
            return error

    def _transmit(self, instance: Instance, data: Outgoing, fields: dict[str, int | str]) -> None:
        """Send the C-STORE request for an opened instance, without waiting for the response."""
        self._message_id = self._message_id % _MAX_MESSAGE_ID + 1
        request = commands.encode(
            has_data=True,
            AffectedSOPClassUID=instance.sop_class_uid,
            AffectedSOPInstanceUID=instance.uid,
            CommandField=Operation.C_STORE,
            MessageID=self._message_id,
            Priority=0,
            **fields,
        )
        try:
            self._channel.stream(self._contexts[instance.sop_class_uid][data.syntax], request, data.chunks)
        except (OSError, Unreadable, Unavailable) as error:
            raise Violation(f"The file of {instance.uid} failed while it was sent.") from error

    def _response(self) -> Command:
        """Wait for the response to the last C-STORE. Raise `Violation` if anything else comes."""
        response = self._await_response()
        expected = (Operation.C_STORE | RESPONSE, self._message_id)
        if (response.field, response.responding_to) != expected or response.status is None:
            raise Violation("The peer answered our C-STORE with something else.")
        return response


class _OwnAssociationSender(Sender):
    """A sender on an association that we opened.

    If that association ends, it raises `CallFailed`. `Ended` would be taken for the end of the association that asked
    for the C-MOVE.
    """

    def __init__(self, channel: Channel, node: Node, keeps_text: bool) -> None:
        super().__init__(channel, node.wants_latin1 and not keeps_text, lambda: _receive_command(channel))
        self._node = node

    def send_all(
        self, things: Iterable[tuple[T, Instance | None]], **fields: int | str
    ) -> Generator[tuple[T, Command | Unavailable], None, None]:
        try:
            yield from super().send_all(things, **fields)
        except Ended as error:
            raise CallFailed(f"The association with {self._node} ended. {error}") from None


def plan(wanted: Iterable[tuple[T, str, str]]) -> Iterator[tuple[list[Proposal], list[T]]]:
    """Divide what is to be sent among as many associations as it takes, and yield each one's proposals and things.

    `wanted` has each thing with its SOP class and stored syntax. Each stored syntax gets a context of its own, and each
    class gets one more, uncompressed, to fall back on.
    """
    by_kind: dict[tuple[str, str], list[T]] = defaultdict(list)
    for thing, sop_class, syntax in wanted:
        by_kind[sop_class, syntax].append(thing)
    proposals: dict[Proposal, None] = {}  # Used as an ordered set.
    things: list[T] = []
    for (sop_class, syntax), things_of_kind in by_kind.items():
        needed = dict.fromkeys([(sop_class, (syntax,)), (sop_class, syntaxes.UNCOMPRESSED)])
        if len(proposals | needed) > MAX_CONTEXTS:
            yield list(proposals), things
            proposals = {}
            things = []
        proposals |= needed
        things += things_of_kind
    if things:
        yield list(proposals), things


@contextmanager
def sender_to(
    node: Node, our_title: str, proposals: Sequence[Proposal], settings: NetworkSettings, keeps_text: bool = False
) -> Iterator[Sender]:
    """Open an association with the node, and yield a `Sender` on it.

    Raise `CallFailed` if it cannot be opened. With `keeps_text`, text is not converted to Latin-1 even if the node
    wants that.
    """
    with requestor.channel_to(node, our_title, proposals, settings) as channel:
        yield _OwnAssociationSender(channel, node, keeps_text)


def _receive_command(channel: Channel) -> Command:
    """Return the command of the next message. Raise `Violation` if the peer asks for release instead."""
    message = channel.receive(channel.transport.timeout)
    if not message:
        raise Violation("The peer asked for release instead of answering.")
    return message.command
