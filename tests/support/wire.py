"""A peer that writes its PDUs by hand, for what well-behaved clients will not send."""

import io
import socket
import struct

from pydicom.filereader import read_dataset
from pynetdicom.dsutils import encode

from tests.support.objects import PHOTOGRAPH, dataset
from tests.support.processes import LOOPBACK

VERIFICATION = "1.2.840.10008.1.1"
STUDY_FIND = "1.2.840.10008.5.1.4.1.2.2.1"
IMPLICIT, EXPLICIT = "1.2.840.10008.1.2", "1.2.840.10008.1.2.1"
# The contexts that a `RawPeer` proposes unless told otherwise.
ECHO_CONTEXT, STORE_CONTEXT, FIND_CONTEXT = 1, 3, 5
DEFAULT_CONTEXTS = [(VERIFICATION, IMPLICIT), (PHOTOGRAPH, EXPLICIT), (STUDY_FIND, IMPLICIT)]
ACCEPT, REJECT, DATA, RELEASE, RELEASED, ABORT = 2, 3, 4, 5, 6, 7


def item(kind, body):
    """Encode an item of an association request or reply."""
    return struct.pack(">BxH", kind, len(body)) + body


APPLICATION_CONTEXT = item(0x10, b"1.2.840.10008.3.1.1.1")


def context_item(number, abstract, *syntaxes, more=b""):
    """Encode a proposed presentation context. `more` goes between the abstract and the transfer syntaxes."""
    offered = b"".join(item(0x40, syntax.encode()) for syntax in syntaxes)
    return item(0x20, bytes((number, 0, 0, 0)) + item(0x30, abstract.encode()) + more + offered)


def role_item(sop_class, is_scu, is_scp):
    """Encode an SCP/SCU role selection item."""
    return item(0x54, struct.pack(">H", len(sop_class)) + sop_class.encode() + bytes((is_scu, is_scp)))


def pdu(kind, body):
    """Encode a protocol data unit of this type."""
    return struct.pack(">BxI", kind, len(body)) + body


def pdv(context, data, is_command=False, last=True):
    """Encode a presentation data value, which is one fragment of a command or a data set."""
    return struct.pack(">IBB", len(data) + 2, context, is_command | last << 1) + data


def command(has_data, **values):
    """Encode a command set with these attributes, and its group length."""
    body = encode(dataset(CommandDataSetType=1 if has_data else 0x0101, **values), True, True)
    return struct.pack("<HHII", 0, 0, 4, len(body)) + body


def store_command(uid, message_id=1, sop_class=PHOTOGRAPH):
    return command(
        True, AffectedSOPClassUID=sop_class, CommandField=1, MessageID=message_id, AffectedSOPInstanceUID=uid
    )


def message(context, encoded_command, data=None):
    """Encode a command, and its data set if it has one, as P-DATA PDUs."""
    result = pdu(DATA, pdv(context, encoded_command, is_command=True))
    for start in range(0, len(data) or 1, 65_000) if data is not None else ():
        result += pdu(DATA, pdv(context, data[start : start + 65_000], last=start + 65_000 >= len(data)))
    return result


def echo_request(message_id=1):
    encoded = command(False, AffectedSOPClassUID=VERIFICATION, CommandField=0x30, MessageID=message_id)
    return message(ECHO_CONTEXT, encoded)


def find_request(keys, message_id=1, sop_class=STUDY_FIND, context=FIND_CONTEXT):
    encoded = command(True, AffectedSOPClassUID=sop_class, CommandField=0x20, MessageID=message_id)
    return message(context, encoded, encode(keys, True, True))


def cancel_request(context, message_id):
    return message(context, command(False, CommandField=0x0FFF, MessageIDBeingRespondedTo=message_id))


class RawPeer:
    """One end of a DIMSE connection, which sends whatever bytes a test gives it."""

    def __init__(self, port, title="DEVICE", host=LOOPBACK, accepted=None):
        """Connect to the port or, given an `accepted` socket, act as the side that was called."""
        self.title = title
        self.socket = accepted or socket.create_connection((host, port), timeout=30)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.reader = self.socket.makefile("rb")
        self.longest_pdu = 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.reader.close()
        self.socket.close()

    def request(self, contexts=DEFAULT_CONTEXTS, called="CZMA", max_length=16384, options=b""):
        """Request an association with these contexts, and return the type and the body of the answer."""
        proposed = b"".join(context_item(2 * index + 1, *context) for index, context in enumerate(contexts))
        user = item(0x50, item(0x51, struct.pack(">I", max_length)) + item(0x52, b"2.25.1") + options)
        return self.request_with(APPLICATION_CONTEXT + proposed + user, called)

    def request_with(self, items, called="CZMA"):
        """Request an association with these encoded items, and return the answer's type and body."""
        titles = called.encode().ljust(16) + self.title.encode().ljust(16)
        self.send(pdu(1, b"\0\1\0\0" + titles + bytes(32) + items))
        return self.read_pdu()

    def associate(self, *arguments, **options):
        """Request an association, check that it is accepted, and return this peer."""
        assert self.request(*arguments, **options)[0] == ACCEPT
        return self

    def send(self, data):
        self.socket.sendall(data)

    def read_pdu(self):
        kind, length = struct.unpack(">BxI", self.reader.read(6))
        self.longest_pdu = max(self.longest_pdu, length)
        return kind, self.reader.read(length)

    def is_ending(self):
        """Return whether the next PDU is anything but data. If it requests a release, grant that."""
        kind = self.reader.peek(1)[:1]
        if kind == bytes([RELEASE]):
            self.send(pdu(RELEASED, bytes(4)))
        return kind != bytes([DATA])

    def _read_part(self):
        """Read the fragments of one command or data set, and return them joined."""
        data = b""
        while True:
            kind, body = self.read_pdu()
            assert kind == DATA, f"Got a PDU of type {kind}."
            data, self.last_context = data + body[6:], body[4]
            if body[5] & 2:
                return data

    def response(self):
        """Read and return the next command, with its data set's bytes as `.data`."""
        answer = read_dataset(io.BytesIO(self._read_part()), True, True)
        answer.data = self._read_part() if answer.CommandDataSetType != 0x0101 else None
        return answer

    def echo(self):
        """Send a C-ECHO, and return its status."""
        self.send(echo_request())
        return self.response().Status

    def store(self, data, uid="2.25.7", context=STORE_CONTEXT, sop_class=PHOTOGRAPH):
        """Send an encoded data set by C-STORE, and return the response."""
        self.send(message(context, store_command(uid, sop_class=sop_class), data))
        return self.response()


def rejection(port, title="DEVICE", **options):
    """Request an association, and return the rejection's result, source and reason, or None if there is none.

    This is done by hand because pynetdicom can take a quick rejection for a failed connection.
    """
    with RawPeer(port, title) as peer:
        kind, body = peer.request(**options)
    return tuple(body[1:]) if kind == REJECT else None
