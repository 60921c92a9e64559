"""Reads FORUM_TRUSTED_PROXIES, and finds the address of a client whose request came through proxies."""

import ipaddress
import os
import re
from collections.abc import Sequence

from django.core.exceptions import ImproperlyConfigured

Address = ipaddress.IPv4Address | ipaddress.IPv6Address
Network = ipaddress.IPv4Network | ipaddress.IPv6Network

_IPV4_MAPPED = ipaddress.IPv6Network("::ffff:0:0/96")
# Some load balancers write `192.0.2.1:4711` or `[2001:db8::1]:4711`.
_WITH_PORT = re.compile(r"\[(?P<ipv6>.+)\](?::\d+)?|(?P<ipv4>[\d.]+):\d+")


def trusted_networks() -> list[Network]:
    """Return the networks that FORUM_TRUSTED_PROXIES lists, with commas or spaces between them."""
    return [_network(word) for word in os.environ.get("FORUM_TRUSTED_PROXIES", "").replace(",", " ").split()]


def _network(word: str) -> Network:
    """Parse one entry of FORUM_TRUSTED_PROXIES. An IPv4-mapped network becomes IPv4."""
    try:
        network = ipaddress.ip_network(word)
    except ValueError:
        raise ImproperlyConfigured(
            f"FORUM_TRUSTED_PROXIES: {word!r} is not an address like 127.0.0.1 or a network like 10.0.0.0/24."
        ) from None
    if isinstance(network, ipaddress.IPv6Network) and network.subnet_of(_IPV4_MAPPED):
        return ipaddress.IPv4Network((network.network_address.ipv4_mapped, network.prefixlen - _IPV4_MAPPED.prefixlen))
    return network


def parse_address(text: str) -> Address | None:
    """Return the IP address in `text` without port or zone, or None if there is none. IPv4-mapped becomes IPv4."""
    text = text.strip()
    match = _WITH_PORT.fullmatch(text)
    if match:
        text = match["ipv6"] or match["ipv4"]
    try:
        address = ipaddress.ip_address(text.partition("%")[0])
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def is_trusted(address: Address, trusted: Sequence[Network]) -> bool:
    return any(address in network for network in trusted)


def client_address(peer: Address, forwarded_for: str, trusted: Sequence[Network]) -> Address:
    """Return the nearest address that is not a trusted proxy's.

    Each proxy appends its own caller to X-Forwarded-For. What stands further left, the client may have made up.
    """
    client = peer
    for hop in reversed(forwarded_for.split(",")):
        if not is_trusted(client, trusted):
            break
        caller = parse_address(hop)
        if caller is None:
            break
        client = caller
    return client
