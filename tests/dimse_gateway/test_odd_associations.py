"""Tests peers that negotiate associations in unusual or faulty ways."""

import socket
import struct
import threading
from contextlib import contextmanager

import pytest
from pydicom.encaps import encapsulate
from pydicom.uid import JPEG2000Lossless, JPEGBaseline8Bit, RLELossless
from pynetdicom import build_role
from pynetdicom.dsutils import encode

from dimse_gateway import scu
from dimse_gateway.models import AssociationRecord
from dimse_gateway.requestor import CallFailed
from forum.nodes.models import Node
from tests.support import wire
from tests.support.objects import PHOTOGRAPH, data_set_bytes, dataset, file_bytes, image, sibling
from tests.support.peers import model
from tests.support.processes import LOOPBACK
from tests.support.stored import put
from tests.support.wire import APPLICATION_CONTEXT, EXPLICIT, IMPLICIT, VERIFICATION, RawPeer, context_item, item

VIDEO_CLASS, MPEG2, MPEG4 = "1.2.840.10008.5.1.4.1.1.77.1.4.1", "1.2.840.10008.1.2.4.100", "1.2.840.10008.1.2.4.102"
GET = str(model("StudyRoot", "Get"))
ECHO = context_item(1, VERIFICATION, IMPLICIT)
LENGTH_AND_CLASS = item(0x51, struct.pack(">I", 16384)) + item(0x52, b"2.25.1")


def user(more=b""):
    return item(0x50, LENGTH_AND_CLASS + more)


ODD_USER_ITEMS = {
    "an unknown item": item(0x77, b"maker") + user(),
    "an unknown sub-item": user(item(0x6F, b"maker")),
    "a long version name": user(item(0x55, b"SEVENTEEN_LETTERS")),
    "a version name padded with NUL": user(item(0x55, b"V1\0\0\xcd\xcd")),
    "a version name with an accent": user(item(0x55, b"GER\xc4T\\1")),
    "an empty version name": user(item(0x55, b"")),
    "a class that is no UID": item(0x50, item(0x52, b"maker's " * 20)),
    "a short role item": user(item(0x54, b"\0\x20short")),
    "a user identity": user(item(0x58, b"\x09\1\0\4user")),
    "no user information": b"",
    "a length past the end": b"\x50\0\xff\xff" + LENGTH_AND_CLASS,
    "padding after the last item": user() + b"\0\0\0",
}
ODD_CONTEXTS = {
    "an unknown sub-item in a context": context_item(1, VERIFICATION, IMPLICIT, more=item(0x35, b"x")),
    "padded UIDs": context_item(1, VERIFICATION + "\0", IMPLICIT + " "),
    "an empty syntax": context_item(1, VERIFICATION, "", IMPLICIT),
    "junk in another context": ECHO + context_item(3, "\1junk\0" * 20, "?") + context_item(5, "") + item(0x20, b"\7"),
    "a context twice": ECHO + ECHO,
}
ODD_REQUESTS = {name: ECHO + items for name, items in ODD_USER_ITEMS.items()}
ODD_REQUESTS |= {name: items + user() for name, items in ODD_CONTEXTS.items()}


@pytest.mark.parametrize("items", ODD_REQUESTS.values(), ids=ODD_REQUESTS)
def test_an_odd_request_is_served(gateway, items):
    with RawPeer(gateway.port) as peer:
        assert peer.request_with(APPLICATION_CONTEXT + items)[0] == wire.ACCEPT
        assert peer.echo() == 0


@pytest.mark.parametrize("number", [0, 2, 254])
def test_an_even_context_id_is_served(gateway, number):
    instance = image()
    with RawPeer(gateway.port, "DEVICE\0\xcd") as peer:
        kind, answer = peer.request_with(context_item(number, PHOTOGRAPH, EXPLICIT) + user(item(0x55, b"V1\0\0")))
        assert kind == wire.ACCEPT and bytes((number, 0, 0, 0)) + item(0x40, EXPLICIT.encode()) in answer
        peer.send(wire.pdu(wire.DATA, b""))
        assert peer.store(data_set_bytes(file_bytes(instance)), instance.SOPInstanceUID, number).Status == 0
    gateway.settle()
    assert AssociationRecord.objects.get().implementation == "V1"


def test_a_request_without_a_context_is_aborted_with_the_reason(gateway, caplog):
    with RawPeer(gateway.port) as peer:
        assert peer.request_with(b"nothing that looks like an item")[0] == wire.ABORT
    assert "no readable presentation context" in caplog.text


def answered(number, result, sub_items):
    return item(0x21, bytes((number, 0, result, 0)) + sub_items)


@contextmanager
def node_that_answers(items):
    """Yield a node that accepts an association with these items, and answers each request with Success."""

    def serve():
        with RawPeer(None, accepted=listener.accept()[0]) as peer:
            peer.send(wire.pdu(wire.ACCEPT, peer.read_pdu()[1][:68] + items))
            while not peer.is_ending():
                found = peer.response()
                fields = {"CommandField": found.CommandField | 0x8000, "MessageIDBeingRespondedTo": found.MessageID}
                peer.send(wire.message(peer.last_context, wire.command(False, Status=0, **fields)))

    with socket.create_server((LOOPBACK, 0)) as listener:
        thread = threading.Thread(target=serve)
        thread.start()
        yield Node.objects.create(ae_title="ODD", host=LOOPBACK, port=listener.getsockname()[1])
        thread.join()


@pytest.mark.parametrize("items", ODD_USER_ITEMS.values(), ids=ODD_USER_ITEMS)
def test_an_odd_answer_is_taken(device, items):
    first = put(image())
    contexts = answered(1, 0, item(0x40, EXPLICIT.encode() + b"\0")) + answered(3, 4, b"\xff\xfejunk")
    with node_that_answers(APPLICATION_CONTEXT + contexts + answered(8, 0, b"") + items):
        assert device.move("ODD", StudyInstanceUID=first.StudyInstanceUID)[-1].Status == 0


def test_an_answer_need_not_repeat_the_only_syntax_on_offer(device):
    first = put(image())
    with node_that_answers(answered(1, 0, b"") + user()):
        assert device.move("ODD", StudyInstanceUID=first.StudyInstanceUID)[-1].Status == 0


@pytest.mark.parametrize("sub_items", [b"", item(0x40, RLELossless.encode())])
def test_a_context_whose_syntax_is_in_doubt_is_not_used(archive, sub_items):
    with node_that_answers(answered(1, 0, sub_items) + user()) as node, pytest.raises(CallFailed, match="not accept"):
        scu.echo(node)


@pytest.mark.parametrize(
    ("sop_class", "offered", "chosen"),
    [
        (VIDEO_CLASS, [MPEG4, IMPLICIT], MPEG4),
        (VIDEO_CLASS, [EXPLICIT, IMPLICIT, MPEG2], MPEG2),
        (PHOTOGRAPH, [MPEG4, EXPLICIT, IMPLICIT], MPEG4),
        ("1.2.840.10008.5.1.4.1.1.7.4", [IMPLICIT, MPEG4], MPEG4),
        (PHOTOGRAPH, [IMPLICIT, MPEG4], IMPLICIT),
        (PHOTOGRAPH, [IMPLICIT, JPEGBaseline8Bit, MPEG2, MPEG4], IMPLICIT),
    ],
)
def test_video_is_taken_in_its_own_syntax(device, sop_class, offered, chosen):
    with device.associated((sop_class, offered)) as association:
        assert association.accepted_contexts[0].transfer_syntax == [chosen]


def test_a_caller_that_asks_for_the_wrong_role_is_served(device):
    classes = [VERIFICATION, PHOTOGRAPH, wire.STUDY_FIND]
    roles = [build_role(uid, scu_role=False, scp_role=True) for uid in classes]
    with device.associated(*((uid, EXPLICIT) for uid in classes), ext_neg=roles) as association:
        assert (association.send_c_echo().Status, association.send_c_store(image()).Status) == (0, 0)
        found = association.send_c_find(dataset(QueryRetrieveLevel="STUDY"), wire.STUDY_FIND)
        assert [status.Status for status, _ in found] == [0xFF00, 0]


def get_by_hand(port, study_uid, offered, options=b""):
    """Return the data sets that a C-GET brings, and its final status."""
    keys = encode(dataset(QueryRetrieveLevel="STUDY", StudyInstanceUID=study_uid), True, True)
    received = []
    with RawPeer(port).associate([(GET, IMPLICIT), (PHOTOGRAPH, *offered)], options=options) as peer:
        peer.send(wire.message(1, wire.command(True, AffectedSOPClassUID=GET, CommandField=0x10, MessageID=1), keys))
        while (found := peer.response()).CommandField == 1 or found.Status == 0xFF00:
            if found.CommandField == 1:
                received.append(found.data)
                done = wire.command(False, CommandField=0x8001, MessageIDBeingRespondedTo=found.MessageID, Status=0)
                peer.send(wire.message(3, done))
    return received, found.Status


@pytest.mark.parametrize("roles", [b"", wire.role_item(PHOTOGRAPH, 1, 1), wire.role_item(PHOTOGRAPH, 0, 1)])
@pytest.mark.parametrize("offered", [[EXPLICIT, JPEG2000Lossless, MPEG2], [JPEG2000Lossless, RLELossless, EXPLICIT]])
def test_get_is_served_whatever_the_roles_and_the_order_of_syntaxes(gateway, roles, offered):
    plain = image()
    packed = sibling(plain)
    pixels = packed.PixelData
    packed.compress(RLELossless, generate_instance_uid=False)
    put(plain, packed)
    received, status = get_by_hand(gateway.port, plain.StudyInstanceUID, offered, roles)
    assert (status, [data[-64:] for data in received]) == (0, [plain.PixelData, pixels])


def test_video_comes_by_get_without_role_selection(gateway):
    video = put(image(syntax=MPEG2, PixelData=encapsulate([b"stream"])))
    found = get_by_hand(gateway.port, video.StudyInstanceUID, [EXPLICIT, MPEG2])
    assert found == ([data_set_bytes(file_bytes(video))], 0)


def test_a_still_picture_in_a_video_class_does_not_decide_its_syntax(device):
    put(image(SOPClassUID=VIDEO_CLASS))
    with device.associated((GET,), (VIDEO_CLASS, [MPEG4, IMPLICIT])) as association:
        assert association.accepted_contexts[1].transfer_syntax == [MPEG4]


def test_a_peer_that_may_also_store_is_not_made_to_compress_with_loss(device):
    put(image(syntax=JPEGBaseline8Bit, PixelData=encapsulate([b"frame!"])))
    with device.associated((GET,), (PHOTOGRAPH, [JPEGBaseline8Bit, EXPLICIT])) as association:
        assert association.send_c_store(image()).Status == 0


def test_a_node_that_may_not_retrieve_is_sent_nothing(device):
    Node.objects.update(may_retrieve=False, may_store=False)
    with device.associated((VERIFICATION,), (GET,), (PHOTOGRAPH,)) as association:
        assert [context.abstract_syntax for context in association.accepted_contexts] == [VERIFICATION]
