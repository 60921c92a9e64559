import re
from datetime import date

from django.db import connection
from django.test.utils import CaptureQueriesContext
from playwright.sync_api import expect

from forum.access.models import User
from forum.access.roles import Role
from forum.archive.identity import corrections, merging
from forum.archive.models import Binned
from forum.demo import clinic, measurements
from forum.imaging import builder, syntaxes
from tests.support.objects import image, sibling
from tests.support.processes import wait_until
from tests.support.stored import TESTER, patient_of, put, register, run_jobs
from tests.support.written import injection, pressure, visit_note, write_everything

HTMX = {"HX-Request": "true"}


def store_field(day, eye, damage, is_restless=False):
    visit = clinic._visit(0, clinic.PEOPLE[1], day) | {"PatientID": "P1", "PatientName": "Müller^Zoë"}
    visit |= {"PatientBirthDate": "19600214", "PatientSex": "F"}
    put(builder.file(measurements.visual_field(visit, eye, damage, is_restless), syntaxes.EXPLICIT_LITTLE))


def test_the_record_opens_with_each_eyes_latest_values_and_their_change(administrator):
    zoe = register()
    pressure(zoe, 24, at="20240105"), pressure(zoe, 21, at="20250105"), pressure(zoe, 17.5, at="20260105")
    pressure(zoe, 15, eye="L")
    store_field(date(2024, 1, 5), "R", 5)
    store_field(date(2025, 1, 5), "R", 9, is_restless=True)
    store_field(date(2026, 1, 5), "R", 15)
    run_jobs()
    injection(zoe), visit_note(zoe, "The last word."), visit_note(zoe, "Earlier.", date(2020, 1, 5))
    page = administrator.get(f"/patients/{zoe.pk}/")

    pressures, fields = page.context["overview"].values
    assert (pressures.by_eye["R"].text, pressures.by_eye["R"].change) == ("17.5 mmHg", "−3.5")
    assert (pressures.by_eye["L"].text, pressures.by_eye["L"].change) == ("15 mmHg", "")
    # The unreliable field in between is no baseline.
    assert fields.by_eye.keys() == {"R"} and fields.by_eye["R"].before.at.startswith("2024")
    top, _, grid = page.text.partition('id="visits"')
    assert "The last word." in top and "Earlier." not in top and "1 injection in all" in top
    assert f"MD {fields.by_eye['R'].text}" in grid and grid.count("Unreliable") == 1


def test_a_series_is_one_stack_for_each_eye_and_can_be_opened(administrator):
    label = "Fluorescein angiography, early and late phases, 55 degrees"
    first = put(image(ImageLaterality="R", SeriesDescription=label))
    put(*(sibling(first, ImageLaterality=eye) for eye in "RRL"))
    url = f"/patients/{patient_of(first).pk}/"
    page = administrator.get(url)
    (visit,) = page.context["visits"]
    assert [len(stack.keys) for stack in (*visit.right, *visit.left)] == [3, 1] and label in page.text
    link = re.search(r'class="pile"\s+href="([^"]+)', page.text)[1]
    assert administrator.get(url + link).text.count('class="tile"') == 4


def test_days_without_documents_share_a_row(administrator):
    zoe = patient_of(put(image(StudyDate="20250701")))
    for month in range(1, 13):
        injection(zoe, date(2025, month, 15))
    page = administrator.get(f"/patients/{zoe.pk}/")
    assert [visit.day for visit in page.context["visits"]] == ["20251215", "20250701", "20250615"]
    assert page.text.partition('id="visits"')[2].count("Aflibercept") == 12


def test_the_query_count_does_not_grow_with_documents_or_entries(administrator):
    first = put(image())
    url, counts = f"/patients/{patient_of(first).pk}/", []
    for visits in (1, 12):
        for number in range(visits):
            write_everything(put(image(StudyDate=f"{2010 + number}0105", ImageLaterality="R")))
            store_field(date(2010 + number, 1, 5), "L", number)
        run_jobs()
        administrator.get(url)
        with CaptureQueriesContext(connection) as queries:
            administrator.get(url)
        counts.append(len(queries))
    assert counts[0] == counts[1]


def test_reception_sees_the_visits_but_nothing_clinical(client, archive):
    document = put(image(SeriesDescription="Colour fundus"))
    write_everything(document)
    client.force_login(User.objects.create_user("desk", role=Role.RECEPTION))
    page = client.get(f"/patients/{patient_of(document).pk}/").text
    assert "Colour fundus" in page
    assert not any(secret in page for secret in ("Of P1.", "haemorrhage", "Aflibercept", "mmHg", "thumbnail"))


def test_an_open_record_never_mixes_one_persons_banner_with_anothers_images(administrator):
    zoe = patient_of(put(image()))
    url = f"/patients/{zoe.pk}/"
    state = {"state": re.search(r'name="state"\s+value="([^"]+)', administrator.get(url).text)[1]}
    assert administrator.get(url, state, headers=HTMX).status_code == 204
    corrections.edit(zoe, {"name": "Other^Otto"}, TESTER)
    assert administrator.get(url, state, headers=HTMX)["HX-Refresh"] == "true"
    survivor = merging.merge(zoe, register(patient_id="P2"), TESTER)
    assert administrator.get(url, state, headers=HTMX)["HX-Redirect"] == f"/patients/{survivor.pk}/"


def test_ten_years_fit_two_screens_and_new_images_appear_with_the_ticks_kept(pages):
    for year in range(2016, 2026):
        for month in ("01", "07"):
            day = {"StudyDate": f"{year}{month}05"}
            put(*(image(frames=frames, ImageLaterality=eye, **day) for frames in (1, 2) for eye in "RL"))
    first = put(image(ImageLaterality="R"))
    put(sibling(first, ImageLaterality="R"))
    page = pages.page
    page.set_viewport_size({"width": 1440, "height": 900})
    pages.open(f"/patients/{patient_of(first).pk}/")
    page.locator(".tile input").first.check()
    expect(page.get_by_role("toolbar")).to_contain_text("2 ticked")
    # Each scroll to the end loads another page.
    scroll_and_count = "scrollTo(0, document.body.scrollHeight), document.querySelectorAll('.visit').length"
    wait_until(lambda: page.evaluate(scroll_and_count) == 21, "all visits to load")
    assert page.evaluate("document.documentElement.scrollHeight") <= 2 * 900
    pages.check_accessibility()

    page.get_by_role("button", name="Mark as reviewed").first.click()
    expect(page.locator(".visit").first).to_contain_text("Reviewed")
    put(image(StudyDate="20260106", ImageLaterality="L"))
    expect(page.locator(".visit")).to_have_count(22)
    expect(page.locator(".tile :checked")).to_have_count(1)
    page.get_by_role("button", name="Delete").click()
    expect(page.get_by_role("status")).to_contain_text("Moved to the bin")
    assert Binned.objects.count() == 2
