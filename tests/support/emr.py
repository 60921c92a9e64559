"""A simulated EMR that sends and receives HL7. It parses the archive's messages with python-hl7."""

import itertools
import socket
import socketserver
import threading
from contextlib import contextmanager

import hl7

from tests.support.processes import LOOPBACK

PID = "PID|1||P1||Müller^Zoë||19600214|F"
_numbers = itertools.count(1)


def segment(name, **fields):
    """Build a segment from numbered fields. For example, `segment("OBR", f4="X")` is `OBR||||X`."""
    return "|".join([name, *(str(fields.get(f"f{n}", "")) for n in range(1, max(int(key[1:]) for key in fields) + 1))])


def message(kind, *segments, charset="", answers="|"):
    """Build a message of this kind, with a new control ID. `answers` is MSH-15 and MSH-16, as in `AL|NE`."""
    header = f"MSH|^~\\&|EMR|CLINIC|ARCHIVE||20260105101500||{kind}|M{next(_numbers)}|P|2.5.1|||{answers}||{charset}"
    return "\r".join([header, *segments]) + "\r"


def read_frame(sock):
    """Read one MLLP frame from the socket, and return the parsed message."""
    data = b""
    while not data.endswith(b"\x1c\r"):
        chunk = sock.recv(65536)
        assert chunk, "The connection closed."
        data += chunk
    return hl7.parse(data[1:-2].decode(errors="replace"))


def verdict(ack):
    """Summarise an acknowledgment as `AA`, or as its code, error and field, such as `AE 102 PID-7`."""
    if ack["MSA.1"] in ("AA", "CA"):
        return ack["MSA.1"]
    name, _, field = [*str(ack.segment("ERR")[2]).split("^"), ""][:3]
    return f"{ack['MSA.1']} {ack['ERR.3']} {name}-{field}".rstrip("-")


class Emr:
    """A client of the archive's HL7 port."""

    def __init__(self, port):
        self.port = port

    def connect(self):
        return socket.create_connection((LOOPBACK, self.port), 30)

    def exchange(self, data):
        """Send a message, as text or bytes, on a new connection, and return the first acknowledgment."""
        with self.connect() as sock:
            sock.sendall(b"\x0b" + (data if isinstance(data, bytes) else data.encode()) + b"\x1c\r")
            return read_frame(sock)

    def all_answers(self, data):
        """Send a message and hang up. Return every acknowledgment that came."""
        with self.connect() as sock:
            sock.sendall(b"\x0b" + data.encode() + b"\x1c\r")
            sock.shutdown(socket.SHUT_WR)
            frames = sock.makefile("rb").read().split(b"\x1c\r")[:-1]
        return [hl7.parse(frame[1:].decode()) for frame in frames]

    def send(self, kind, *segments):
        """Build and send a message, and return the `verdict` of its acknowledgment."""
        return verdict(self.exchange(message(kind, *segments)))


@contextmanager
def listening_emr(answer="AA", port=0):
    """Run an EMR that acknowledges each message with `answer`, and yield it. Messages collect in `.received`."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            server.received.append(read_frame(self.request))
            self.request.sendall(b"\x0b" + str(server.received[-1].create_ack(server.answer)).encode() + b"\x1c\r")

    class Server(socketserver.TCPServer):
        allow_reuse_address = True

    with Server((LOOPBACK, port), Handler) as server:
        server.received, server.answer, server.port = [], answer, server.server_address[1]
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            yield server
        finally:
            server.shutdown()
