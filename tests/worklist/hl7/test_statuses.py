"""Tests order statuses, studies with several steps, and visits that are partly done."""

import pytest

from forum.access.audit import Actor
from forum.access.models import Door
from forum.archive.identity import corrections
from tests.support.emr import PID, segment
from tests.support.objects import dataset, image
from tests.support.observing import listed, log, of_orders, steps
from tests.support.stored import put
from worklist import progress

OBR = "OBR|1|||OCT"
STEPS = ["IPC|A1|RP1|2.25.1|S1|OPT|MAC^Macula", "IPC|A1|RP1|2.25.1|S2|OP|PHO^Photo"]
SERVICES = ["AIS|1||OCT", "AIS|2||FUNDUS"]


def orc(status, number="N1"):
    """Build an ORC segment. A `status` such as `SC/CM` gives ORC-1 and ORC-5."""
    control, _, state = status.partition("/")
    return segment("ORC", f1=control, f2=number, f5=state)


def begin(study_uid, step_id=""):
    stated = {"patient_id": "P1", "issuer": "", "name": "Müller^Zoë", "birth_date": "", "sex": ""}
    with corrections.locked():
        progress.begin("2.25.99", stated, [(study_uid, "", step_id)], Actor("OCT1", Door.DIMSE))


@pytest.mark.parametrize(
    ("history", "expected"),
    [
        ("NW/IP", "scheduled"),
        ("NW/CA", "cancelled"),
        ("NW/CM", "completed"),
        ("NW/HD XO", "on_hold"),
        ("NW NW/DC", "cancelled"),
        ("NW SC/IP", "in_progress"),
        ("NW SC/A SC/SC", "scheduled"),
        ("NW XO/IP sc/cm SC/IP", "completed"),
        ("NW XO/CM", "completed"),
        ("NW HD HD", "on_hold"),
        ("NW OH RL", "scheduled"),
        ("NW SC/HD XO/SC", "scheduled"),
        ("NW XO/HD OD", "cancelled"),
        ("NW RP", "cancelled"),
    ],
)
def test_an_order_has_the_status_that_the_emr_states(emr, api, device, history, expected):
    assert {emr.send("ORM^O01", PID, orc(status), OBR) for status in history.split()} == {"AA"}
    assert of_orders(api, "status") == [expected]
    assert len(steps(device)) == (expected in ("scheduled", "in_progress"))


@pytest.mark.parametrize(
    ("history", "expected"),
    [
        ("SC/CM", "AE 204 ORC-2"),
        ("NW/CA RL", "AE 206 ORC-2"),
        ("NW/CM HD", "AE 206 ORC-2"),
        ("NW SC/ZZ", "AE 103 ORC-5"),
    ],
)
def test_a_status_that_cannot_apply_is_refused(emr, device, history, expected):
    assert [emr.send("ORM^O01", PID, orc(status), OBR) for status in history.split()][-1] == expected


def test_final_results_complete_an_order(emr, api):
    emr.send("ORM^O01", PID, orc("NW"), OBR)
    assert emr.send("ORM^O01", PID, orc("SC"), segment("OBR", f4="OCT", f25="F")) == "AA"
    assert of_orders(api, "status") == ["completed"]


def test_a_status_changes_nothing_else_and_a_bad_start_does_not_stop_it(emr, api):
    emr.send("ORM^O01", PID, orc("NW"), segment("OBR", f4="OCT", f7="203001051030", f46="R"))
    assert emr.send("ORM^O01", PID, orc("SC/IP"), segment("OBR", f4="OCT", f7="now")) == "AA"
    assert (of_orders(api, "scheduled_at")[0][:16], of_orders(api, "eye")) == ("2030-01-05T10:30", ["R"])


@pytest.mark.parametrize(
    ("segments", "expected"),
    [
        (["ORC|NW|N1"], "AE 100 OBR"),
        (["ORC|NW|N1", "RXO|Latanoprost"], "AE 100 OBR"),
        (["ORC|NW|N1", OBR, "ORC|NW|N2"], "AE 100 OBR"),
        (["OBR|1|||FIELD", "ORC|NW|N1", OBR], "AE 100 OBR"),
        (["ORC|NW|N1", "OBR|1|N1"], "AE 101 OBR-4"),
    ],
)
def test_no_exam_is_made_up(emr, api, segments, expected):
    assert emr.send("ORM^O01", PID, *segments) == expected and of_orders(api, "id") == []


def test_a_parent_order_is_no_exam_beside_its_children(emr, device):
    assert emr.send("ORM^O01", PID, "ORC|PA|N1", "OBR|1|||PANEL", "ORC|CH|N2", OBR) == "AA"
    assert listed(device) == ["OCT"]


@pytest.mark.parametrize(
    "messages",
    [
        [["ORC|NW|N1", OBR, *STEPS]],
        [["ORC|NW|N1", OBR, STEPS[0], "ORC|NW|N1", OBR, STEPS[1]]],
        [["ORC|NW|N1", OBR, STEPS[0], "ORC|NW|N2", OBR, STEPS[1]]],
        [["ORC|NW|N1", OBR, step] for step in STEPS],
        [["ORC|NW|N1", OBR, STEPS[0]], ["ORC|XO|N1", OBR, *STEPS]],
        [["ORC|NW|N1", "OBR|1|||M^Macula", "ZDS|2.25.1", "ORC|NW|N2", "OBR|2|||P^Photo", "ZDS|2.25.1"]],
    ],
)
def test_a_study_may_have_several_steps(emr, device, messages):
    assert {emr.send("OMI^O23", PID, *segments) for segments in messages * 2} == {"AA"}
    assert listed(device) == ["Macula", "Photo"]
    assert len({step.ScheduledProcedureStepID for step in steps(device)}) == 2
    assert {entry.StudyInstanceUID for entry in device.worklist(StudyInstanceUID="")} == {"2.25.1"}


def test_the_log_and_the_schedule_tell_the_steps_of_a_study_apart(emr, administrator):
    emr.send("OMI^O23", "PID|1||P1||Müller^Zoë", "ORC|NW|N1", OBR, "IPC|A1||2.25.1|S1|OPT", "IPC|A1||2.25.1|S2|OPV")
    assert log().startswith("Placed A1 (2 exams).")
    page = administrator.get("/schedule/").text
    assert ">OPT<" in page and ">OPV<" in page and ">P1<" in page


@pytest.mark.parametrize(
    ("second", "expected"), [("IPC|A1||2.25.1|S1|OP", "AE 205 IPC-4"), ("IPC|A2||2.25.1|S2", "AE 205 IPC-3")]
)
def test_the_steps_of_a_study_share_its_number_and_differ_in_their_ids(emr, second, expected):
    assert emr.send("OMI^O23", PID, "ORC|NW|N1", OBR, STEPS[0], second) == expected


@pytest.mark.parametrize("ids", [("S1", "S2"), ("", "")])
def test_a_message_reaches_only_the_step_that_it_names(emr, device, ids):
    macula, photo = STEPS[0].replace("S1", ids[0]), STEPS[1].replace("S2", ids[1])
    emr.send("OMI^O23", PID, "ORC|NW|N1", OBR, macula, photo)
    assert emr.send("OMI^O23", PID, "ORC|XO|N1", "TQ1|||||||203001051030", OBR) == "AA"
    assert emr.send("OMI^O23", PID, "ORC|XO|N1", OBR, photo, macula) == "AA"
    assert [step.Modality for step in steps(device)] == ["OPT", "OP"]
    assert emr.send("OMI^O23", PID, "ORC|CA|N1", OBR, photo) == "AA"
    assert listed(device, ScheduledProcedureStepStartDate="20300105") == ["Macula"]


def test_each_step_of_a_study_begins_and_closes_by_itself(emr, api, device):
    emr.send("OMI^O23", PID, "ORC|NW|N1", OBR, *STEPS)
    begin("2.25.1", "S2")
    assert of_orders(api, "status") == ["scheduled", "in_progress"]
    scanner = {"StudyInstanceUID": "2.25.1", "ManufacturerModelName": "Scanner"}
    put(image(**scanner), image(frames=2, **scanner))
    assert listed(device) == ["Photo"]
    put(image(StudyInstanceUID="2.25.1", ManufacturerModelName="Camera"))
    assert listed(device) == []


def test_an_instrument_that_does_both_exams_closes_each_step_that_it_names(emr, device):
    emr.send("OMI^O23", PID, "ORC|NW|N1", OBR, *STEPS)
    for step_id, frames, left in (("S2", 1, ["Macula"]), ("S1", 2, [])):
        request = [dataset(ScheduledProcedureStepID=step_id)]
        put(image(frames=frames, StudyInstanceUID="2.25.1", RequestAttributesSequence=request))
        assert listed(device) == left


def test_a_generated_step_id_is_not_one_that_the_emr_has_given(emr, api):
    emr.send("OMI^O23", PID, "ORC|NW|N1", OBR, "IPC|A1|RP1|2.25.1||OPT|MAC^Macula")
    (first,) = of_orders(api, "step_id")
    emr.send("OMI^O23", PID, "ORC|NW|N2", OBR, f"IPC|A1|RP1|2.25.1|{first}-3|OP|PHO^Photo")
    emr.send("OMI^O23", PID, "ORC|NW|N3", OBR, "IPC|A1|RP1|2.25.1||OPV|VF^Field")
    assert of_orders(api, "step_id") == [first, f"{first}-3", f"{first}-4"]


@pytest.fixture
def visit(emr, api, catalogue):
    """Send an appointment for an OCT and photographs, and return the OCT's Study UID."""
    emr.send("SIU^S12", segment("SCH", f1="7", f11="^^^203001050900"), PID, *SERVICES)
    return of_orders(api, "study_instance_uid")[of_orders(api, "procedure").index("OCT")]


def by_procedure(api, field):
    return dict(zip(of_orders(api, "procedure"), of_orders(api, field), strict=True))


@pytest.mark.parametrize("event", ["S12", "S13", "S14"])
@pytest.mark.parametrize("is_done", [True, False])
def test_an_appointment_moves_without_the_exam_that_is_done_or_begun(emr, api, visit, event, is_done):
    if is_done:
        put(image(StudyInstanceUID=visit))
    else:
        begin(visit)
    assert emr.send(f"SIU^{event}", segment("SCH", f1="7", f11="^^^203001060900"), PID, *SERVICES) == "AA"
    days = {code: start[:10] for code, start in by_procedure(api, "scheduled_at").items()}
    assert days == {"OCT": "2030-01-05", "FUNDUS": "2030-01-06"} and "stays as it is" in log()


@pytest.mark.parametrize("event", ["S15", "S16", "S17", "S26"])
def test_an_appointment_is_called_off_without_the_exam_that_is_done(emr, api, visit, event):
    put(image(StudyInstanceUID=visit))
    assert [emr.send(f"SIU^{event}", "SCH|7", PID) for _ in range(2)] == ["AA", "AA"]
    assert by_procedure(api, "status") == {"OCT": "completed", "FUNDUS": "cancelled"}


def test_a_visit_that_is_all_done_cannot_be_called_off(emr, api, visit):
    put(*(image(StudyInstanceUID=uid) for uid in of_orders(api, "study_instance_uid")))
    assert emr.send("SIU^S15", "SCH|7", PID) == "AE 206 SCH-1"


def test_an_appointments_statuses_are_followed(emr, api, device, visit):
    def send(status, *services, number="7"):
        assert emr.send("SIU^S14", segment("SCH", f1=number, f11="^^^203001050900", f25=status), PID, *services) == "AA"
        return listed(device)

    assert send("Waitlist", *SERVICES) == []
    assert send("Booked", SERVICES[0], segment("AIS", f3="FUNDUS", f10="Cancelled")) == ["OCT of the macula"]
    assert send("Complete", *SERVICES, number="8") == ["OCT of the macula"]
    assert send("", "AIS|1|D|OCT") == []


@pytest.mark.parametrize(("status", "expected"), [("CA", "cancelled"), ("HD", "on_hold"), ("XO", "scheduled")])
def test_an_order_that_is_partly_done_takes_a_message_for_its_open_exam(emr, api, status, expected):
    emr.send("OMI^O23", PID, "ORC|NW|N1", OBR, *STEPS)
    put(image(frames=2, StudyInstanceUID="2.25.1"))
    assert emr.send("OMI^O23", PID, orc(status), "TQ1|||||||203001051030") == "AA"
    assert of_orders(api, "status") == ["completed", expected] and "stays as it is" in log()


def test_the_eye_of_an_exam_that_is_done_is_not_changed_in_passing(emr):
    def send(action, eye):
        return emr.send("ORM^O01", PID, orc(action), segment("OBR", f4="A", f46=eye), "ZDS|2.25.1", "OBR|2|||B")

    send("NW", "R")
    put(image(StudyInstanceUID="2.25.1"))
    assert send("XO", "L") == "AE 206 ORC-2"
