"""Tests minor fields that DICOM cannot hold, stray line ends, broken bytes, and the modes of acknowledgment."""

import pytest

from tests.support.emr import PID, message, segment, verdict
from tests.support.observing import listed, log, of_orders, of_patients
from tests.support.stored import register
from worklist.hl7.models import Sender

ORDER = ("ORC|NW|N1", "OBR|1|||OCT")
LONG = "x" * 65


def pid(**fields):
    return segment("PID", **{"f3": "P1", "f5": "Müller^Zoë", "f7": "19600214", "f8": "F"} | fields)


@pytest.mark.parametrize(
    ("field", "segments"),
    [
        ("PID-22", [pid(f22="Not Hispanic or Latino"), *ORDER]),
        ("PID-3", [pid(f3=f"P1~{LONG}~X\\E\\1"), *ORDER]),
        ("PID-7", [pid(f7="1960"), *ORDER]),
        ("PID-7", [pid(f7="19600200"), *ORDER]),
        ("PID-7", [pid(f7="00000000"), *ORDER]),
        ("PID-7", [pid(f7="Unk"), *ORDER]),
        ("PID-8", [pid(f8="9"), *ORDER]),
        ("PV1-8", [PID, f"PV1|1|O||||||1^{LONG}", *ORDER]),
        ("OBR-16", [PID, ORDER[0], segment("OBR", f4="OCT", f16="1^Back\\E\\slash")]),
        ("OBR-4", [PID, ORDER[0], f"OBR|1|||OCT^^{LONG}"]),
        ("NTE-3", [PID, *ORDER, "NTE|||" + LONG * 200]),
        ("NTE-3", [PID, "NTE|||Bell\x07", *ORDER]),
        ("ORC-5", [PID, "ORC|NW|N1|||New", ORDER[1]]),
    ],
)
def test_a_side_field_that_cannot_be_kept_does_not_stop_the_order(emr, device, field, segments):
    ack = emr.exchange(message("ORM^O01", *segments))
    assert verdict(ack) == "AA" and ack["MSA.3"].startswith(field) and listed(device) == ["OCT"]
    assert f"Warning: {field}: " in log() and "left out" in log()


@pytest.mark.parametrize(
    ("field", "segments"),
    [
        ("PID-3", [pid(f3=LONG), *ORDER]),
        ("PID-5", [pid(f5=LONG), *ORDER]),
        ("OBR-19", [PID, ORDER[0], segment("OBR", f4="OCT", f19=LONG)]),
        ("ZDS-1", [PID, *ORDER, "ZDS|1.02"]),
    ],
)
def test_a_key_field_is_never_cut_or_left_out(emr, field, segments):
    assert emr.send("ORM^O01", *segments) == f"AE 102 {field}"


def test_an_appointment_and_an_update_leave_out_side_fields_too(emr, api, catalogue):
    register(ethnic_group="Kept")
    assert emr.send("ADT^A08", pid(f22=LONG, f8="male")) == "AA"
    assert emr.send("SIU^S12", "SCH|7", pid(f8="M"), "AIS|1||OCT|203001050900", f"AIP|1||1^{LONG}") == "AA"
    assert (of_patients(api, "ethnic_group"), of_patients(api, "sex")) == ({"P1": "Kept"}, {"P1": "M"})
    assert of_orders(api, "requesting_physician") == [""]


@pytest.mark.parametrize("kind", ["ADT^A08", "ORM^O01"])
def test_a_birth_year_is_compared_but_replaces_no_date(emr, api, kind):
    register()
    verdicts = [emr.send(kind, pid(f7=born), *ORDER) for born in ("1932", "1960-03", "1960")]
    assert verdicts == ["AE 205 PID-7", "AE 205 PID-7", "AA"]
    assert of_patients(api, "birth_date") == {"P1": "1960-02-14"}


@pytest.mark.parametrize(("usual", "stray"), [("\r\n", "\n"), ("\r", "\n \n"), ("\n", "\r"), ("\r", "\n\r")])
def test_one_stray_line_end_anywhere_loses_nothing(emr, api, usual, stray):
    lines = ["PD1|1", "PV1|1|O", "ORC|NW|{0}", "ZXY|1", "OBR|1|||OCT", "DG1|1||H40", "OBX|1|ST", "OBR|2|||FIELD", "CTI"]
    count = len(lines) + 1
    for at in range(count):
        header, *rest = message("ORM^O01", PID, *lines).format(at).splitlines()
        text = header + "".join((stray if n == at else usual) + line for n, line in enumerate(rest))
        assert verdict(emr.exchange(text)) == "AA" and "Warning: OBR" not in log()
    assert of_orders(api, "order_number") == [str(at) for at in range(count) for _ in "12"]


@pytest.mark.parametrize("name", ["obr", "\ufeffOBR"])
def test_a_garbled_segment_after_a_line_feed_does_not_vanish(emr, name):
    assert emr.send("ORM^O01", PID, ORDER[0], f"OBR|1|||OCT|\n{name}|2|||FIELD") == "AE 100 OBR"


def test_a_bad_value_in_a_later_exam_of_a_change_is_named(emr):
    emr.send("ORM^O01", PID, *ORDER, "OBR|2|||FIELD")
    assert emr.send("ORM^O01", PID, "ORC|XO|N1", ORDER[1], "OBR|2|||FIELD", "ZDS|1..2") == "AE 102 ZDS-1"


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_line_break_in_a_note_is_text(emr, api, line_end):
    text = message("ORM^O01", PID, *ORDER, "NTE|||First this, then\rOCT").replace("\r", line_end)
    assert verdict(emr.exchange(text)) == "AA" and of_orders(api, "comments") == ["First this, then\nOCT"]


@pytest.mark.parametrize(
    ("charset", "name", "codec", "address"),
    [
        ("", "Müller^Zoë", "utf-8", b"Stra\xc3"),
        ("", "Müller^Zoë", "utf-8", b"Stra\xdfe 1"),
        ("", "Weiß^José", "cp1252", "Straße 1".encode()),
        ("", "Šimek^Zoë", "cp1252", b"\x81"),
        ("", "RENÉ’S^Zoë", "cp1252", b""),
        ("8859/1", "Müller^Zoë", "utf-8", b"\xe2\x82"),
        ("8859/15", "Müller^Zoë", "utf-8", b""),
        ("8859/2", "ZIÓŁKOWSKI^MATÚŠ", "iso8859-2", b""),
        ("8859/2", "Wałęsa^Łucja", "iso8859-2", b""),
        ("UNICODE UTF-8", "Wałęsa^Łucja", "utf-8", b"\xa4 1"),
        ("Windows-1251", "Иванов^Юрий", "cp1251", b"\x98"),
        ("KS X 1001", "홍^길동", "euc_kr", b"\xbc"),
    ],
)
def test_a_broken_byte_in_an_address_spoils_no_name(emr, device, charset, name, codec, address):
    data = message("ORM^O01", pid(f5=name, f11="@", f13="1"), *ORDER, charset=charset).encode(codec)
    assert verdict(emr.exchange(data.replace(b"@", address))) == "AA"
    assert device.worklist(PatientName="")[0].PatientName == name


@pytest.mark.parametrize(
    ("charset", "segments", "expected"),
    [
        ("", [pid(f5="Müller^Zo@"), *ORDER], "AE 102 PID-5"),
        ("", [pid(f5="Miller^Zo@"), *ORDER], "AE 102 PID-5"),
        ("", [pid(f5="M@ller^Zoe"), *ORDER], "AE 102 PID-5"),
        ("UNICODE UTF-8", [pid(f3="P@"), *ORDER], "AE 102 PID-3"),
        ("UNICODE UTF-8", [PID, "ORC|NW|N@", ORDER[1]], "AE 102 ORC-2"),
        ("UNICODE UTF-8", [PID, ORDER[0], "OBR|1|||OCT^Gr@", "NTE|||Gr@"], "AA"),
    ],
)
def test_a_broken_byte_is_refused_only_where_the_value_must_be_whole(emr, charset, segments, expected):
    data = message("ORM^O01", *segments, charset=charset).encode().replace(b"@", b"\xc3")
    assert verdict(emr.exchange(data)) == expected and "bytes that are no characters" in log()


@pytest.mark.parametrize(
    ("asked", "on_success", "on_error", "on_rejection"),
    [
        ("|", "AA", "AE", "AR"),
        ("AL|AL", "CA AA", "CA AE", "CR"),
        ("AL|NE", "CA", "CE", "CR"),
        ("al|", "CA", "CE", "CR"),
        ("AL|ER", "CA", "CA AE", "CR"),
        ("AL|SU", "CA AA", "CE", "CR"),
        ("NE|AL", "AA", "AE", "AR"),
        ("ER|ER", "", "AE", "CR"),
        ("SU|NE", "CA", "", ""),
        ("NE|NE", "", "", ""),
    ],
)
def test_a_sender_can_have_enhanced_acknowledgments(emr, api, asked, on_success, on_error, on_rejection):
    def answers(*parts):
        return " ".join(ack["MSA.1"] for ack in emr.all_answers(message(*parts, answers=asked)))

    assert answers("ADT^A04", pid(f3="P2")) == "AA"
    Sender.objects.create(application="EMR", uses_enhanced_mode=True)
    found = [answers("ADT^A04", PID), answers("ADT^A04", "PID|1"), answers("DFT^P03", PID)]
    assert found == [on_success, on_error, on_rejection] and "P1" in of_patients(api, "id")


def test_an_acknowledgment_gets_no_answer(emr):
    assert emr.all_answers(message("ACK^A04", "MSA|CA|1")) == []


def test_the_notes_of_an_order_count_wherever_they_stand(emr, api):
    segments = [ORDER[0], "NTE|||One", ORDER[1], "DG1|1||H40", "NTE|||Two", "OBR|2|||FIELD", "OBX|1", "NTE|||Three"]
    assert emr.send("ORM^O01", PID, *segments) == "AA" and of_orders(api, "comments") == ["One\nTwo", "One\nThree"]


def test_a_name_in_capitals_with_a_cut_letter_is_refused(emr):
    data = message("ORM^O01", pid(f5="M@LLER^ZOË"), *ORDER).encode().replace(b"@", b"\xc3")
    assert verdict(emr.exchange(data)) == "AE 102 PID-5"


def test_a_surname_may_come_in_its_parts(emr, api):
    assert emr.send("ADT^A04", pid(f5="&van&Berg^Jan")) == "AA" and of_patients(api, "name") == {"P1": "van Berg^Jan"}
