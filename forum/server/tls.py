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

_HANDSHAKE_FIRST_BYTE = b"\x16"
_HANDSHAKE_SECONDS = 30


class _Certificates:
    """A TLS context that is loaded from files, and loaded again when they change."""

    def __init__(self, is_server: bool, certificate: str, private_key: str, authorities: str) -> None:
        self._is_server = is_server
        self._certificate = certificate
        self._private_key = private_key
        self._authorities = authorities
        self._lock = threading.Lock()
        self._contents = self._read()
        self._context = self._load()

    def context(self) -> ssl.SSLContext:
        """Return the context for what the files hold. While they are unusable, the former context stays."""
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
        for path in filter(None, (self._certificate, self._private_key, self._authorities)):
            try:
                contents.append(Path(path).read_bytes())
            except OSError:
                contents.append(None)
        return contents

    def _load(self) -> ssl.SSLContext:
        """Build a context from the files. A server with authorities asks callers for a certificate, but needs none."""
        purpose = ssl.Purpose.CLIENT_AUTH if self._is_server else ssl.Purpose.SERVER_AUTH
        context = ssl.create_default_context(purpose, cafile=self._authorities or None)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        if self._certificate:
            # Without a password, OpenSSL would ask for one at the terminal.
            context.load_cert_chain(self._certificate, self._private_key or None, password="")
        if self._is_server and self._authorities:
            context.verify_mode = ssl.CERT_OPTIONAL
        return context


_certificates = cache(_Certificates)


def _peer_context(is_server: bool) -> ssl.SSLContext:
    """Return the context for DIMSE and HL7 connections, for either the server's or the client's side."""
    return _certificates(is_server, settings.TLS_CERT, settings.TLS_KEY, settings.TLS_CA).context()


def web_context() -> ssl.SSLContext:
    """Return the context of the web server, which asks browsers for no certificate."""
    return _certificates(True, settings.TLS_CERT, settings.TLS_KEY, "").context()


def preload() -> None:
    """Load the files at start, so that a first connection during a renewal has a context to fall back on."""
    with suppress(OSError):
        if settings.TLS_CERT:
            _peer_context(is_server=True)
            web_context()
        if settings.TLS_CERT or settings.TLS_CA:
            _peer_context(is_server=False)


def accepted(sock: socket.socket, timeout: float | None) -> socket.socket:
    """Return an incoming connection wrapped in TLS if the peer starts a handshake, and otherwise as it is.

    Without a certificate of our own it is never wrapped. The caller must close the socket that is returned.
    """
    if not settings.TLS_CERT:
        return sock
    sock.settimeout(timeout)
    if sock.recv(1, socket.MSG_PEEK) != _HANDSHAKE_FIRST_BYTE:
        return sock
    sock.settimeout(timeout or _HANDSHAKE_SECONDS)
    return _peer_context(is_server=True).wrap_socket(sock, server_side=True)


def connected(sock: socket.socket, host: str, certificate_name: str = "") -> socket.socket:
    """Return an outgoing connection wrapped in TLS.

    The peer's certificate must be from an authority that we trust, and for `certificate_name` or else for `host`.
    """
    return _peer_context(is_server=False).wrap_socket(sock, server_hostname=certificate_name or host)


def objection(sock: socket.socket, needs_tls: bool, certificate_name: str) -> str:
    """Return why a caller is refused for lacking TLS or the named certificate, or an empty string if it is not."""
    if not isinstance(sock, ssl.SSLSocket):
        return "It must use TLS." if needs_tls or certificate_name else ""
    certificate: dict[str, Any] = sock.getpeercert() or {}
    names = []
    for subject_part in certificate.get("subject", ()):
        names += [value for attribute, value in subject_part if attribute == "commonName"]
    names += [value for _, value in certificate.get("subjectAltName", ())]
    if certificate_name and certificate_name.lower() not in (str(name).lower() for name in names):
        return f"It must show a certificate for {certificate_name}."
    return ""


def words_for(error: OSError) -> str:
    """Return a sentence that tells a person why a TLS handshake failed."""
    reason = getattr(error, "verify_message", None) or getattr(error, "reason", None) or error.strerror or "no answer"
    return f"TLS failed: {str(reason).replace('_', ' ').lower().rstrip('.')}."
