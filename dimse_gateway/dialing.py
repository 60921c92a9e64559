"""Reaching another node, and saying in words why we could not."""

import socket

from forum.nodes.models import Node

# By source and reason of an A-ASSOCIATE-RJ (PS3.8 table 9-21).
_REJECTIONS = {
    (1, 3): "it does not know our AE title {ours}. Register the archive on it",
    (1, 7): "it says that its AE title is not {theirs}",
    (3, 1): "it is too busy",
    (3, 2): "it has too many associations open",
}


class CallFailed(Exception):
    """The message is for an administrator."""


def check_address(node: Node) -> None:
    if not node.enabled:
        raise CallFailed(f"The node {node} is switched off in the archive.")
    if not node.host or not node.port:
        raise CallFailed(f"The node {node} has no host and port. Enter where it listens.")


def connect(node: Node, timeout: float) -> socket.socket:
    check_address(node)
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


def rejection(node: Node, our_title: str, source: int | None, reason: int | None) -> CallFailed:
    why = _REJECTIONS.get((source or 0, reason or 0), "it gave no reason. Check both AE titles on it")
    return CallFailed(f"{node} rejected the association: {why.format(ours=our_title, theirs=node)}.")
