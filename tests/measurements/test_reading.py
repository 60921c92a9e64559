import csv
import io
from datetime import date

import pytest
from django.core.management import call_command
from playwright.sync_api import expect
from pydicom.uid import ImplicitVRLittleEndian

from forum.archive import recycle_bin
from forum.archive.identity import merging, reassignment
from forum.archive.models import Binned, Instance
from forum.demo import clinic, measurements
from forum.imaging import builder, syntaxes
from forum.measurements.analysis import slopes
from forum.measurements.display import formatting
from forum.measurements.models import Measurement
from forum.measurements.readers import registry
from tests.support.objects import dataset, image
from tests.support.stored import TESTER, patient_of, put, register, row_of, run_jobs
from tests.support.web import Api

ROOT = "1.2.840.10008.5.1.4.1.1."
VISIT = clinic._visit(0, clinic.PEOPLE[1], date(2026, 1, 5)) | {"PatientID": "P1"}


def measured(number, **values):
    return image(SOPClassUID=ROOT + number, PixelData=None, **values)


def refraction(sphere=-2.25, **values):
    right = dataset(SpherePower=sphere, CylinderSequence=[dataset(CylinderPower=-0.5, CylinderAxis=170)])
    return measured("78.2", AutorefractionRightEyeSequence=[right], **values)


def code(value, meaning="", scheme="SCT"):
    return [dataset(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)]


def results(api, query="patient_id=P1"):
    run_jobs()
    return api.call("get", f"measurements/?{query}")["results"]


def values(api, query="patient_id=P1"):
    return {(one["kind"], one["eye"]): one["value"] for one in results(api, query)}


def test_one_eye_with_its_time_method_and_source(api):
    one = put(refraction(syntax=ImplicitVRLittleEndian))
    assert values(api) == {
        ("sphere", "R"): -2.25,
        ("cylinder", "R"): -0.5,
        ("axis", "R"): 170,
        ("spherical_equivalent", "R"): -2.5,
    }
    first = results(api)[0]
    assert (first["unit"], first["method"], first["measured_at"]) == (
        "D",
        "Autorefraction",
        "2026-01-05T10:15:00+01:00",
    )
    assert first["sop_instance_uid"] == one.SOPInstanceUID


def test_zero_is_a_value_and_what_is_missing_is_not(api):
    lenses = {
        "LeftLensSequence": [dataset(SpherePower=0.0, AddNearSequence=[dataset(AddPower=None)])],
        "RightLensSequence": [dataset(SpherePower=float("nan"))],
        "UnspecifiedLateralityLensSequence": [dataset(SpherePower=1.0, CylinderSequence=[dataset(CylinderAxis=0.0)])],
    }
    put(
        measured("78.1", **lenses),
        measured("78.5", VisualAcuityBothEyesOpenSequence=[dataset(DecimalVisualAcuity=0.0)]),
    )
    put(*(measured(number) for number in ("78.3", "78.4", "78.7", "78.8", "80.1")))
    assert values(api) == {
        ("sphere", "L"): 0,
        ("spherical_equivalent", "L"): 0,
        ("sphere", ""): 1,
        ("axis", ""): 0,
        ("visual_acuity", "B"): 0,
    }


def test_the_other_classes(api):
    lengths = {"R": 23.41, "L": 23.52}
    made = [
        measurements.keratometry(VISIT),
        measurements.axial(VISIT, lengths),
        measurements.lens_calculation(VISIT, lengths),
    ]
    made += [field := measurements.visual_field(VISIT, "L", 9, True), measurements.refraction(VISIT, "SRF", {"L": 1})]
    put(*(builder.file(one, syntaxes.EXPLICIT_LITTLE) for one in made))
    expected = {
        ("steep_k", "R"): 44,
        ("flat_axis", "L"): 10,
        ("axial_length", "R"): 23.41,
        ("iol_power", "L"): 21,
        ("mean_deviation", "L"): field["ResultsNormalsSequence"][0]["GlobalDeviationFromNormal"],
        ("fixation_losses", "L"): 40,
        ("sphere", "L"): 1,
    }
    assert expected.items() <= values(api).items()
    assert [(one["method"], one["unreliable"]) for one in results(api, "kind=mean_deviation")] == [
        ("24-2, Full Threshold", True)
    ]


def test_ultrasound_and_optical_lengths_are_different_methods(api):
    selected = dataset(UltrasoundSelectedOphthalmicAxialLengthSequence=[dataset(OphthalmicAxialLength=23.1)])
    put(measured("78.7", OphthalmicAxialMeasurementsLeftEyeSequence=[selected]))
    assert [(one["value"], one["eye"], one["method"]) for one in results(api)] == [(23.1, "L", "Ultrasound")]


def test_a_content_tree_gives_each_number_its_own_eye(api):
    def number(concept, value, unit="um"):
        given = [dataset(NumericValue=value, MeasurementUnitsCodeSequence=code(unit))] if value else []
        return dataset(ValueType="NUM", ConceptNameCodeSequence=concept, MeasuredValueSequence=given)

    left = dataset(ConceptNameCodeSequence=code("272741003"), ConceptCodeSequence=code("7771000"))
    site = dataset(
        ConceptNameCodeSequence=code("363698007"), ConceptCodeSequence=code("81745001"), ContentSequence=[left]
    )
    findings = dataset(ContentSequence=[number(code("57109-1"), "0.25", "mm"), number(code("57108-3"), None), site])
    put(
        measured(
            "104.1", ImageLaterality="B", ContentSequence=[findings, number(code("X1", "RNFL Average Thickness"), "88")]
        )
    )
    put(measured("88.22", Modality="SR", ContentSequence=[number(code("113838", "DLP"), "5")]))
    assert values(api) == {("macular_center_subfield_thickness", "L"): 250, ("rnfl_average_thickness", ""): 88}


def test_it_follows_its_instance(api):
    one, otto = put(refraction()), register(patient_id="P2")
    reassignment.reassign(patient_of(one), [key := row_of(one).pk], reassignment.Destination(otto), TESTER)
    assert (len(results(api)), len(results(api, "patient_id=P2"))) == (0, 4)
    third = merging.merge(otto, register(patient_id="P3"), TESTER)
    recycle_bin.delete(third, [key], TESTER)
    assert results(api, "") == []
    recycle_bin.restore([Binned.objects.get().pk], TESTER)
    Instance.objects.update(path="")
    Measurement.objects.filter(kind="axis").delete()
    call_command("measurements")
    assert len(results(api, "patient_id=P3")) == 4


def test_a_replacement_and_a_reader_that_fails(api, monkeypatch):
    first = put(refraction(), measured("78.3"))
    monkeypatch.setitem(registry.READERS, ROOT + "78.3", lambda root: 1 / 0)
    run_jobs()
    put(refraction(1.0, SOPInstanceUID=first.SOPInstanceUID), duplicates="replace")
    assert [one["value"] for one in results(api, "kind=sphere")] == [1]


def test_filters_access_and_csv(api):
    put(
        refraction(PatientID="=1+1"),
        refraction(StudyDate="20250101"),
        refraction(),
        refraction(PatientName="Other^Otto"),
    )
    assert len(results(api, "kind=sphere,axis&eye=R&date_to=2025-12-31")) == 2 and results(api, "eye=L") == []
    api.call("get", "measurements/?patient_id=P1", status=409)
    Api("reception").call("get", "measurements/", status=403)
    (row,) = csv.DictReader(
        io.StringIO(api.get("/api/v1/measurements/?format=csv&kind=sphere&patient_id==1%2B1").getvalue().decode())
    )
    assert (row["patient_id"], row["value"]) == ("'=1+1", "-2.25")


@pytest.mark.parametrize(
    ("decimal", "text"),
    [
        (1.0, "1.00 · 20/20 · 6/6 · logMAR 0.00"),
        (0.5, "0.50 · 20/40 · 6/12 · logMAR +0.30"),
        (0.8, "0.80 · 20/25 · 6/7.5 · logMAR +0.10"),
        (1.25, "1.25 · 20/16 · 6/4.8 · logMAR −0.10"),
        (0.1, "0.10 · 20/200 · 6/60 · logMAR +1.00"),
    ],
)
def test_acuity_as_on_the_charts(decimal, text):
    assert formatting.acuity(decimal) == text


def test_slopes_against_values_worked_by_hand():
    # Sxx = 10, Sxy = 6 and the residuals' squares add up to 2.4, so the standard error is the root of 0.08.
    assert slopes.fit([1, 2, 3, 4, 5], [2, 4, 5, 4, 5]) == pytest.approx((0.6, -0.3001, 1.5001, 2.2), abs=1e-4)
    assert [round(slopes.critical_t(n), 3) for n in (1, 2, 3, 10, 30, 120)] == [
        12.706,
        4.303,
        3.182,
        2.228,
        2.042,
        1.98,
    ]
    assert slopes.fit([1, 1, 2], [1, 2, 3]) is None


def test_trends_keep_methods_apart_and_each_point_opens_its_source(pages):
    one = put(*(refraction(-1 - n, StudyDate=f"{2021 + n}0101") for n in range(3)))
    put(measured("78.4", SubjectiveRefractionRightEyeSequence=[dataset(SpherePower=9.0)]))
    run_jobs()
    page = pages.open(f"/patients/{patient_of(one).pk}/")
    page.get_by_role("link", name="Trends and summary").click()
    expect(page.locator(".charts")).to_contain_text("−1.00 D a year")
    expect(page.locator(".chart a")).to_have_count(3)
    page.locator(".chart a").first.click()
    expect(page.locator(".pane td").first).to_have_text("−1.00 −0.50 × 170")


def test_a_field_is_drawn_as_the_patient_sees_it(administrator):
    for side, blind_spot in (("R", "15.0"), ("L", "-15.0")):
        made = measurements.visual_field(VISIT, side, 0, False)
        put(builder.file(made, syntaxes.EXPLICIT_LITTLE))
        row = Instance.objects.get(uid=made["SOPInstanceUID"])
        shown = administrator.get(f"/patients/{row.series.study.patient_id}/view/?d={row.pk}").text
        # Below the midline, which in SVG is positive.
        assert f'<text x="{blind_spot}" y="3.0">&lt;0</text>' in shown and "Unreliable" not in shown


def test_sectors_dates_and_units_of_a_report_stay_apart(api, administrator):
    def number(concept, value, unit, **more):
        measured = [dataset(NumericValue=value, MeasurementUnitsCodeSequence=code(unit))]
        return dataset(ValueType="NUM", ConceptNameCodeSequence=concept, MeasuredValueSequence=measured, **more)

    def sector(name):
        return [dataset(ConceptNameCodeSequence=code("106233006"), ConceptCodeSequence=code("1", name))]

    tree = [
        number(code("111925"), "90", "um", ContentSequence=sector(name), ObservationDateTime="20200101")
        for name in ("Superior", "Nasal")
    ]
    one = put(
        measured(
            "104.1", ImageLaterality="R", ContentSequence=[*tree, number(code("X", "Visual acuity"), "1.0", "{logMAR}")]
        )
    )
    put(refraction(ContentDate="20260707"))
    found = [(row["method"], row["measured_at"][:10]) for row in results(api, "kind=rnfl_thickness,sphere")]
    assert found == [
        ("Synthetic, Superior", "2020-01-01"),
        ("Synthetic, Nasal", "2020-01-01"),
        ("Autorefraction", "2026-07-07"),
    ]
    shown = administrator.get(f"/patients/{patient_of(one).pk}/measurements/").text
    assert "1.00 logMAR" in shown and "20/20" not in shown
