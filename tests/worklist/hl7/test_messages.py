"""Tests framing, character sets, and messages about patients."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forum.archive.models import Patient
from tests.support.emr import PID, message, read_frame, segment, verdict
from tests.support.objects import image
from tests.support.stored import patient_of, put, register
from worklist.hl7 import inbox, mllp
from worklist.hl7.models import Hl7Settings, LoggedMessage, Sender
from worklist.models import AutomaticOrder, Order


@pytest.mark.parametrize(
    ("charset", "codec", "ending"),
    [
        ("", "utf-8", "\n"),
        ("", "utf-8-sig", "\r\n"),
        ("", "latin-1", "\r\r"),
        ("8859/1", "latin-1", "\r"),
        ("UNICODE UTF-8", "utf-8", "\r"),
    ],
)
def test_any_usual_encoding_and_line_end_gives_the_same_patient(emr, charset, codec, ending):
    ack = emr.exchange(message("ADT^A04", PID, "PV1|1|O", charset=charset).replace("\r", ending).encode(codec))
    assert verdict(ack) == "AA" and ack["MSA.2"] == LoggedMessage.objects.get().control_id
    assert Patient.objects.values_list("name", "sex").get() == ("Müller^Zoë", "F")


def test_a_senders_setting_stands_in_for_msh_18(emr):
    Sender.objects.create(application="EMR", charset="Windows-1251")
    emr.exchange(message("ADT^A04", "PID|1||P1||Иванов").encode("cp1251"))
    assert Patient.objects.get().name == "Иванов"
    assert verdict(emr.exchange(message("ADT^A08", PID, charset="UNICODE UTF-8").encode("latin-1"))) == "AE 102 MSH-18"


def test_escapes_name_order_and_repeats_are_read(emr):
    pid = "PID|1||P1^^^North&1.2&ISO~X1~X2||A\\T\\B^Zo\\XC3\\\\XAB\\^Mid^Jr^Dr"
    assert emr.send("ADT^A28", pid, "NTE|||one\ntwo\\.br\\three") == "AA"
    found = Patient.objects.values_list("issuer", "other_ids", "name", "comments").get()
    assert found == ("North", "X1\\X2", "A&B^Zoë^Mid^Dr^Jr", "one\ntwo\nthree")


def test_an_empty_field_keeps_a_value_and_two_quotes_clear_it(emr):
    register()
    assert emr.send("ADT^A08", 'PID|1||P1||Married^Zoë|||""') == "AA"
    assert Patient.objects.values_list("name", "birth_date", "sex").get() == ("Married^Zoë", "19600214", "")


def test_a_late_resend_undoes_nothing(emr):
    first = message("ADT^A08", PID)
    for data in (first, message("ADT^A08", "PID|1||P1||Married^Zoë"), first):
        assert verdict(emr.exchange(data)) == "AA"
    assert Patient.objects.get().name == "Married^Zoë"


@pytest.mark.parametrize(
    ("kind", "segments", "expected"),
    [
        ("ADT^A08", ["PID|1||||Müller"], "AE 101 PID-3"),
        ("ADT^A04", ["PID|1||P7"], "AE 101 PID-5"),
        ("ADT^A08", ["PID|1||P1||Müller||19601314"], "AE 102 PID-7"),
        ("ADT^A08", ["PID|1||P1||Other^Otto||19990101"], "AE 205 PID-3"),
        ("ADT^A08", ["EVN|A08"], "AE 100 PID"),
        ("ADT^A40", [PID, "MRG|NOBODY"], "AE 204 MRG-1"),
        ("ADT^A40", ["PID|1||P7||Müller", "MRG|P1||||||Other^Otto"], "AE 205 MRG-7"),
        ("ADT^A43", [PID], "AR 201 MSH-9"),
        ("ORU^R01", [PID], "AR 200 MSH-9"),
        ("ADT^A03", ["PID|1||P1||Ignored"], "AA"),
    ],
)
def test_a_refusal_names_its_field_and_changes_nothing(emr, caplog, kind, segments, expected):
    put(image())
    assert emr.send(kind, *segments) == expected
    assert Patient.objects.values_list("patient_id", "name").get() == ("P1", "Müller^Zoë")
    assert "Müller" not in caplog.text and "Otto" not in caplog.text


def test_an_id_of_two_people_is_refused_if_nothing_tells_them_apart(emr):
    put(image(), image(PatientName="Other^Otto"))
    assert emr.send("ADT^A08", "PID|1||P1||||19600214") == "AE 205 PID-3"


def test_merge_and_change_of_id_may_be_repeated(emr):
    old, new = put(image()), put(image(PatientID="P2"))
    assert emr.send("ADT^A47", "PID|1||P2", "MRG|P1") == "AE 205 PID-3"
    assert [emr.send("ADT^A40", "PID|1||P2", "MRG|P1") for _ in range(2)] == ["AA", "AA"]
    assert [emr.send("ADT^A47", "PID|1||P3", "MRG|P2") for _ in range(2)] == ["AA", "AA"]
    assert emr.send("ADT^A04", PID) == "AA"
    assert patient_of(old) == patient_of(new) == Patient.objects.get(patient_id="P3") and Patient.objects.count() == 1


def test_automatic_orders_come_once_a_day(emr, catalogue):
    for event, procedure in zip(("registered", "checked_in"), catalogue, strict=True):
        AutomaticOrder.objects.create(event=event, procedure=procedure)
    emr.send("ADT^A28", PID)
    assert [order.code for order in Order.objects.all()] == ["OCT"]
    for _ in range(2):
        emr.send("ADT^A04", PID)
    assert sorted((order.code, order.expires) for order in Order.objects.all()) == [("FUNDUS", True), ("OCT", True)]


def test_frames_may_be_cut_or_joined_anywhere(emr):
    stream = b"".join(mllp.frame(message("ADT^A04", f"PID|1||P{n}||Name").encode()) for n in range(3))
    with emr.connect() as sock:
        for at in range(0, len(stream), 7):
            sock.sendall(stream[at : at + 7])
        sock.shutdown(1)
        assert sock.makefile("rb").read().count(b"MSA|AA") == 3 == Patient.objects.count()


@pytest.mark.parametrize(("start", "words"), [(b"", "no MLLP frame"), (b"\x0b", "larger than")])
def test_an_unframed_or_huge_message_is_refused(emr, start, words):
    with emr.connect() as sock:
        sock.sendall(start + message("ADT^A04", PID, "NTE|||" + "x" * len(start) * mllp.MAX_MESSAGE).encode())
        ack = read_frame(sock)
    assert ack["MSA.1"] == "AR" and words in ack["ERR.8"] and not Patient.objects.exists()


def test_an_unframed_message_without_the_required_tls_is_not_answered(emr):
    Hl7Settings(requires_tls=True).save()
    with emr.connect() as sock:
        sock.sendall(message("ADT^A04", PID).encode())
        assert sock.recv(1) == b""
    assert not LoggedMessage.objects.exclude(digest="stranger").exists()


def test_an_address_that_is_not_listed_is_shut_out(emr):
    Hl7Settings(addresses="127.0.0.2").save()
    with pytest.raises((AssertionError, ConnectionError)):
        emr.send("ADT^A04", PID)
    assert not Patient.objects.exists()


@settings(max_examples=150)
@given(st.lists(st.tuples(st.integers(0, 400), st.sampled_from(b'|^~\\&"\r\n\0\xff 9X')), min_size=1, max_size=4))
def test_a_damaged_message_never_causes_an_internal_error(archive, changes):
    obr = segment("OBR", f4="OCT^Macula", f16="1^Doc^Dora", f18="A1", f24="OPT", f46="R")
    data = bytearray(message("OMG^O19", PID, "ORC|NW|1", "TQ1|||||||203001051015", obr, "ZDS|2.25.1").encode())
    for place, value in changes:
        data[place % len(data)] = value
    answer = inbox.receive(bytes(data), "test")
    assert b"\rMSA|A" in answer and b"|207^" not in answer


def test_the_log_replays_a_message(emr, administrator):
    assert emr.send("ADT^A47", "PID|1||P2", "MRG|P1") == "AE 204 MRG-1"
    register()
    logged = LoggedMessage.objects.get()
    assert "MRG|P1" in administrator.get(f"/admin/hl7/loggedmessage/{logged.pk}/change/").text
    administrator.post("/admin/hl7/loggedmessage/", {"action": "replay", "_selected_action": logged.pk})
    assert Patient.objects.get().patient_id == "P2"
