"""TLS for DIMSE, HL7 and the web server. Each new connection gets the certificates that are in the files now.

The DIMSE and HL7 ports also serve plain connections: a handshake's first byte starts neither a PDU nor an MLLP frame.
"""

import logging
import socket
import ssl
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from django.conf import settings

logger = logging.getLogger(__name__)

_HANDSHAKE = b"\x16"


class _Certificates:
    """Makes a context from files, and makes it anew when they change. While they are unusable, the former one stays."""

    def __init__(self, is_server: bool, certificate: str, key: str, authorities: str) -> None:
        self._is_server, self._certificate, self._key, self._authorities = is_server, certificate, key, authorities
        self._lock = threading.Lock()
        self._contents = self._read()
        self._context = self._load()

    def context(self) -> ssl.SSLContext:
        with self._lock:
            contents = self._read()
            if contents != self._contents:
                self._contents = contents
                try:
                    self._context = self._load()
                except OSError:
                    logger.warning(
                        "The changed TLS files cannot be used, so the former ones stay. Each must be a whole, "
                        "readable PEM file, and the key must be the certificate's."
                    )
            return self._context

    def _read(self) -> list[bytes | None]:
        """Return what the files hold. Their times and sizes would miss a copy that keeps both."""
        contents: list[bytes | None] = []
        for path in filter(None, (self._certificate, self._key, self._authorities)):
            try:
                contents.append(Path(path).read_bytes())
            except OSError:
                contents.append(None)
        return contents

    def _load(self) -> ssl.SSLContext:
        purpose = ssl.Purpose.CLIENT_AUTH if self._is_server else ssl.Purpose.SERVER_AUTH
        context = ssl.create_default_context(purpose, cafile=self._authorities or None)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        if self._certificate:
            # Without a password, OpenSSL would ask for one at the terminal.
            context.load_cert_chain(self._certificate, self._key or None, password="")
        if self._is_server and self._authorities:
            context.verify_mode = ssl.CERT_OPTIONAL
        return context


_certificates = cache(_Certificates)


def _ours(is_server: bool) -> ssl.SSLContext:
    return _certificates(is_server, settings.TLS_CERT, settings.TLS_KEY, settings.TLS_CA).context()


def web_context() -> ssl.SSLContext:
    """Return the context of the web server, which asks browsers for no certificate."""
    return _certificates(True, settings.TLS_CERT, settings.TLS_KEY, "").context()


def preload() -> None:
    """Load the files at start, so that there are former ones if the first connection comes during a renewal."""
    with suppress(OSError):
        if settings.TLS_CERT:
            _ours(is_server=True)
            web_context()
        if settings.TLS_CERT or settings.TLS_CA:
            _ours(is_server=False)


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
