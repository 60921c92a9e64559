import socket
import struct
import threading
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom.uid import JPEG2000, ExplicitVRLittleEndian, ImplicitVRLittleEndian, JPEG2000Lossless, JPEGBaseline8Bit
from pynetdicom import pdu_primitives as primitives

from dimse_gateway import association_log
from dimse_gateway.models import AssociationRecord, RefusedCaller
from dimse_gateway.server import Server
from forum.archive.models import Instance
from forum.nodes.models import NetworkSettings, Node
from forum.server import sockets
from tests.support import wire
from tests.support.objects import PHOTOGRAPH, data_set_bytes, dataset, file_bytes, image, new_uid
from tests.support.peers import model
from tests.support.stored import all_files, file_of
from tests.support.wire import RawPeer, rejection


@pytest.mark.parametrize("called", ["CZMA", "CZMAMWL"])
def test_a_registered_node_is_served_under_either_title(gateway, called):
    with RawPeer(gateway.port) as peer:
        assert peer.associate(called=called).echo() == 0


def test_strangers_are_refused_and_listed_with_the_reason(gateway):
    assert rejection(gateway.port, "STRANGER") == rejection(gateway.port, "STRANGER") == (1, 1, 3)
    assert rejection(gateway.port, called="OTHER") == (1, 1, 7)
    gateway.settle()
    stranger, known = (RefusedCaller.objects.get(ae_title=title) for title in ("STRANGER", "DEVICE"))
    assert (stranger.count, stranger.address, stranger.reason) == (2, "127.0.0.1", "It is not registered.")
    assert "It called OTHER" in known.reason


def test_the_list_of_refused_callers_is_capped(gateway, monkeypatch):
    monkeypatch.setattr(association_log, "MAX_REFUSED_CALLERS", 3)
    for number in range(6):
        rejection(gateway.port, f"S{number}")
    gateway.settle()
    assert sorted(RefusedCaller.objects.values_list("ae_title", flat=True)) == ["S3", "S4", "S5"]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"pinned": True, "host": "127.0.0.1"}, None),
        ({"pinned": True, "host": "127.0.0.2"}, (1, 1, 3)),
        ({"host": "127.0.0.2"}, None),
        ({"enabled": False}, (1, 1, 3)),
    ],
)
def test_a_node_may_be_pinned_or_switched_off(gateway, changes, expected):
    Node.objects.update(**changes)
    assert rejection(gateway.port) == expected


def test_ipv6_callers_are_served(gateway):
    try:
        listener = socket.create_server(("::1", 0), family=socket.AF_INET6)
    except OSError:
        pytest.skip("This machine has no IPv6 loopback.")
    Node.objects.update(host="::1", pinned=True)
    with listener:
        assert sockets.address_of(listener).startswith("[::1]:")
        server = Server(listener)
        thread = threading.Thread(target=server.run)
        thread.start()
        try:
            with RawPeer(listener.getsockname()[1], host="::1") as peer:
                assert peer.associate().echo() == 0
        finally:
            server.stopping.set()
            thread.join()


def test_a_service_that_a_node_may_not_use_is_rejected_and_noted(gateway, device):
    Node.objects.update(may_store=False)
    with device.associated((wire.VERIFICATION,), (PHOTOGRAPH,), ("1.2.840.10008.5.1.1.9",)) as association:
        assert [context.result for context in association.rejected_contexts] == [1, 3]
    gateway.settle()
    first, second = AssociationRecord.objects.get().notes
    assert "Ophthalmic Photography" in first and "may not use it" in first and "Print" in second


def test_the_limit_of_associations_holds_for_each_title(gateway):
    NetworkSettings(max_associations=1).save()
    with RawPeer(gateway.port).associate():
        assert rejection(gateway.port) == (2, 3, 2)
        assert rejection(gateway.port, called="CZMAMWL") is None


@pytest.mark.parametrize(
    ("offered", "chosen"),
    [
        ([ImplicitVRLittleEndian, ExplicitVRLittleEndian], ExplicitVRLittleEndian),
        ([JPEGBaseline8Bit, ImplicitVRLittleEndian], ImplicitVRLittleEndian),
        ([JPEG2000, JPEG2000Lossless], JPEG2000Lossless),
        (["1.2.840.10008.1.2.4.102"], "1.2.840.10008.1.2.4.102"),
    ],
)
def test_lossless_and_explicit_syntaxes_are_preferred(device, offered, chosen):
    with device.associated((PHOTOGRAPH, offered)) as association:
        assert association.accepted_contexts[0].transfer_syntax == [chosen]


def test_extended_negotiation_and_the_window_are_answered(device):
    extended, window = primitives.SOPClassExtendedNegotiation(), primitives.AsynchronousOperationsWindowNegotiation()
    extended.sop_class_uid, extended.service_class_application_information = wire.STUDY_FIND, b"\1\1\1"
    window.maximum_number_operations_invoked = 5
    with device.associated((model("StudyRoot", "Find"),), ext_neg=[extended, window]) as association:
        assert association.acceptor.sop_class_extended == {wire.STUDY_FIND: b"\1\1\0"}
        assert association.acceptor.asynchronous_operations == (5, 1)


def test_requests_sent_ahead_are_served_in_order(gateway):
    instance = image()
    store = wire.message(3, wire.store_command(instance.SOPInstanceUID, 2), data_set_bytes(file_bytes(instance)))
    keys = dataset(QueryRetrieveLevel="STUDY", PatientID="")
    with RawPeer(gateway.port).associate() as peer:
        peer.send(wire.find_request(keys, 1) + store + wire.find_request(keys, 3) + wire.echo_request(4))
        answers = [(r.MessageIDBeingRespondedTo, r.Status) for r in (peer.response() for _ in range(5))]
    assert answers == [(1, 0), (2, 0), (3, 0xFF00), (3, 0), (4, 0)]


def test_the_peers_maximum_length_is_kept(gateway, device):
    device.store(image(PatientComments="x" * 3000))
    with RawPeer(gateway.port).associate(max_length=512) as peer:
        peer.send(wire.find_request(dataset(QueryRetrieveLevel="STUDY", PatientComments="")))
        assert b"x" * 3000 in peer.response().data
        assert peer.longest_pdu <= 512


def pieces(data, cuts):
    edges = [0, *sorted(cut % (len(data) + 1) for cut in cuts), len(data)]
    return [data[start:end] for start, end in pairwise(edges)]


cuts = st.lists(st.integers(0, 5000), max_size=6)


@given(cuts, cuts, cuts, st.integers(1, 4))
def test_a_store_may_be_cut_anywhere(gateway, in_command, in_data, on_wire, per_pdu):
    instance = image(SOPInstanceUID=new_uid())
    data = data_set_bytes(file_bytes(instance))
    pdvs = [
        wire.pdv(3, part, is_command, last=index == len(parts) - 1)
        for is_command, parts in (
            (True, pieces(wire.store_command(instance.SOPInstanceUID), in_command)),
            (False, pieces(data, in_data)),
        )
        for index, part in enumerate(parts)
    ]
    stream = b"".join(wire.pdu(wire.DATA, b"".join(pdvs[at : at + per_pdu])) for at in range(0, len(pdvs), per_pdu))
    with RawPeer(gateway.port).associate() as peer:
        for part in pieces(stream, on_wire):
            peer.send(part)
        assert peer.response().Status == 0
    assert data_set_bytes(file_of(instance).read_bytes()) == data


@given(st.integers(0, 5000), st.sampled_from([b"", wire.pdu(wire.ABORT, bytes(4))]))
def test_a_store_that_is_cut_off_leaves_nothing(gateway, cut, ending):
    before, instance = all_files(), image()
    stream = wire.message(3, wire.store_command(instance.SOPInstanceUID), data_set_bytes(file_bytes(instance)))
    with RawPeer(gateway.port).associate() as peer:
        peer.send(stream[: cut % (len(stream) - len(ending))] + ending)
    gateway.settle()
    assert not Instance.objects.exists() and all_files() == before


@pytest.mark.parametrize(
    ("sent", "note"),
    [
        (struct.pack(">BxI", 4, 1 << 31), "the limit is"),
        (b"GET / HTTP/1.1\r\n", "not DICOM"),
        (wire.pdu(4, wire.pdv(99, b"", True)), "context 99"),
        (wire.pdu(4, struct.pack(">IBB", 500, 1, 3)), "does not fit"),
        (wire.pdu(4, wire.pdv(1, b"data")), "mixed up"),
        (wire.pdu(4, wire.pdv(1, b"\0\0\0\1\x63\0\0\0", True)), "unreadable command"),
        (wire.pdu(4, wire.pdv(1, bytes(40_000), True, last=False)) * 2, "over 65,536 bytes"),
        (wire.echo_request()[:20], "stalled"),
        (b"", "sent nothing"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_peer_is_aborted_and_others_carry_on(gateway, caplog, sent, note):
    with RawPeer(gateway.port).associate() as bystander:
        NetworkSettings(network_timeout=1, idle_timeout=1).save()
        with RawPeer(gateway.port).associate() as peer:
            peer.send(sent)
            assert peer.read_pdu()[0] == wire.ABORT
        assert bystander.echo() == 0
    assert note in caplog.text


@pytest.mark.parametrize(
    ("sop_class", "field", "status"),
    [(wire.VERIFICATION, 0x0777, 0x0211), (wire.VERIFICATION, 0x20, 0x0211), (PHOTOGRAPH, 0x30, 0x0118)],
)
def test_a_wrong_command_gets_its_status(gateway, sop_class, field, status):
    with RawPeer(gateway.port).associate() as peer:
        peer.send(wire.message(1, wire.command(False, AffectedSOPClassUID=sop_class, CommandField=field, MessageID=1)))
        assert peer.response().Status == status
        assert peer.echo() == 0


def test_the_keys_of_an_empty_query_are_recorded_but_not_logged(gateway, device, caplog):
    assert device.find("STUDY", PatientName="Müll*", StudyDate="") == []
    gateway.settle()
    assert AssociationRecord.objects.get().notes == ["C-FIND at STUDY level matched nothing: PatientName=Müll*"]
    assert "Müll" not in caplog.text
