"""Tests which exam and which eye a change of an order applies to."""

import pytest

from dimse_gateway.link import entries
from dimse_gateway.link.subjects import STEP
from tests.support.emr import PID, segment
from tests.support.observing import log
from worklist.models import Order


def send(emr, action, exams):
    """Send an order message with this action and these exams, written as `OCT/R OCT/L`, and return the verdict."""
    requests = [segment("OBR", f4=code, f46=eye) for code, _, eye in (one.partition("/") for one in exams.split())]
    return emr.send("ORM^O01", PID, f"ORC|{action}|N1", *requests)


def scheduled():
    return " ".join(sorted(f"{order.code}/{order.eye}" for order in Order.objects.filter(state="scheduled")))


@pytest.mark.parametrize(
    ("placed", "change", "expected"),
    [
        ("OCT/R OCT/L", "OCT/L FIELD/L", "FIELD/L OCT/L"),
        ("OCT/R OCT/L", "FIELD/R OCT/R", "FIELD/R OCT/R"),
        ("OCT/R OCT/L", "OCT/L OCT/L", "OCT/L OCT/L"),
        ("OCT/R OCT/L", "OCT OCT/R", "OCT/L OCT/R"),
        ("OCT/R OCT/L", "OCT/L FIELD", "FIELD/ OCT/L"),
        ("OCT/R FIELD/L", "FIELD/R OCT/L", "FIELD/R OCT/L"),
        ("OCT/R FIELD/R", "OCT/L", "FIELD/R OCT/L"),
        ("OCT/R", "OCT/L FIELD/L", "FIELD/L OCT/L"),
        ("OCT/R", "FIELD", "FIELD/R"),
        ("OCT/R", "OCT-OS", "OCT-OS/"),
        ("OCT_R/R", "OCT_L", "OCT_L/"),
        ("OCT/R OCT/L FIELD/B", "FIELD/R PHOTO/L OCT/L", "FIELD/R OCT/L PHOTO/L"),
    ],
)
def test_exams_are_paired_one_to_one(emr, placed, change, expected):
    assert [send(emr, "NW", placed), send(emr, "XO", change), scheduled()] == ["AA", "AA", expected]


def test_a_change_that_could_mean_either_exam_is_refused(emr):
    send(emr, "NW", "OCT/R OCT/L")
    assert (send(emr, "XO", "FIELD/B"), scheduled()) == ("AE 204 ORC-2", "OCT/L OCT/R")


def test_a_change_means_the_exam_that_is_still_wanted(emr):
    assert [send(emr, "NW", "OCT/R OCT/L"), send(emr, "CA", "OCT/L"), send(emr, "XO", "FIELD/L")] == ["AA"] * 3
    assert scheduled() == "FIELD/L"


@pytest.mark.parametrize(
    ("fields", "text"),
    [
        ({"f46": "linkes Auge"}, "linkes Auge"),
        ({"f46": "^oeil gauche"}, "oeil gauche"),
        ({"f15": "^^^^izquierdo"}, "izquierdo"),
        ({"f46": "R^Left eye"}, "R Left eye"),
        ({"f46": "R", "f15": "L"}, "R, L"),
    ],
)
def test_an_eye_that_cannot_be_read_clears_the_old_one_and_shows_as_text(emr, device, administrator, fields, text):
    send(emr, "NW", "OCT/R")
    assert emr.send("ORM^O01", PID, "ORC|XO|N1", segment("OBR", f4="OCT", **fields)) == "AA"
    (step,) = device.worklist()[0].ScheduledProcedureStepSequence
    assert (scheduled(), step.ScheduledProcedureStepDescription) == ("OCT/", f"OCT, {text}")
    subject = {STEP: [{element.keyword: element.value for element in step}]}
    assert entries.eye_of(subject) == ""
    assert text in administrator.get("/schedule/").text
    send(emr, "XO", "OCT/OS")
    (step,) = device.worklist()[0].ScheduledProcedureStepSequence
    assert step.ScheduledProcedureStepDescription == "OCT, left eye"


def test_no_exam_is_lost_between_mixed_line_ends(emr):
    assert emr.send("ORM^O01", PID, "ORC|NW|N1\nOBR|1|||OCT|note\nOBR|2|||FIELD") == "AA"
    assert scheduled() == "FIELD/ OCT/"


@pytest.mark.parametrize("action", ["CA", "XO"])
def test_an_eye_that_cannot_be_read_does_not_mean_both_exams(emr, action):
    send(emr, "NW", "OCT/R OCT/L")
    assert (send(emr, action, "OCT/links"), scheduled()) == ("AE 204 ORC-2", "OCT/L OCT/R")


def test_a_cancellation_never_takes_the_other_eyes_exam(emr):
    assert [send(emr, "NW", "FIELD/R OCT/R"), send(emr, "CA", "FIELD/R")] == ["AA", "AA"]
    assert (send(emr, "CA", "OCT/L"), scheduled()) == ("AE 204 ORC-2", "OCT/R")


def test_a_new_name_with_another_eye_clears_the_old_eye(emr):
    assert [send(emr, "NW", "OCT^right/R"), send(emr, "XO", "OCT^left"), scheduled()] == ["AA", "AA", "OCT/"]


@pytest.mark.parametrize("action", ["XO", "SC", "RL"])
@pytest.mark.parametrize("sibling", ["OCT/L", "FIELD/L"])
def test_a_change_to_a_cancelled_exam_does_not_take_over_its_sibling(emr, action, sibling):
    send(emr, "NW", f"OCT/R {sibling}")
    send(emr, "CA", "OCT/R")
    assert (send(emr, action, "OCT/R"), scheduled()) == ("AE 206 ORC-2", sibling)


@pytest.mark.parametrize(
    "other",
    [
        ["ORC|CA|N1|F2", "OBR|1|||FIELD"],
        ["ORC|XO|N1|F2", "OBR|1|||FIELD"],
        ["ORC|SC|N1|||CM", segment("OBR", f4="OCT", f18="A2", f46="L")],
        ["ORC|CA|N1", "OBR|1|||OCT", "IPC|A1||2.25.1|S2|OP"],
    ],
)
def test_a_message_about_an_exam_that_never_came_leaves_the_known_one_alone(emr, other):
    emr.send("OMI^O23", PID, "ORC|NW|N1|F1", segment("OBR", f4="OCT", f46="R"), "IPC|A1||2.25.1|S1|OPT")
    assert (emr.send("OMI^O23", PID, *other), scheduled()) == ("AE 204 ORC-2", "OCT/R")


def test_a_status_that_names_the_other_eye_gets_a_warning(emr):
    send(emr, "NW", "OCT/R")
    assert send(emr, "CM", "OCT/L") == "AA" and "another exam or eye" in log()


@pytest.mark.parametrize("numbers", [("N1|F1", "N1|F2", "ZXY|1"), ("N1", "N1", "ZDS|2.25.1")])
def test_the_exams_of_one_number_may_come_one_by_one(emr, numbers):
    first, second, study = numbers
    for number, code in [(first, "OCT"), (second, "FIELD")] * 2:
        assert emr.send("ORM^O01", PID, f"ORC|NW|{number}", f"OBR|1|||{code}", study) == "AA"
    assert scheduled() == "FIELD/ OCT/"


@pytest.mark.parametrize(("old", "new"), [("CA", "NW"), ("RP", "RO")])
def test_one_message_may_put_another_exam_in_place_of_a_cancelled_one(emr, old, new):
    send(emr, "NW", "OCT/R")
    assert emr.send("ORM^O01", PID, f"ORC|{old}|N1", "OBR|1|||OCT", f"ORC|{new}|N1", "OBR|1|||FIELD") == "AA"
    assert scheduled() == "FIELD/"


def test_a_name_that_contradicts_the_stated_eye_leaves_the_order_without_one(emr):
    assert emr.send("ORM^O01", PID, "ORC|NW|N1", segment("OBR", f4="X^OCT left eye", f46="R")) == "AA"
    assert scheduled() == "X/" and "the other eye" in log()


@pytest.mark.parametrize(
    ("fields", "eye"),
    [({"f45": "26~LT"}, "L"), ({"f47": "OD"}, "R"), ({"f45": "26"}, ""), ({"f45": "50", "f46": "R"}, "R")],
)
def test_the_eye_may_be_a_modifier_or_the_fillers_remark(emr, fields, eye):
    emr.send("ORM^O01", PID, "ORC|NW|N1", segment("OBR", f4="OCT", **fields))
    assert Order.objects.values_list("eye", "eye_text").get() == (eye, "")


def test_a_change_that_restates_a_cancelled_exam_moves_the_open_one(emr):
    send(emr, "NW", "OCT FIELD")
    send(emr, "CA", "OCT")
    moved = [segment("OBR", f4=code, f7="203001051030") for code in ("OCT", "FIELD")]
    assert emr.send("ORM^O01", PID, "ORC|XO|N1", *moved) == "AA" and "stays as it is" in log()
    assert (scheduled(), Order.objects.get(code="FIELD").date) == ("FIELD/", "20300105")


def test_a_change_with_a_new_filler_number_corrects_the_eye_but_a_billing_modifier_does_not(emr):
    emr.send("ORM^O01", PID, "ORC|NW|N1|F1", segment("OBR", f4="OCT", f46="R"))
    for fields in ({"f46": "L"}, {"f45": "50"}):
        assert emr.send("ORM^O01", PID, "ORC|XO|N1|F2", segment("OBR", f4="OCT", **fields)) == "AA"
        assert scheduled() == "OCT/L"
