"""The page of trends, on the screen and on paper. The values are synthetic."""

import re
from datetime import date, timedelta

import pypdfium2
import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from playwright.sync_api import expect

from forum.archive.models import Patient
from forum.clinical import entries
from forum.clinical.models import Treatment
from forum.demo import clinic, measurements
from forum.imaging import builder, syntaxes
from forum.measurements.display import trends
from forum.measurements.models import Measurement, TypedValue
from tests.support.stored import TESTER, put, register, run_jobs

PRESSURE = "intraocular_pressure"


def type_in(patient, kind, at, value, eye="R", unit="", method=""):
    return entries.add(TypedValue(kind=kind, eye=eye, value=value, unit=unit, method=method, at=at), patient, TESTER)


def treat(patient, kind, day, eye="R", name="Drug", end=None):
    return entries.add(Treatment(kind=kind, eye=eye, name=name, date=day, end_date=end), patient, TESTER)


def summary(client, patient):
    return client.get(f"/patients/{patient.pk}/measurements/")


def places(points):
    return [tuple(map(float, point.split(","))) for point in points.split()]


def test_pressure_has_one_chart_whatever_the_tonometer_and_its_line_is_the_least_squares_one(administrator):
    patient = register()
    for year, value, method in ((2021, 24, "Goldmann"), (2022, 16, "iCare"), (2023, 20, "")):
        type_in(patient, PRESSURE, f"{year}0101", value, method=method)
    response = summary(administrator, patient)
    (chart,) = response.context["charts"]
    (line,) = chart["lines"]
    heights = {point["text"]: point["y"] for point in line["points"]}
    # The line through 24, 16 and 20 runs from 22 to 18.
    expected = [(heights["24 mmHg"] + heights["20 mmHg"]) / 2, (heights["16 mmHg"] + heights["20 mmHg"]) / 2]
    assert [y for _, y in places(line["fitted"])] == pytest.approx(expected, abs=0.02)
    assert "−2.0 mmHg a year" in response.text and "iCare · typed in" in response.text
    assert "?d=None" not in response.text


def test_corneal_thickness_is_in_micrometres(administrator):
    patient = register()
    type_in(patient, "corneal_thickness", "20210101", 0.545, unit="mm")
    type_in(patient, "corneal_thickness", "20220101", 530, unit="um", method="Ultrasound")
    (chart,) = summary(administrator, patient).context["charts"]
    assert chart["unit"] == "µm" and "500" in [text for _, text in chart["levels"]]
    assert [point["text"] for point in chart["lines"][0]["points"]] == ["545 µm", "530 µm"]


def test_vision_below_the_chart_is_shown_below_every_number_and_is_not_fitted(administrator):
    patient = register()
    for year, value, unit in ((2021, 1, ""), (2022, 0.5, ""), (2023, 0, "HM")):
        type_in(patient, "visual_acuity", f"{year}0101", value, unit=unit)
    response = summary(administrator, patient)
    (line,) = response.context["charts"][0]["lines"]
    first, second, third = line["points"]
    assert first["y"] < second["y"] < third["y"] and third["text"] == "Hand motion" and "20/40" in second["text"]
    assert not line["slope"] and len(places(line["path"])) == 2


def test_a_value_that_may_be_another_patients_is_marked_and_not_fitted(administrator):
    patient = register()
    *_, last = (type_in(patient, PRESSURE, f"{year}0101", 20) for year in (2021, 2022, 2023))
    TypedValue.objects.filter(pk=last.pk).update(is_in_doubt=True)
    response = summary(administrator, patient)
    # Once in the chart's table, and once among the latest values.
    assert response.text.count("May be another patient's") == 2 and "a year" not in response.text


def test_each_eye_has_its_own_treatments_at_their_days(administrator):
    patient = register()
    for year in (2021, 2022, 2023):
        type_in(patient, PRESSURE, f"{year}0101", 20)
    treat(patient, "injection", date(2022, 1, 1), name="Aflibercept")
    treat(patient, "injection", date(2023, 2, 1), name="aflibercept")
    treat(patient, "drops", date(2010, 1, 1), "B", "Timolol", end=date(2022, 1, 1))
    treat(patient, "drops", date(2022, 1, 1), "L", "Latanoprost")
    treat(patient, "surgery", date(2005, 1, 1), "L", "Long ago")
    entries.remove(treat(patient, "laser", date(2022, 1, 1), name="Mistaken"), patient, TESTER)

    response = summary(administrator, patient)

    (chart,) = response.context["charts"]
    lanes = {(lane["course"].eye, lane["course"].name): lane["marks"] for lane in chart["lanes"]}
    assert list(lanes) == [("R", "Aflibercept"), ("R", "Timolol"), ("L", "Timolol"), ("L", "Latanoprost")]
    middle, last = (point["x"] for point in chart["lines"][0]["points"][1:])
    first_injection, after_last_visit = lanes["R", "Aflibercept"]
    assert first_injection["x"] == pytest.approx(middle, abs=0.3) and last < after_last_visit["x"] < 100
    (ended,), (ongoing,) = lanes["L", "Timolol"], lanes["L", "Latanoprost"]
    assert (ended["x"], ended["width"]) == (0, first_injection["x"])
    assert (ongoing["x"], ongoing["x"] + ongoing["width"]) == pytest.approx((first_injection["x"], 100))
    assert chart["treatments_outside"] == 1 and "Long ago" in response.text and "Mistaken" not in response.text


@pytest.mark.parametrize("days", [1, 40, 200, 900, 4000, 20_000])
def test_a_chart_of_the_fixed_size_stays_within_it_and_has_a_few_labels(archive, days):
    patient = register()
    for day, value in ((date(2025, 12, 20) - timedelta(days), 0), (date(2025, 12, 20), 3)):
        type_in(patient, PRESSURE, f"{day:%Y%m%d}", value)
    (chart,) = trends.charts(Measurement.of(patient))
    for x, y in places(chart["lines"][0]["path"]):
        assert trends.LEFT < x < trends.RIGHT and trends.TOP <= y <= trends.BOTTOM
    assert 2 <= len(chart["times"]) <= 7 and all(trends.LEFT <= x <= trends.RIGHT for x, _, _ in chart["times"])
    assert chart["levels"][0][1] == "0"


def test_the_page_takes_as_many_queries_for_many_entries_as_for_few(administrator):
    patient = register()
    counts = []
    for years in (range(2001, 2003), range(2003, 2012)):
        for year in years:
            type_in(patient, PRESSURE, f"{year}0101", 20)
            treat(patient, "injection", date(year, 1, 1))
        summary(administrator, patient)
        with CaptureQueriesContext(connection) as captured:
            summary(administrator, patient)
        counts.append(len(captured))
    assert counts[0] == counts[1]


def test_the_summary_fills_the_screen_and_is_whole_on_paper(pages):
    visit = clinic._visit(1, clinic.PEOPLE[1], date(2026, 1, 5))
    fields = [measurements.visual_field(visit, eye, 0, False) for eye in "RL"]
    lenses = measurements.lens_calculation(visit, {"R": 23.4, "L": 23.5})
    put(*(builder.file(one, syntaxes.EXPLICIT_LITTLE) for one in (*fields, lenses)))
    run_jobs()
    patient = Patient.objects.get()
    for year in (2021, 2022, 2023):
        type_in(patient, PRESSURE, f"{year}0101", 20)
        treat(patient, "injection", date(year, 1, 1), name="Aflibercept")
    page = pages.open(f"/patients/{patient.pk}/measurements/")
    page.emulate_media(color_scheme="dark")
    page.get_by_text("Table of values").click()
    expect(page.get_by_role("row", name="1 Jan 2022 20 mmHg")).to_be_visible()
    assert page.locator(".chart").bounding_box()["width"] > 0.7 * page.viewport_size["width"]
    pages.check_accessibility()

    sheets = list(pypdfium2.PdfDocument(page.pdf(format="A4", print_background=True)))

    texts = [re.sub(r"\s+", " ", sheet.get_textpage().get_text_range()) for sheet in sheets]
    assert len(texts) > 1 and all("Okafor, Samuel" in text and "CSV" not in text for text in texts)
    whole = " ".join(texts)
    assert whole.count("Pattern deviation, P") == 2 and "Lens calculation" in whole and "Aflibercept" in whole
    assert sheets[0].render().to_pil().convert("L").resize((1, 1)).getpixel((0, 0)) > 220
