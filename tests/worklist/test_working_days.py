"""Walks through a day at reception and a technician's day in Chromium."""

from datetime import datetime

from playwright.sync_api import expect

from dimse_gateway.link.models import Station
from forum.archive.models import Instance
from forum.nodes.models import Node
from tests.support.stations import drop, order, picture
from tests.support.stored import TESTER, register, run_jobs
from worklist import orders


def press(page, button):
    """Click a button that leads to another page, and wait until that has loaded its scripts."""
    with page.expect_navigation():
        page.get_by_role("button", name=button, exact=True).click()


def test_reception_moves_a_visit(pages, catalogue, device):
    Node.objects.create(ae_title="OCT", modality="OPT")
    Node.objects.create(ae_title="CAMERA", modality="OP")
    patient, other = register(), register(patient_id="P2", name="Other^Otto")
    scan, photographs = catalogue
    for who, procedure, minute in [(patient, scan, 0), (other, scan, 5), (patient, photographs, 20)]:
        orders.place(who, orders.from_catalogue(procedure) | orders.moment(datetime(2090, 1, 5, 9, minute)), TESTER)
    pages.become("reception")
    page = pages.open("/schedule/?date=2090-01-05")
    steps = page.locator(".step")
    pages.check_accessibility()

    steps.filter(has_text="Fundus").focus()
    page.keyboard.press("ArrowRight")
    expect(steps.filter(has_text="09:00")).to_be_focused()
    with page.expect_navigation():
        page.keyboard.press("Enter")
    expect(page.get_by_role("checkbox", name="09:20 Fundus photography")).to_be_checked()
    page.get_by_label("Date").fill("2020-01-06")
    page.get_by_label("Time").fill("16:30")
    press(page, "Save")
    expect(page.get_by_role("alert")).to_contain_text("6 Jan 2020 is in the past")
    pages.check_accessibility()
    page.get_by_label("Date").fill("2090-01-06")
    with page.expect_navigation():
        page.keyboard.press("Enter")
    expect(page.get_by_role("heading", name="Fri 6 Jan 2090")).to_be_visible()
    expect(steps).to_contain_text(["16:30", "16:50"])
    expect(steps.last).to_be_in_viewport()

    with page.expect_navigation():
        page.get_by_role("link", name="Week", exact=True).click()
    expect(steps).to_contain_text(["Other, Otto", "Müller, Zoë"])
    pages.check_accessibility()
    steps.last.click()
    press(page, "Cancel the visit")
    expect(steps).to_contain_text(["Cancelled"] * 2)
    steps.first.click()
    press(page, "Reinstate")
    listed = device.worklist({"ScheduledProcedureStepStartDate": "20900106", "ScheduledStationAETitle": "*"})
    assert len(listed) == 2


def test_a_technician_files_both_eyes_and_corrects_one(pages, gateway, tmp_path):
    (tmp_path / "camera").mkdir()
    station = Station.objects.create(
        name="Slit lamp", ae_title="SLIT", modality="OP", folder=tmp_path / "camera", settle_seconds=0
    )
    patient = order(eye="B").patient
    drop(station, first_jpg=picture(), second_jpg=picture())
    pages.become("technician")
    page = pages.open("/schedule/")
    expect(page.locator(".step")).to_contain_text("Müller, Zoë")

    pages.open("/stations/")
    page.get_by_role("radio", name="Müller, Zoë").check()
    page.get_by_role("button", name="Tick all").click()
    for name, eye in [("first", "Right"), ("second", "Not stated")]:
        page.get_by_role("group", name=f"Eye of {name}.jpg").get_by_role("radio", name=eye).check()
    pages.check_accessibility()
    press(page, "Send")
    run_jobs()
    assert sorted(instance.eye for instance in Instance.objects.all()) == ["", "R"]

    without_eye = Instance.objects.exclude(laterality="R").get()
    pages.open(f"/patients/{patient.pk}/")
    page.locator(f"#tick-{without_eye.pk}").check()
    expect(page.get_by_role("button", name="Reassign")).to_have_count(0)
    press(page, "Change eye")
    page.get_by_role("radio", name="Left").check()
    pages.check_accessibility()
    press(page, "Change eye")
    expect(page.locator(".notice.success")).to_contain_text("Changed 1 document")
    assert sorted(instance.eye for instance in Instance.objects.all()) == ["L", "R"]
