"""An order reaches its instrument on its day, or the log says why not."""

import pytest
from django.urls import reverse

from forum.nodes.models import Node
from tests.support.emr import PID, message, segment
from tests.support.observing import listed, log, of_orders, steps
from worklist.models import today

DAY, OTHER_DAY, PAST = "203001051030", "203002060900", "202001010800"


@pytest.fixture
def clinic(catalogue, gateway):
    for title, modality in (("OCT1", "OPT"), ("OCT2", "OPT"), ("CAMERA", "OP")):
        Node.objects.create(ae_title=title, modality=modality)


def seen_by(device):
    """Return the instruments that find an order when each asks for its own title and modality."""
    nodes = Node.objects.exclude(modality="").values_list("ae_title", "modality")
    return [title for title, modality in nodes if listed(device, ScheduledStationAETitle=title, Modality=modality)]


@pytest.mark.parametrize("section", ["RAD", "oth", "OT", "CT", "US", "Eye clinic", "opt", "OCT"])
def test_a_department_in_obr_24_does_not_hide_the_order(emr, device, clinic, section):
    assert emr.send("ORM^O01", PID, "ORC|NW|N1", segment("OBR", f4="OCT", f24=section)) == "AA"
    assert seen_by(device) == ["OCT1", "OCT2"]
    assert ("OBR-24" in log()) == (section not in ("opt", "OCT"))


def test_without_a_modality_or_a_known_code_every_instrument_gets_the_order(emr, device, clinic):
    assert emr.send("OMI^O23", PID, "ORC|NW|N1", "OBR|1|||X9^Pachymetry", "IPC|A1||||RAD") == "AA"
    assert seen_by(device) == ["CAMERA", "OCT1", "OCT2"] and "IPC-5" in log()


def test_a_change_that_names_the_department_keeps_the_modality(emr, device, clinic):
    emr.send("ORM^O01", PID, "ORC|NW|N1", segment("OBR", f4="X9", f24="OP"))
    assert emr.send("ORM^O01", PID, "ORC|XO|N1", segment("OBR", f4="X9", f24="RAD")) == "AA"
    assert seen_by(device) == ["CAMERA"]


@pytest.mark.parametrize(
    ("terminal", "expected"),
    [
        ("FRONTDESK", ["OCT1", "OCT2"]),
        ("A name that no AE title could have", ["OCT1", "OCT2"]),
        ("CAMERA", ["OCT1", "OCT2"]),
        ("DEVICE", ["OCT1", "OCT2"]),
        ("oct2", ["OCT2"]),
    ],
)
def test_orc_18_counts_only_if_it_is_an_instrument_for_the_exam(emr, device, clinic, terminal, expected):
    assert emr.send("ORM^O01", PID, segment("ORC", f1="NW", f2="N1", f18=terminal), "OBR|1|||OCT") == "AA"
    assert seen_by(device) == expected


@pytest.mark.parametrize(("station", "expected"), [("ROOM9", ["OCT1", "OCT2"]), ("x" * 17 + "~oct1", ["OCT1"])])
def test_a_station_that_is_no_node_does_not_hide_the_order(emr, device, clinic, station, expected):
    assert emr.send("OMI^O23", PID, "ORC|NW|N1", "OBR|1|||OCT", segment("IPC", f9=station)) == "AA"
    assert seen_by(device) == expected and "IPC-9" in log()


@pytest.mark.parametrize(
    ("segments", "reason"),
    [
        ([segment("OBR", f4="X9", f24="MR")], "has the modality MR"),
        (["OBR|1|||OCT", segment("IPC", f9="CAMERA")], "has the modality OPT"),
        (["OBR|1|||X9", segment("IPC", f9="ROOM9")], "None of its stations is a node"),
        ([segment("OBR", f4="OCT", f7=PAST)], "Its day has passed"),
    ],
)
def test_an_order_that_no_instrument_will_find_does_not_pass_silently(
    emr, api, administrator, clinic, segments, reason
):
    Node.objects.filter(ae_title="DEVICE").delete()
    ack = emr.exchange(message("OMI^O23", PID, "ORC|NW|N1", *segments))
    assert (ack["MSA.1"], ack["ERR.4"]) == ("AA", "W") and reason in ack["ERR.8"]
    assert reason in administrator.get("/admin/hl7/loggedmessage/?warnings=yes").text
    assert reason in of_orders(api, "warning")[0]
    assert reason in administrator.get(reverse("worklist:change", args=of_orders(api, "id"))).text


@pytest.mark.parametrize(
    ("orc", "obr"),
    [
        ({}, {"f7": DAY}),
        ({}, {"f6": DAY, "f7": OTHER_DAY}),
        ({}, {"f6": PAST, "f7": DAY}),
        ({}, {"f36": DAY, "f6": OTHER_DAY, "f7": "unreadable"}),
        ({}, {"f27": f"^^^{DAY}", "f36": OTHER_DAY}),
        ({"f7": f"1^^^{DAY}"}, {"f27": f"^^^{OTHER_DAY}"}),
        ({"f7": DAY}, {}),
        ({"f7": "^^^00000000", "f15": OTHER_DAY}, {"f7": DAY}),
        ({"f15": DAY}, {}),
    ],
)
def test_the_start_comes_from_the_first_field_that_has_one(emr, device, orc, obr):
    assert emr.send("OMG^O19", PID, segment("ORC", f1="NW", f2="N1", **orc), segment("OBR", f4="X", **obr)) == "AA"
    (step,) = steps(device)
    assert step.ScheduledProcedureStepStartDate + step.ScheduledProcedureStepStartTime == DAY + "00"


def test_the_time_since_when_a_message_is_in_effect_moves_no_order(emr, device):
    emr.send("ORM^O01", PID, segment("ORC", f1="NW", f2="N1", f15=PAST), "OBR|1|||A")
    emr.send("ORM^O01", PID, segment("ORC", f1="NW", f2="N2", f15=DAY), "OBR|1|||B")
    assert emr.send("ORM^O01", PID, segment("ORC", f1="XO", f2="N2", f15=today())) == "AA"
    assert [step.ScheduledProcedureStepStartDate for step in steps(device)] == [today(), DAY[:8]]


def test_a_day_without_a_time_is_not_moved_by_its_zone_and_a_month_is_no_start(emr, device):
    assert emr.send("ORM^O01", PID, "ORC|NW|N1", segment("OBR", f4="A", f7="203001")) == "AE 102 OBR-7"
    assert emr.send("ORM^O01", PID, "ORC|NW|N1", segment("OBR", f4="A", f7="20300105+1200")) == "AA"
    assert steps(device)[0].ScheduledProcedureStepStartDate == "20300105"


@pytest.mark.parametrize(
    ("control", "obr", "day"),
    [
        ("XO", {"f6": "TODAY000001"}, DAY[:8]),
        ("XO", {"f6": "TODAY"}, "TODAY"),
        ("XO", {"f6": PAST}, DAY[:8]),
        ("XO", {"f7": PAST}, DAY[:8]),
        ("RL", {"f7": "TODAY"}, DAY[:8]),
        ("XO", {"f7": "TODAY"}, "TODAY"),
        ("SC", {"f6": OTHER_DAY}, OTHER_DAY[:8]),
    ],
)
def test_the_time_of_ordering_moves_no_order(emr, device, control, obr, day):
    emr.send("ORM^O01", PID, segment("ORC", f1="NW", f2="N1", f7=f"^^^{DAY}"), "OBR|1|||A")
    request = segment("OBR", f4="A", **obr).replace("TODAY", today())
    assert emr.send("ORM^O01", PID, f"ORC|{control}|N1", request) == "AA"
    assert steps(device)[0].ScheduledProcedureStepStartDate == day.replace("TODAY", today())


def test_a_review_station_in_orc_18_does_not_get_an_unknown_exam_for_itself(emr, device, clinic):
    emr.send("ORM^O01", PID, segment("ORC", f1="NW", f2="N1", f18="DEVICE"), segment("OBR", f4="X9", f24="RAD"))
    assert seen_by(device) == ["CAMERA", "OCT1", "OCT2"]


def test_a_radiology_order_gets_a_warning_even_if_a_node_has_no_modality(emr, clinic):
    emr.send("ORM^O01", PID, "ORC|NW|N1", segment("OBR", f4="X9", f24="CT"))
    assert "No node has this modality" in log()


def test_a_step_whose_instrument_is_not_registered_does_not_become_another_exam(emr, api, clinic):
    emr.send("OMI^O23", PID, "ORC|NW|N1", "OBR|1|||OCT", "IPC|A1||2.25.1|S1|OPT", "IPC|A1||2.25.1|S2|KER")
    assert of_orders(api, "modality") == ["OPT", "KER"]
