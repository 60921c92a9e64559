import re

from playwright.sync_api import expect

from forum.archive.models import Patient
from forum.nodes.models import Node
from tests.support.objects import image
from tests.support.stored import put, register
from worklist.models import Order


def test_reception_orders_by_keyboard_and_sees_the_results_arrive(pages, catalogue, device):
    Node.objects.update(modality="OPT")
    register()
    page = pages.open("/schedule/")
    keys = page.keyboard
    expect(page.get_by_role("searchbox")).to_be_focused()
    keys.type("mull\n")
    expect(page.get_by_role("checkbox", name="Fundus photography")).to_be_focused()
    for key in ("Space", "ArrowDown", "Space", "Tab", "L", "Enter"):
        keys.press(key)
    expect(page.locator(".step")).to_have_count(2)

    (entry,) = device.worklist({"ScheduledStationAETitle": "DEVICE"}, StudyInstanceUID="")
    assert Order.objects.get(study__uid=entry.StudyInstanceUID).eye == "L"
    device.store(image(StudyInstanceUID=entry.StudyInstanceUID))
    expect(page.locator(".step", has_text="OCT")).to_contain_text("Results in", timeout=15_000)

    page.locator(".step", has_text="Fundus").click()
    page.get_by_label("Date").fill("2030-01-05")
    page.get_by_role("button", name="Save").click()
    expect(page.get_by_role("heading", name="Sat 5 Jan 2030")).to_be_visible()
    page.locator(".step").click()
    page.get_by_role("button", name="Cancel the exam").click()
    expect(page.locator(".step")).to_contain_text("Cancelled")


def test_the_arrow_keys_work_before_the_deferred_scripts_have_come(pages, catalogue):
    page = pages.page
    held = []
    page.route("**/htmx*.js", lambda route: held.append(route))
    page.goto(f"{pages.base}/schedule/patients/{register().pk}/", wait_until="commit")
    expect(page.get_by_role("checkbox", name="Fundus photography")).to_be_focused()
    expect(page.get_by_role("button", name="Order")).to_be_visible()
    page.keyboard.press("ArrowDown")
    expect(page.get_by_role("checkbox", name="OCT of the macula")).to_be_focused()
    for route in held:
        route.continue_()


def test_a_likely_duplicate_must_be_ruled_out(administrator):
    twin = register()
    form = {"family_name": "Mueller", "given_name": "Zoe", "birth_date": "14.2.1960", "patient_id": "P2"}
    assert "already registered" in administrator.post("/schedule/register/", form).text
    assert "3 Apr 1960" in administrator.post("/schedule/register/", form | {"birth_date": "3/4/1960"}).text
    assert Patient.objects.count() == 1
    assert administrator.post("/schedule/register/", form | {"others": twin.pk}).status_code == 302
    assert Patient.objects.get(patient_id="P2").birth_date == "19600214"


def test_a_form_that_is_sent_twice_orders_once(administrator, catalogue):
    path = f"/schedule/patients/{register().pk}/"
    ticket = re.search(r'name="ticket" value="(\w+)', administrator.get(path).text)[1]
    for _ in range(2):
        administrator.post(
            path, {"ticket": ticket, "date": "2030-01-05", "time": "10:00", f"exam_{catalogue[0].pk}": "on"}
        )
    assert Order.objects.count() == 1


def test_launch_opens_a_record_and_asks_when_an_id_fits_two(administrator):
    put(image(AccessionNumber="A1", StudyInstanceUID="2.25.1"), image(PatientName="Other^Otto"))
    for query in ("accession_number=A1", "study_uid=2.25.1", "patient_id=P1&accession_number=A1"):
        page = administrator.get(f"/launch?{query}", follow=True).text
        assert "Müller, Zoë" in page and "Otto" not in page
    assert "Which patient" in administrator.get("/launch?patient_id=P1").text
    assert administrator.get("/launch?patient_id=P2&study_uid=2.25.1").status_code == 404
