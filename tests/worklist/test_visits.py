"""Tests moving, cancelling and reinstating a visit's exams, and the questions that the pages ask first."""

import re
from datetime import timedelta

import pytest
from django.utils import timezone

from forum.access.models import AuditEvent
from tests.support.emr import PID
from tests.support.objects import image
from tests.support.stored import TESTER, put, register
from worklist import orders
from worklist.models import Order

DAY, NEXT_DAY = "2090-01-05", "2090-01-06"


@pytest.fixture
def patient(archive):
    return register()


def place(patient, procedure, time="09:00", day=DAY, origin="", **values):
    start = {"date": day.replace("-", ""), "time": time.replace(":", "") + "00"}
    return orders.place(patient, orders.from_catalogue(procedure) | start | values, TESTER, origin)


@pytest.fixture
def visit(patient, catalogue):
    return place(patient, catalogue[0]), place(patient, catalogue[1], "09:20")


def form_of(order, *together, **changes):
    """Return what the order's page sends, with these exams ticked."""
    start = {"date": order.start.date(), "time": f"{order.start:%H:%M}"}
    exam = {"procedure": order.procedure_id or "", "eye": order.eye}
    return start | exam | {"together": [other.pk for other in together]} | changes


def save(client, order, *together, **changes):
    return client.post(f"/schedule/orders/{order.pk}/", form_of(order, *together, **changes))


def token_in(response):
    found = re.search(r'name="confirmed" value="(\w+)"', response.text)
    return found and found[1]


def ticked_on(client, order):
    page = client.get(f"/schedule/orders/{order.pk}/").text
    return [int(key) for key in re.findall(r'name="together"\s+value="(\d+)"\s+checked', page)]


def starts():
    return [f"{order.start:%Y-%m-%d %H:%M}" for order in Order.objects.order_by("pk")]


def states():
    return [order.status for order in Order.objects.order_by("pk")]


def test_ticked_exams_keep_their_distance_and_others_stay(administrator, visit):
    first, second = visit
    assert ticked_on(administrator, second) == [first.pk]
    save(administrator, second, first, date=NEXT_DAY, time="14:00")
    assert starts() == [f"{NEXT_DAY} 13:40", f"{NEXT_DAY} 14:00"]
    save(administrator, second, date=DAY, time="08:00")
    assert starts() == [f"{NEXT_DAY} 13:40", f"{DAY} 08:00"]


def test_a_visit_moves_whole_or_not_at_all(administrator, visit):
    first, second = visit
    assert "would fall on another day" in save(administrator, first, second, time="23:50").text
    put(image(StudyInstanceUID=second.study.uid))
    assert "has changed meanwhile" in save(administrator, first, second, date=NEXT_DAY).text
    administrator.post(f"/schedule/orders/{first.pk}/cancel/", {"visit": "", "together": second.pk})
    assert (starts(), states()) == ([f"{DAY} 09:00", f"{DAY} 09:20"], ["scheduled", "completed"])


def test_another_patients_exam_cannot_be_taken_along(administrator, visit, catalogue):
    strangers = place(register(patient_id="P2", name="Other^Otto"), catalogue[0])
    save(administrator, visit[0], strangers, date=NEXT_DAY)
    administrator.post(f"/schedule/orders/{visit[0].pk}/cancel/", {"visit": "", "together": strangers.pk})
    assert NEXT_DAY not in str(starts()) and states() == ["scheduled"] * 3


@pytest.mark.parametrize(("button", "expected"), [({}, "scheduled"), ({"visit": ""}, "cancelled")])
def test_one_exam_or_the_visit_is_cancelled(administrator, visit, button, expected):
    first, second = visit
    administrator.post(f"/schedule/orders/{first.pk}/cancel/", form_of(first, second) | button)
    assert states() == ["cancelled", expected]
    assert ticked_on(administrator, first) == ([second.pk] if button else [])


@pytest.mark.parametrize(
    ("earlier", "eye", "day", "asks"),
    [
        ({"eye": "R"}, "R", DAY, "OCT of the macula (right eye) is already ordered for 5 Jan 2090, 09:00."),
        ({"eye": "B"}, "L", DAY, "is already ordered"),
        ({}, "L", DAY, "is already ordered"),
        ({"procedure": None}, "", DAY, "is already ordered"),
        ({"day": "2020-01-05"}, "", DAY, "is already ordered for 5 Jan 2020"),
        ({"state": "completed"}, "", DAY, ", and done."),
        ({}, "", "2020-01-05", "5 Jan 2020 is in the past."),
        ({"eye": "R"}, "L", DAY, None),
        ({}, "", NEXT_DAY, None),
        ({"state": "cancelled"}, "", DAY, None),
        ({"day": "2020-01-05", "origin": "api:emr"}, "", DAY, None),
    ],
)
def test_ordering_asks_about_a_duplicate_or_a_past_day(administrator, patient, catalogue, earlier, eye, day, asks):
    scan = catalogue[0]
    first = place(patient, scan, **{field: value for field, value in earlier.items() if field != "procedure"})
    Order.objects.filter(pk=first.pk).update(procedure=earlier.get("procedure", scan))
    path = f"/schedule/patients/{patient.pk}/"
    form = {"ticket": "0" * 16, "date": day, "time": "10:00", f"exam_{scan.pk}": "on", f"eye_{scan.pk}": eye}
    response = administrator.post(path, form)
    if asks:
        assert asks in response.text and Order.objects.count() == 1
        response = administrator.post(path, form | {"confirmed": token_in(response)})
    assert (response.status_code, Order.objects.count()) == (302, 2)


def test_moving_asks_and_an_answer_holds_only_for_its_question(administrator, patient, visit, catalogue):
    first, second = visit
    place(patient, catalogue[1], day=NEXT_DAY)
    question = save(administrator, first, second, date=NEXT_DAY)
    assert "Fundus photography is already ordered for 6 Jan 2090" in question.text
    another = save(administrator, first, second, date="2020-01-05", confirmed=token_in(question))
    assert "is in the past" in another.text and starts()[:2] == [f"{DAY} 09:00", f"{DAY} 09:20"]
    save(administrator, first, second, date=NEXT_DAY, confirmed=token_in(question))
    assert starts()[:2] == [f"{NEXT_DAY} 09:00", f"{NEXT_DAY} 09:20"]


def test_changing_the_exam_asks_and_a_note_does_not(administrator, patient, catalogue):
    first, second = (place(patient, procedure, day="2020-01-05") for procedure in catalogue)
    assert "is already ordered" in save(administrator, first, second, procedure=second.procedure_id).text
    assert save(administrator, first, second, comments="Dilate first").status_code == 302


def test_a_reinstated_visit_is_back_on_the_worklist_with_its_numbers(administrator, device, visit):
    for order in visit:
        orders.cancel(order, TESTER)
    assert "can no longer be changed" in save(administrator, visit[0], time="10:00").text
    assert device.worklist() == []
    save(administrator, *visit, reinstate="1", time="10:00")
    listed = {entry.StudyInstanceUID for entry in device.worklist(StudyInstanceUID="")}
    assert listed == {order.study.uid for order in visit}
    assert starts() == [f"{DAY} 10:00", f"{DAY} 10:20"]
    assert AuditEvent.objects.filter(detail__startswith="Reinstated order").count() == 2


def test_reinstating_asks_if_the_exam_was_ordered_again(administrator, patient, catalogue):
    cancelled = orders.cancel(place(patient, catalogue[0]), TESTER)
    place(patient, catalogue[0], "11:00")
    assert "is already ordered" in save(administrator, cancelled, reinstate="1").text
    assert states() == ["cancelled", "scheduled"]


def test_an_order_that_would_be_expired_needs_a_new_day(administrator, api, patient, catalogue):
    yesterday = str(timezone.localdate() - timedelta(1))
    order = orders.cancel(place(patient, catalogue[0], day=yesterday, origin="api:emr"), TESTER)
    assert f'value="{timezone.localdate()}"' in administrator.get(f"/schedule/orders/{order.pk}/").text
    path = f"orders/{order.pk}/reinstate/"
    assert list(api.call("post", path, {}, status=400)) == ["scheduled_at"]
    for _ in range(2):
        answer = api.call("post", path, {"scheduled_at": f"{DAY}T10:00"})
        assert (answer["status"], answer["scheduled_at"][:16]) == ("scheduled", f"{DAY}T10:00")


def test_an_order_whose_results_have_arrived_is_not_reinstated(administrator, api, visit):
    order = orders.cancel(visit[0], TESTER)
    put(image(StudyInstanceUID=order.study.uid))
    assert "its results have arrived" in api.call("post", f"orders/{order.pk}/reinstate/", {}, status=409)["detail"]
    assert "its results have arrived" in save(administrator, order, reinstate="1").text
    assert Order.objects.get(pk=order.pk).listed_until == ""


def test_reinstating_keeps_the_emrs_hold_and_the_emr_keeps_its_say(emr, api, catalogue):
    def send(action):
        assert emr.send("ORM^O01", PID, f"ORC|{action}|N1", "OBR|1|||OCT") == "AA"

    send("NW")
    send("HD")
    path = f"orders/{Order.objects.get().pk}/"
    api.call("post", path + "cancel/")
    assert api.call("post", path + "reinstate/", {})["status"] == "on_hold"
    send("RL")
    send("CA")
    assert api.call("post", path + "reinstate/", {})["status"] == "scheduled"
    send("CA")
    assert states() == ["cancelled"]


def test_an_exam_that_the_emr_has_ordered_anew_is_not_reinstated(api, patient, catalogue):
    numbered = {"origin": "appointment^EMR^^", "placer_number": "A1"}
    cancelled = orders.cancel(place(patient, catalogue[0], **numbered), TESTER)
    place(patient, catalogue[0], day=NEXT_DAY, part=1, **numbered)
    assert "anew, for 6 Jan 2090" in api.call("post", f"orders/{cancelled.pk}/reinstate/", {}, status=409)["detail"]
