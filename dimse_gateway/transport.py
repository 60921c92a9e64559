"""PDUs on a blocking socket (PS3.8 section 9.3), read into one reused buffer."""

import errno
import select
import socket
import ssl
import struct
import threading
import time
from contextlib import suppress
from enum import IntEnum

# What we announce, and the most that we read of any PDU.
MAX_PDU_LENGTH = 256 * 1024

_HEADER = struct.Struct(">BxI")
# One second, as a C `timeval`. A blocked call returns this often, so that we can check its deadline and for a stop.
_TICK = struct.pack("ll", 1, 0)
_QUICKACK = getattr(socket, "TCP_QUICKACK", None)
# IOV_MAX on Linux and macOS.
_MAX_PARTS = 1024
_NEVER = threading.Event()
# The first byte that a TLS client sends.
_TLS_HANDSHAKE = 0x16
# The source in an A-ABORT: the application, or the protocol layer (PS3.8 table 9-26).
_SERVICE_USER = 0
_SERVICE_PROVIDER = 2


class Pdu(IntEnum):
    """The type byte of a PDU, which is the unit that DICOM sends over TCP."""

    ASSOCIATE_RQ = 1
    ASSOCIATE_AC = 2
    ASSOCIATE_RJ = 3
    DATA = 4
    RELEASE_RQ = 5
    RELEASE_RP = 6
    ABORT = 7


class AbortReason(IntEnum):
    """The reason given in an A-ABORT (PS3.8 table 9-26)."""

    NOT_SPECIFIED = 0
    UNRECOGNIZED_PDU = 1
    UNEXPECTED_PDU = 2
    INVALID_PARAMETER = 6


class Ended(Exception):
    """The association cannot go on. The message says why, for an administrator."""


class PeerGone(Ended):
    """The peer aborted, stopped reading or lost the connection, so there is nobody to send an A-ABORT to."""


class Violation(Ended):
    """We must end the association with an A-ABORT, usually because the peer broke the protocol or a limit."""

    def __init__(self, message: str, reason: AbortReason = AbortReason.NOT_SPECIFIED) -> None:
        super().__init__(message)
        self.reason = reason


def pdu(kind: Pdu, body: bytes = bytes(4)) -> bytes:
    """Encode a PDU. The default body is the four reserved bytes of a release request or response."""
    return _HEADER.pack(kind, len(body)) + body


class Transport:
    """Reads and sends PDUs on one socket. `timeout` is how many seconds the peer may stall."""

    def __init__(self, sock: socket.socket, timeout: float, stopping: threading.Event = _NEVER) -> None:
        self.timeout = timeout
        self._socket = sock
        self._stopping = stopping
        # Grown when first needed, so that an idle or hostile connection costs little.
        self._buffer = memoryview(bytearray(16 * 1024))
        # The bytes between these two offsets have been received and not yet taken.
        self._start = self._end = 0
        self._readable = select.poll()
        self._readable.register(sock, select.POLLIN)
        self._tls = sock if isinstance(sock, ssl.SSLSocket) else None
        # OpenSSL would go on waiting after the socket's own timeout.
        sock.settimeout(1 if self._tls else None)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, _TICK)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, _TICK)

    def has_input(self, within: float = 0) -> bool:
        """Return whether there is something to read, waiting up to `within` seconds for it."""
        is_buffered = self._end > self._start or (self._tls and self._tls.pending())
        return bool(is_buffered or self._readable.poll(within * 1000))

    def await_input(self, seconds: float) -> None:
        """Wait for the next message to begin.

        Raise `Violation` if the seconds pass or the archive is stopping. Only this wait looks for a stop, so that none
        falls in the middle of a message.
        """
        deadline = time.monotonic() + seconds
        if self._start == self._end:
            self._start = self._end = 0
        while self._start == self._end and not self._receive():
            if self._stopping.is_set():
                raise Violation("The archive is stopping.")
            if time.monotonic() > deadline:
                raise Violation(f"The peer sent nothing for {seconds:g} seconds.")

    def read(self) -> tuple[int, memoryview]:
        """Return the next PDU's type and body. The body is valid only until the next call."""
        deadline = time.monotonic() + self.timeout
        kind, length = _HEADER.unpack(self._take(_HEADER.size, deadline))
        if not Pdu.ASSOCIATE_RQ <= kind <= Pdu.ABORT:
            hint = " It may be trying TLS, for which the archive has no certificate." if kind == _TLS_HANDSHAKE else ""
            raise Violation(f"The peer sent something that is not DICOM.{hint}", AbortReason.UNRECOGNIZED_PDU)
        if length > MAX_PDU_LENGTH:
            message = f"The peer sent a PDU of {length:,} bytes, and the limit is {MAX_PDU_LENGTH:,}."
            raise Violation(message, AbortReason.INVALID_PARAMETER)
        if kind == Pdu.ABORT:
            raise PeerGone("The peer aborted the association.")
        return kind, self._take(length, deadline)

    def _take(self, length: int, deadline: float) -> memoryview:
        """Return the next `length` bytes as a view of the buffer, and receive more until they are there."""
        if self._start + length > len(self._buffer):
            waiting = self._buffer[self._start : self._end]
            if length > len(self._buffer) // 2:
                self._buffer = memoryview(bytearray(4 * MAX_PDU_LENGTH))
            self._buffer[: len(waiting)] = waiting
            self._start, self._end = 0, len(waiting)
        while self._end - self._start < length:
            if time.monotonic() > deadline:
                raise Violation(f"The peer stalled for {self.timeout:g} seconds within a message.")
            if _QUICKACK:
                # A sender with Nagle's algorithm waits for this, and a delayed one costs 40 ms.
                self._socket.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)
            self._receive()
        self._start += length
        return self._buffer[self._start - length : self._start]

    def _receive(self) -> bool:
        """Receive into the buffer, waiting for one tick at most. Return whether anything came."""
        try:
            count = self._socket.recv_into(self._buffer[self._end :])
        except (BlockingIOError, TimeoutError) as error:
            if error.errno == errno.ETIMEDOUT:
                raise PeerGone("The peer has vanished.") from None
            return False
        except OSError as error:
            raise PeerGone(f"The connection broke: {error.strerror}.") from None
        if not count:
            raise PeerGone("The peer closed the connection without releasing the association.")
        self._end += count
        return True

    def send(self, *parts: bytes | memoryview) -> None:
        """Send all the parts in order. Without TLS they go out in one system call, and are not joined first."""
        if self._tls:
            parts = (b"".join(parts),)
        unsent = [part for part in parts if part]
        deadline = time.monotonic() + self.timeout
        while unsent:
            try:
                sent = self._tls.send(unsent[0]) if self._tls else self._socket.sendmsg(unsent[:_MAX_PARTS])
            except (BlockingIOError, TimeoutError):
                if time.monotonic() > deadline:
                    raise PeerGone(f"The peer read nothing for {self.timeout:g} seconds.") from None
                continue
            except OSError as error:
                raise PeerGone(f"The connection broke: {error.strerror}.") from None
            deadline = time.monotonic() + self.timeout
            # Drop the parts that went out in full, and what went out of the next one.
            parts_sent = 0
            while parts_sent < len(unsent) and sent >= len(unsent[parts_sent]):
                sent -= len(unsent[parts_sent])
                parts_sent += 1
            del unsent[:parts_sent]
            if sent:
                unsent[0] = memoryview(unsent[0])[sent:]

    def abort(self, reason: AbortReason = AbortReason.NOT_SPECIFIED) -> None:
        """Send an A-ABORT if the connection still takes it."""
        source = _SERVICE_PROVIDER if reason else _SERVICE_USER
        flags = 0 if self._tls else socket.MSG_DONTWAIT
        with suppress(OSError):
            self._socket.send(pdu(Pdu.ABORT, bytes((0, 0, source, reason))), flags)

    def close(self, linger: bool = False) -> None:
        """Close the socket.

        With `linger`, first read and drop what the peer still sends, for about a second. That lets it read our last
        PDU, since closing with unread input would reset the connection.
        """
        with suppress(OSError), self._socket:
            if self._tls:
                self._tls.unwrap()
            if linger:
                self._socket.shutdown(socket.SHUT_WR)
                deadline = time.monotonic() + 1
                while self._socket.recv_into(self._buffer) and time.monotonic() < deadline:
                    pass
