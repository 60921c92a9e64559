"""Tests choosing an eye for each of a station's files, and the patient's row while there are more to send."""

import re
from datetime import timedelta

import pytest
from django.utils import timezone
from playwright.sync_api import expect

from dimse_gateway.link import entries, sending, subjects
from dimse_gateway.link.forms import token_of
from dimse_gateway.link.models import File, Send, Station
from forum.archive.identity import corrections
from tests.support.objects import pdf_bytes
from tests.support.stations import drop, order, picture, stored
from tests.support.stored import TESTER, register, run_jobs
from worklist import orders


def otto():
    return register(patient_id="P2", name="Other^Otto")


def eye(page, file_name, label):
    return page.get_by_role("group", name=f"Eye of {file_name}").get_by_role("radio", name=label)


def click_send(page):
    with page.expect_navigation():
        page.get_by_role("button", name="Send", exact=True).click()


def listed(client, station, tab="today"):
    return re.findall(r'data-name="([^"]*)"', client.get(f"/stations/{station.pk}/patients/?tab={tab}").text)


def send_one(station, subject, side):
    sending.send(station, drop(station, one_jpg=picture())[-1:], subject, side, None, "test")
    run_jobs()


def test_the_patient_keeps_her_row_until_both_eyes_are_sent(pages, station):
    moment = orders.moment(timezone.now())
    ordered = order(eye="B", **moment)
    order(otto(), **moment)
    drop(station, first_jpg=picture(), second_jpg=picture())
    page = pages.open("/stations/")
    rows, anything_chosen = page.locator(".choice .line"), page.locator("#send :checked")
    expect(rows).to_have_count(2)
    expect(anything_chosen).to_have_count(0)
    page.get_by_role("checkbox", name="first.jpg").check()
    eye(page, "first.jpg", "Right").check()
    page.get_by_role("radio", name="Müller").check()
    click_send(page)
    run_jobs()
    assert [one["PatientID"] for one in subjects.todays(station).subjects] == ["P2"]

    pages.open("/")
    for come_back in (page.go_back, page.reload, page.go_back, page.go_forward, lambda: pages.open("/stations/")):
        come_back()
        if "/stations/" in page.url:
            expect(rows).to_contain_text(["Müller, Zoë", "Other, Otto"])
            expect(rows.first.locator(".mark")).to_have_text(["Right eye sent"])
            expect(anything_chosen).to_have_count(0)

    page.get_by_role("checkbox", name="second.jpg").check()
    eye(page, "second.jpg", "Left").check()
    page.get_by_role("radio", name="Müller").check()
    click_send(page)
    run_jobs()
    page.reload()
    expect(rows.locator("strong")).to_have_text(["Other, Otto"])
    assert [(one.StudyInstanceUID, one.Laterality) for one in stored()] == [(ordered.study.uid, side) for side in "RL"]


def test_choices_survive_the_poll_and_an_error(pages, station):
    order(eye="B")
    drop(station, a_jpg=picture(), b_jpg=picture())
    page = pages.open("/stations/")
    page.get_by_role("button", name="Tick all").click()
    eye(page, "a.jpg", "Right").check()
    page.get_by_role("radio", name="Müller").check()
    drop(station, later_jpg=picture())
    expect(page.get_by_role("checkbox", name="later.jpg")).not_to_be_checked()
    order(otto(), time="000000")
    click_send(page)
    expect(page.get_by_role("alert")).to_have_text("Choose the eye for b.jpg.")
    expect(page.locator(".choice strong")).to_have_text(["Other, Otto", "Müller, Zoë"])
    expect(page.locator("#summary")).to_have_text("2 files ticked, for Müller, Zoë: 1 × right eye, 1 × no eye chosen")
    eye(page, "b.jpg", "Left").check()
    click_send(page)
    run_jobs()
    assert sorted((one.PatientID, one.Laterality) for one in stored()) == [("P1", "L"), ("P1", "R")]


def test_a_tick_for_one_patient_does_not_pass_to_the_next(pages, station):
    order()
    order(otto())
    drop(station, hers_jpg=picture())
    page = pages.open("/stations/")
    page.get_by_role("radio", name="Müller").check()
    page.get_by_role("checkbox").check()
    page.get_by_role("radio", name="Otto").check()
    expect(page.get_by_role("checkbox")).not_to_be_checked()
    expect(page.locator("#caution")).to_contain_text("ticked for Müller, Zoë")


def test_an_eye_that_was_not_ordered_must_be_confirmed(pages, station):
    order(eye="R")
    drop(station, a_jpg=picture())
    page = pages.open("/stations/")
    page.get_by_role("checkbox").check()
    eye(page, "a.jpg", "Left").check()
    page.get_by_role("radio", name="Müller").check()
    expect(page.locator("#caution")).to_have_text("This order is for the right eye only.")
    click_send(page)
    expect(page.get_by_role("alert")).to_contain_text("The order is for the right eye only.")
    assert not Send.objects.exists()
    page.get_by_role("checkbox", name="are correct").check()
    click_send(page)
    assert Send.objects.get().eye == "L"


def test_a_confirmation_is_good_for_one_choice_only(station, administrator):
    order(eye="R")
    order(otto(), eye="R")
    hers, his = map(token_of, subjects.todays(station).subjects)
    url, form = f"/stations/{station.pk}/", {"f": drop(station, a_jpg=picture()), "eye": "L", "subject": hers}
    confirmed = administrator.post(url, form).context["form"].contradiction
    assert "right eye only" in administrator.post(url, form | {"subject": his, "confirmed": confirmed}).text
    assert not Send.objects.exists()


def test_one_send_makes_one_study_with_series_for_each_eye(station, administrator):
    drop(station, a_jpg=picture(), b_jpg=picture(), c_jpg=picture(), d_pdf=pdf_bytes(["red"]))
    keys = list(File.objects.order_by("name").values_list("pk", flat=True))
    eyes = {f"eye-{key}": side for key, side in zip(keys, "RLR-", strict=True)}
    administrator.post(
        f"/stations/{station.pk}/", {"tab": "new", "family_name": "Neu", "patient_id": "N1", "f": keys} | eyes
    )
    run_jobs()
    assert len({(one.StudyInstanceUID, one.StudyID, one.StudyTime) for one in stored()}) == 1
    assert sorted(one.get("Laterality", "") for one in stored()) == ["", "L", "R", "R"]
    series = {(one.SeriesInstanceUID, one.SeriesNumber, one.get("Laterality")) for one in stored()}
    assert sorted(number for _, number, _ in series) == [1, 2, 3] and len({uid for uid, _, _ in series}) == 3


@pytest.mark.parametrize(("ordered", "laterality"), [("R", "series"), ("", "series"), ("B", "none")])
def test_another_order_stays_a_while_for_a_second_file(station, administrator, ordered, laterality):
    Station.objects.update(laterality=laterality)
    order(eye=ordered)
    send_one(station, subjects.todays(station).subjects[0], "" if laterality == "none" else "R")
    assert listed(administrator, station) == ["Müller, Zoë"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(entries, "GRACE", timedelta(0))
        assert listed(administrator, station) == []
    assert listed(administrator, station, "last") == ["Müller, Zoë"]


def test_a_both_eyes_order_stays_for_a_failed_eye_and_for_a_third_file(station, administrator, monkeypatch):
    order(eye="B")
    (subject,) = subjects.todays(station).subjects
    drop(station, third_jpg=picture())
    send_one(station, subject, "R")
    send_one(station, subject, "L")
    assert listed(administrator, station) == ["Müller, Zoë"]
    monkeypatch.setattr(entries, "GRACE", timedelta(0))
    assert listed(administrator, station) == []
    File.objects.filter(send__eye="L").update(state="failed")
    assert listed(administrator, station) == ["Müller, Zoë"]


def test_a_choice_that_is_out_of_date_is_refused_and_dropped(station, administrator):
    hers, his = order(eye="B"), order(otto())
    subject, other = subjects.todays(station).subjects
    send_one(station, subject, "R")
    corrections.edit(hers.patient, {"name": "Meier^Zoë"}, TESTER)
    orders.cancel(his, TESTER)
    url, form = f"/stations/{station.pk}/", {"tab": "today", "f": drop(station, b_jpg=picture()), "eye": "L"}
    for stale, reason in ((subject, "patient has been changed"), (other, "has been cancelled")):
        answer = administrator.post(url, form | {"subject": token_of(stale)})
        assert reason in answer.text and not any(choice.is_chosen for choice in answer.context["choices"])
    assert listed(administrator, station) == listed(administrator, station, "last") == ["Meier, Zoë"]
    administrator.post(url, form | {"subject": answer.context["choices"][0].token})
    run_jobs()
    assert [(one.StudyInstanceUID, one.Laterality) for one in stored()] == [(hers.study.uid, side) for side in "RL"]


@pytest.mark.parametrize(
    ("description", "expected"),
    [("Like the left eye, right eye", "R"), ("Cornea OS", "L"), ("Cornea OD/OS", "B"), ("Photos, good light", "")],
)
def test_the_eye_is_read_from_a_step_without_comments(description, expected):
    assert entries.eye_of({subjects.STEP: [{"ScheduledProcedureStepDescription": description}]}) == expected
