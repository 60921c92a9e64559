"""TLS for DIMSE and HL7. A port serves both: a handshake's first byte starts neither a PDU nor an MLLP frame."""

import socket
import ssl
from functools import cache
from typing import Any

from django.conf import settings

_HANDSHAKE = b"\x16"


@cache
def _context(is_server: bool, certificate: str, key: str, authorities: str) -> ssl.SSLContext:
    context = ssl.create_default_context(
        ssl.Purpose.CLIENT_AUTH if is_server else ssl.Purpose.SERVER_AUTH, cafile=authorities or None
    )
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    if certificate:
        context.load_cert_chain(certificate, key or None)
    if is_server and authorities:
        context.verify_mode = ssl.CERT_OPTIONAL
    return context


def _ours(is_server: bool) -> ssl.SSLContext:
    return _context(is_server, settings.TLS_CERT, settings.TLS_KEY, settings.TLS_CA)


def accepted(sock: socket.socket, timeout: float | None) -> socket.socket:
    """The same socket, unless the peer starts a handshake. Close what this gives."""
    if not settings.TLS_CERT:
        return sock
    sock.settimeout(timeout)
    if sock.recv(1, socket.MSG_PEEK) != _HANDSHAKE:
        return sock
    sock.settimeout(timeout or 30)
    return _ours(is_server=True).wrap_socket(sock, server_side=True)


def connected(sock: socket.socket, host: str, certificate_name: str = "") -> socket.socket:
    """The peer's certificate must be from an authority that we trust, and for that name or else that host."""
    return _ours(is_server=False).wrap_socket(sock, server_hostname=certificate_name or host)


def objection(sock: socket.socket, needs_tls: bool, certificate_name: str) -> str:
    """Why a caller may not come in this way, if it may not."""
    if not isinstance(sock, ssl.SSLSocket):
        return "It must use TLS." if needs_tls or certificate_name else ""
    certificate: dict[str, Any] = sock.getpeercert() or {}
    names = [part[1] for entry in certificate.get("subject", ()) for part in entry if part[0] == "commonName"]
    names += [entry[1] for entry in certificate.get("subjectAltName", ())]
    if certificate_name and certificate_name.lower() not in (str(name).lower() for name in names):
        return f"It must show a certificate for {certificate_name}."
    return ""


def words_for(error: OSError) -> str:
    reason = getattr(error, "verify_message", None) or getattr(error, "reason", None) or error.strerror or "no answer"
    return f"TLS failed: {str(reason).replace('_', ' ').lower().rstrip('.')}."
