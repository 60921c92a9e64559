from django.utils import timezone
from playwright.sync_api import expect
from pypdfium2 import PdfDocument

from forum.access.roles import Role
from forum.clinical.models import Report, Treatment, VisitNote
from tests.support.objects import image
from tests.support.stored import patient_of, put
from tests.support.written import pressure, review


def test_a_doctor_compares_three_visits_notes_it_and_files_a_report_without_the_record(pages, administrator):
    today = timezone.localdate()
    for day in ("20240105", "20250105", f"{today:%Y%m%d}"):
        scans = [image(32, 32, 5, ImageLaterality=eye, StudyDate=day, SeriesDescription="Macular cube") for eye in "RL"]
        zoe = patient_of(put(*scans))
    for day, right, left in (("20240105", 26, 17), ("20250105", 24, 16)):
        pressure(zoe, right, "R", day), pressure(zoe, left, "L", day), review(zoe, day)
    pages.become(Role.CLINICIAN)
    page, keys, visited = pages.page, pages.page.keyboard, []
    page.on("framenavigated", lambda frame: visited.append(frame.url))
    panel, dialog, dates = page.locator("#panel"), page.locator("#entry-dialog"), page.locator(".pane header strong")

    page.get_by_role("link", name="Review").click()
    expect(page.locator(".to-review")).to_have_count(1)
    pages.check_accessibility()
    page.locator(".to-review").click()
    page.wait_for_selector(".workplace[data-ready]")
    expect(page.locator("[data-position]")).to_have_text(["3 of 5"])
    keys.press("ArrowDown")
    keys.press("e")
    expect(page.locator("[data-position]")).to_have_text(["4 of 5"] * 2)
    for year in ("2025", "2024"):
        keys.press("{")
        expect(dates).to_contain_text([f"5 Jan {year}"] * 2)
    for year in ("2025", str(today.year)):
        keys.press("}")
        expect(dates).to_contain_text([year] * 2)
    expect(page.locator(".pane header abbr")).to_have_text(["OD", "OS"])
    expect(page.locator("[data-position]")).to_have_text(["4 of 5"] * 2)

    panel.get_by_role("link", name="Enter values").click()
    dialog.get_by_label("Pressure, Right eye").fill("190")
    dialog.get_by_label("Pressure, Left eye").fill("16")
    keys.press("Enter")
    expect(dialog).to_contain_text("implausible")
    pages.check_accessibility()
    dialog.get_by_label("Pressure, Right eye").fill("19")
    keys.press("Enter")
    expect(panel.locator(".latest .change")).to_have_text(["−5", "unchanged"])

    panel.get_by_role("link", name="Add a treatment").click()
    dialog.get_by_label("Drops").check()
    dialog.get_by_label("Right eye (OD)").check()
    dialog.get_by_label("Drug or procedure").fill("Latanoprost")
    dialog.get_by_role("button", name="Save").click()
    expect(panel.locator(".course")).to_contain_text("Latanoprost")

    expect(panel.locator("#panel-about option:checked")).to_have_text("Today's visit")
    panel.get_by_role("textbox").fill("Thinner on the right since 2024.")
    keys.press("Control+Enter")
    expect(panel.locator(".note")).to_contain_text("Thinner on the right")
    keys.press("v")
    expect(panel).to_contain_text("Reviewed by clinician")
    pages.check_accessibility()

    keys.press("c")
    page.get_by_label("Comment").fill("Please see her again in May.")
    page.get_by_role("button", name="File the report").click()
    expect(page.locator(".pane header")).to_contain_text("Report")
    panel.get_by_role("link", name="Next to review").click()
    expect(page.get_by_text("Nothing waits.")).to_be_visible()

    assert f"{pages.base}/patients/{zoe.pk}/" not in visited
    assert (VisitNote.objects.get().day, Treatment.objects.get().author) == (today, "clinician")
    assert sorted(Report.objects.get().source_eyes.values()) == ["L", "R"]
    filed = zoe.studies.get(description="Report").series.get().instances.get()
    pdf = PdfDocument(administrator.get(f"/patients/{zoe.pk}/documents/{filed.pk}/file").getvalue())
    text = " ".join(sheet.get_textpage().get_text_range() for sheet in pdf)
    assert all(words in text for words in ("Müller", "19 mmHg", "4 of 5", "again in May"))
