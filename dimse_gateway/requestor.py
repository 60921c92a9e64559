"""Opening an association with another node, and saying in words why we could not."""

import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from pynetdicom import build_context
from pynetdicom.pdu import A_ASSOCIATE_RQ
from pynetdicom.pdu_primitives import A_ASSOCIATE

from dimse_gateway import association_items, negotiation
from dimse_gateway.association_items import ContextItem
from dimse_gateway.channel import Channel, Context
from dimse_gateway.transport import AbortReason, Ended, Pdu, Transport, Violation, pdu
from forum.db import writer
from forum.nodes.models import NetworkSettings, Node
from forum.server import tls

# The words for each source and reason of an A-ASSOCIATE-RJ (PS3.8 table 9-21).
_REJECTIONS = {
    (1, 3): "it does not know our AE title {ours}. Register the archive on it",
    (1, 7): "it says that its AE title is not {theirs}",
    (3, 1): "it is too busy",
    (3, 2): "it has too many associations open",
}


# A SOP class, and the transfer syntaxes of one context for it.
Proposal = tuple[str, tuple[str, ...]]


class CallFailed(Exception):
    """A request of ours to another node failed. The message says why, for an administrator."""


def _check_address(node: Node) -> None:
    """Raise `CallFailed` if the node is switched off, or has no host and port."""
    if not node.enabled:
        raise CallFailed(f"The node {node} is switched off in the archive.")
    if not node.host or not node.port:
        raise CallFailed(f"The node {node} has no host and port. Enter where it listens.")


def connect(node: Node, timeout: float) -> socket.socket:
    """Open a TCP connection to the node, or raise `CallFailed` with advice on what to check."""
    _check_address(node)
    place = f"{node.host}, port {node.port}"
    try:
        return socket.create_connection((node.host, node.port), timeout)
    except socket.gaierror:
        raise CallFailed(f"The host name {node.host} is not known. Check its spelling.") from None
    except ConnectionRefusedError:
        raise CallFailed(f"Nothing listens at {place}. Check the port, and that {node} is running.") from None
    except TimeoutError:
        raise CallFailed(
            f"No answer from {place} in {timeout:g} seconds. It may be off, or behind a firewall."
        ) from None
    except OSError as error:
        raise CallFailed(f"There is no way to {place}: {error.strerror}.") from None


def _rejection(node: Node, our_title: str, source: int | None, reason: int | None) -> CallFailed:
    """Return the error that explains a node's A-ASSOCIATE-RJ."""
    why = _REJECTIONS.get((source or 0, reason or 0), "it gave no reason. Check both AE titles on it")
    return CallFailed(f"{node} rejected the association: {why.format(ours=our_title, theirs=node)}.")


@contextmanager
def channel_to(
    node: Node, our_title: str, proposals: Sequence[Proposal], settings: NetworkSettings, options: Sequence[Any] = ()
) -> Iterator[Channel]:
    """Open an association with the node, and yield its channel.

    Raise `CallFailed` if it cannot be opened. The association is released when the block ends, or aborted if the block
    raises.
    """
    sock = connect(node, settings.connect_timeout)
    try:
        if node.uses_tls:
            sock = tls.connected(sock, node.host, node.certificate_name)
    except OSError as error:
        raise CallFailed(f"{node} at {node.host}, port {node.port}: {tls.words_for(error)}") from None
    transport = Transport(sock, settings.connect_timeout)
    try:
        try:
            channel = _associate(transport, node, our_title, proposals, options)
        except Ended as error:
            place = f"{node.host}, port {node.port}"
            raise CallFailed(f"Something listens at {place}, but it gave no DICOM answer. {error}") from None
        transport.timeout = settings.network_timeout
        writer.run_later(lambda: Node.note_contact(node.ae_title))
        yield channel
    except BaseException:
        transport.abort()
        raise
    else:
        # Every request has had its answer, so a failed release loses nothing.
        with suppress(Ended):
            transport.timeout = settings.connect_timeout
            transport.send(pdu(Pdu.RELEASE_RQ))
            transport.read()
    finally:
        transport.close()


def _associate(
    transport: Transport, node: Node, our_title: str, proposals: Sequence[Proposal], options: Sequence[Any]
) -> Channel:
    """Send an A-ASSOCIATE-RQ, and return a channel with the contexts that the node accepts."""
    # Presentation contexts have odd IDs.
    proposed = {2 * index + 1: proposal for index, proposal in enumerate(proposals)}
    request = A_ASSOCIATE()
    request.application_context_name = negotiation.APPLICATION_CONTEXT
    request.calling_ae_title = our_title
    request.called_ae_title = node.ae_title
    request.user_information = negotiation.our_identity() + list(options)
    for context_id, (sop_class, offered) in proposed.items():
        context = build_context(sop_class, list(offered))
        context.context_id = context_id
        request.presentation_context_definition_list.append(context)
    transport.send(A_ASSOCIATE_RQ(request).encode())

    kind, body = transport.read()
    if kind == Pdu.ASSOCIATE_RJ and len(body) >= 4:
        raise _rejection(node, our_title, source=body[2], reason=body[3])
    if kind != Pdu.ASSOCIATE_AC or len(body) <= negotiation.FIXED_PART:
        raise Violation("Its answer cannot be read.", AbortReason.INVALID_PARAMETER)
    answer = association_items.read(bytes(body[negotiation.FIXED_PART :]))
    contexts = {}
    for context_id, (sop_class, offered) in proposed.items():
        syntax = _agreed_syntax(answer.contexts.get(context_id), offered)
        if syntax:
            contexts[context_id] = Context(context_id, sop_class, syntax, serves=False, sends=True)
    return Channel(transport, contexts, answer.max_length)


def _agreed_syntax(item: ContextItem | None, offered: tuple[str, ...]) -> str | None:
    """Return the syntax of an accepted context. A peer need not repeat it if it was the only one on offer."""
    if not item or item.result != association_items.ACCEPTED:
        return None
    if not item.syntaxes and len(offered) == 1:
        return offered[0]
    if item.syntaxes and item.syntaxes[0] in offered:
        return item.syntaxes[0]
    return None
