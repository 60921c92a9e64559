"""Who gets an association: a registered caller, from its own address if it is pinned, calling one of our titles."""

import socket
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from dimse_gateway.models import NOT_REGISTERED
from forum.nodes.models import NetworkSettings, Node
from forum.server.thread_server import plain_address

# Result, source and reason of an A-ASSOCIATE-RJ (PS3.8 table 9-21).
CALLING_TITLE_UNKNOWN = (1, 1, 3)
CALLED_TITLE_UNKNOWN = (1, 1, 7)
PROTOCOL_NOT_SUPPORTED = (1, 2, 2)
CONGESTION = (2, 3, 1)
LIMIT_EXCEEDED = (2, 3, 2)

# The number of open associations, by called AE title.
_open_associations: Counter[str] = Counter()
_counting = threading.Lock()


class Rejected(Exception):
    """The caller gets no association. `codes` go into the A-ASSOCIATE-RJ, and the message is for an administrator."""

    def __init__(self, codes: tuple[int, int, int], reason: str) -> None:
        super().__init__(reason)
        self.codes = codes


def check(node: Node | None, called_title: str, address: str, settings: NetworkSettings) -> Node:
    """Return the caller's node if it may call this title from this address. Otherwise raise `Rejected`."""
    wrong_title = f"It called {called_title or 'no title'}, but the archive is {' or '.join(settings.local_titles)}."
    is_ours = called_title in settings.local_titles
    if not node:
        raise Rejected(CALLING_TITLE_UNKNOWN, NOT_REGISTERED + ("" if is_ours else f" {wrong_title}"))
    if not node.enabled:
        raise Rejected(CALLING_TITLE_UNKNOWN, "Its node is switched off.")
    if node.pinned and address not in _addresses_of(node.host):
        raise Rejected(CALLING_TITLE_UNKNOWN, f"Its node accepts calls from {node.host} only.")
    if not is_ours:
        raise Rejected(CALLED_TITLE_UNKNOWN, wrong_title)
    return node


def _addresses_of(host: str) -> set[str]:
    """Return the IP addresses of a host, or none if its name cannot be resolved."""
    try:
        return {plain_address(str(socket_address[0])) for *_, socket_address in socket.getaddrinfo(host, None)}
    except OSError:
        return set()


@contextmanager
def place_at(called_title: str, limit: int) -> Iterator[None]:
    """Count one open association for a called AE title during the block. Raise `Rejected` if it is at its limit."""
    with _counting:
        if _open_associations[called_title] >= limit:
            raise Rejected(LIMIT_EXCEEDED, f"{called_title} already had its {limit} associations.")
        _open_associations[called_title] += 1
    try:
        yield
    finally:
        with _counting:
            _open_associations[called_title] -= 1
