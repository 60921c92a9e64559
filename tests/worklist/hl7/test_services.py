"""Tests the services of an appointment, each with its own start, eye and status."""

import pytest

from tests.support.emr import PID, segment
from tests.support.observing import log
from worklist.hl7.models import AppointmentRule
from worklist.models import Order

FIFTH, SIXTH = "203001050900", "203001060900"

pytestmark = pytest.mark.usefixtures("catalogue")


def send(emr, event, *services, **fields):
    return emr.send(f"SIU^{event}", segment("SCH", **{"f1": "7", "f11": f"^^^{FIFTH}"} | fields), PID, *services)


def scheduled():
    """Return the scheduled orders as sorted text. `OCT/R 05` is an OCT of the right eye on the fifth."""
    return sorted(f"{order.code}/{order.eye} {order.date[-2:]}" for order in Order.objects.filter(state="scheduled"))


def test_a_service_that_a_rule_fits_keeps_its_day_through_later_messages(emr, catalogue):
    AppointmentRule.objects.create(code="PHOTOS").procedures.add(catalogue[1])
    send(emr, "S12", f"AIS|1||OCT|{FIFTH}", f"AIS|2||PHOTOS|{SIXTH}")
    assert send(emr, "S14", "NTE|||Dilate") == "AA" and scheduled() == ["FUNDUS/ 06", "OCT/ 05"]
    assert send(emr, "S14", f"AIS|2||PHOTOS|{SIXTH}") == "AA" and scheduled() == ["FUNDUS/ 06"]
    assert "no longer lists order" in log()


def test_each_eye_of_a_service_is_an_exam(emr):
    right, left = (segment("AIS", f3="OCT", f11=eye) for eye in ("OD", "OS"))
    assert send(emr, "S12", right, left) == "AA" and scheduled() == ["OCT/L 05", "OCT/R 05"]
    assert send(emr, "S13", "AIS|1||OCT", f11=f"^^^{SIXTH}") == "AA" and scheduled() == ["OCT/L 06", "OCT/R 06"]
    assert send(emr, "S20", right) == "AA" and scheduled() == ["OCT/L 06"]
    assert send(emr, "S14", right) == "AA" and scheduled() == ["OCT/R 05"]


@pytest.mark.parametrize("dropping", ["S20", "S21", "S22"])
def test_the_events_for_services_leave_the_others_alone(emr, dropping):
    send(emr, "S12", "AIS|1||OCT")
    assert send(emr, "S18", "AIS|1|A|FUNDUS") == "AA" and scheduled() == ["FUNDUS/ 05", "OCT/ 05"]
    assert send(emr, "S19", f"AIS|1|U|FUNDUS|{SIXTH}") == "AA" and scheduled() == ["FUNDUS/ 06", "OCT/ 05"]
    assert send(emr, dropping, "AIS|1||OCT") == "AA" and scheduled() == ["FUNDUS/ 06"]


def test_a_dropped_service_goes_although_the_appointments_rule_has_it(emr, catalogue):
    AppointmentRule.objects.create(code="RETINA").procedures.set(catalogue)
    send(emr, "S12", f7="RETINA")
    assert send(emr, "S14", "AIS|1|D|FUNDUS", f7="RETINA") == "AA" and scheduled() == ["OCT/ 05"]


@pytest.mark.parametrize("status", ["CAN^Cancelled", "3^Cancelled", "NS", "No show"])
def test_an_appointment_is_called_off_in_the_senders_words(emr, status):
    send(emr, "S12", "AIS|1||OCT")
    assert send(emr, "S14", "AIS|1||OCT", f25=status) == "AA" and scheduled() == []


def test_a_status_that_is_not_known_gets_a_warning(emr):
    assert send(emr, "S12", "AIS|1||OCT", f25="9") == "AA" and "SCH-25" in log() and scheduled() == ["OCT/ 05"]


@pytest.mark.parametrize(("status", "state"), [("Complete", "completed"), ("Waitlist", "on_hold")])
def test_a_service_has_its_own_status(emr, status, state):
    send(emr, "S12", "AIS|1||OCT", "AIS|2||FUNDUS")
    assert send(emr, "S14", segment("AIS", f3="OCT", f10=status), "AIS|2||FUNDUS", f25="Booked") == "AA"
    assert dict(Order.objects.values_list("code", "state")) == {"OCT": state, "FUNDUS": "scheduled"}


@pytest.mark.parametrize("event", ["S12", "S13", "S14"])
def test_all_exams_move_to_an_earlier_day(emr, catalogue, event):
    AppointmentRule.objects.create(code="RETINA").procedures.set(catalogue)
    send(emr, "S12", f7="RETINA")
    send(emr, "S15")
    send(emr, "S12", f7="RETINA", f11=f"^^^{SIXTH}")
    assert send(emr, event, f7="RETINA") == "AA" and scheduled() == ["FUNDUS/ 05", "OCT/ 05"]


def test_an_s19_changes_the_eye_and_revives_nothing(emr):
    right, left = (segment("AIS", f3="OCT", f11=eye) for eye in "RL")
    send(emr, "S12", right, "AIS|2||FUNDUS")
    assert send(emr, "S19", left) == "AA" and scheduled() == ["FUNDUS/ 05", "OCT/L 05"]
    send(emr, "S15")
    assert send(emr, "S19", left) == "AE 204 SCH-1" and scheduled() == []


def test_an_s20_that_marks_one_of_its_services_drops_that_one(emr):
    send(emr, "S12", "AIS|1||OCT|1030")
    send(emr, "S18", "AIS|2||FUNDUS")
    assert send(emr, "S20", segment("AIS", f2="D", f3="OCT", f11="R"), "AIS|2||FUNDUS") == "AA"
    assert scheduled() == ["FUNDUS/ 05"] and Order.objects.count() == 2
