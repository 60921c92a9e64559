"""Finds out where the gateway listens, as a person must enter it on a device. Nothing is sent over the network."""

import errno
import fcntl
import ipaddress
import socket
import struct
from dataclasses import dataclass

from dimse_gateway.models import Gateway

# Linux's requests for the flags and the IPv4 address of an interface. See netdevice(7).
_SIOCGIFFLAGS = 0x8913
_SIOCGIFADDR = 0x8915
_IFF_RUNNING = 0x40
# An `ifreq` is the interface's name, followed by its flags or by its address.
_FLAGS_REQUEST = struct.Struct("16sH22x")
_ADDRESS_REQUEST = struct.Struct("16s4x4s16x")


@dataclass(frozen=True)
class Place:
    """The addresses and the port at which devices reach the gateway."""

    addresses: list[str]
    port: int
    is_loopback_only: bool


def place() -> Place | None:
    """Return where the gateway listens, or None if it does not run.

    Of several gateways, this machine's counts, or else the one that started last. Only this machine's can be checked.
    """
    machine = socket.gethostname()
    local = Gateway.objects.filter(machine=machine).first()
    if local and _is_listening(local):
        addresses = [local.host] if local.host else _own_addresses() or [machine]
        return Place(addresses, local.port, is_loopback(local.host))
    other = Gateway.objects.exclude(machine=machine).order_by("started_at").last()
    if other:
        return Place([other.host or other.machine], other.port, is_loopback(other.host))
    return None


def is_loopback(host: str) -> bool:
    """Return whether this address or name leads only to the machine on which it is used."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _is_listening(gateway: Gateway) -> bool:
    """Return whether the port of a gateway on this machine is taken. A gateway's row outlives its process."""
    family = socket.AF_INET6 if ":" in gateway.host else socket.AF_INET
    with socket.socket(family) as probe:
        # With this option, only a listening socket is in the way, and the probe is in nobody's.
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((gateway.host or "127.0.0.1", gateway.port))
        except OSError as error:
            # We may not be allowed to try a low port, such as 104.
            return error.errno != errno.EADDRNOTAVAIL
    return False


def _own_addresses() -> list[str]:
    """Return the IPv4 addresses of this machine's connected interfaces, without loopback."""
    addresses = []
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
        for _, name in socket.if_nameindex():
            request = _FLAGS_REQUEST.pack(name.encode(), 0)
            try:
                _, flags = _FLAGS_REQUEST.unpack(fcntl.ioctl(handle, _SIOCGIFFLAGS, request))
                _, address = _ADDRESS_REQUEST.unpack(fcntl.ioctl(handle, _SIOCGIFADDR, request))
            except OSError:
                continue  # It has no IPv4 address.
            if flags & _IFF_RUNNING:
                addresses.append(socket.inet_ntoa(address))
    return [address for address in addresses if not is_loopback(address)]
