"""Listening sockets, and their addresses as people write them."""

import argparse
import errno
import socket

from django.core.management import CommandError

BACKLOG = 1024


def port_number(text: str) -> int:
    """Parse a command-line argument as a port from 0 to 65535."""
    if not (text.isascii() and text.isdigit()) or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"{text!r} is not a port from 0 to 65535")
    return int(text)


def listen(host: str, port: int, option: str) -> socket.socket:
    """Return a socket that listens on the host and port, or raise `CommandError`. The host `::` takes IPv4 too.

    `option` is the flag that would choose another port, for the error message.
    """
    host = host.strip("[]")
    try:
        candidates = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        # The lowest address family wins, which prefers IPv4 if the host has both.
        family, _, _, _, address = min(candidates, key=lambda entry: entry[0])
        return socket.create_server(address, family=family, backlog=BACKLOG, dualstack_ipv6=host == "::")
    except (OSError, UnicodeError, ValueError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise CommandError(f"Port {port} is already in use. Free it, or choose another with {option}.") from None
        reason = getattr(error, "strerror", None) or error
        raise CommandError(f"Cannot listen on {host}, port {port}: {reason}") from None


def address_of(listener: socket.socket) -> str:
    """Return `host:port` for a listening socket. If it listens on all addresses, the host is this machine's name."""
    host, port = listener.getsockname()[:2]
    if host in ("0.0.0.0", "::"):
        host = socket.gethostname()
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
