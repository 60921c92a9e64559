import pytest

from forum.access.roles import Role
from tests.support.objects import image
from tests.support.stored import put, register
from tests.support.web import Api

PRESSURE = {"patient_id": "P1", "kind": "intraocular_pressure", "eye": "R", "value": 18, "measured_at": "2026-01-05"}
INJECTION = {"patient_id": "P1", "kind": "injection", "eye": "L", "name": "Aflibercept", "date": "2026-01-05"}


@pytest.fixture(autouse=True)
def _zoe(archive):
    register()


def test_a_posted_value_is_listed_once_and_can_be_corrected_and_removed(api, settings):
    settings.TIME_ZONE = "Europe/Berlin"
    sent = PRESSURE | {"eye": "od", "measured_at": "2026-01-05T23:30:00Z", "method": "Rebound"}
    made = api.call("post", "measurements/", sent, 201)
    assert made.items() >= {"eye": "R", "value": 18, "unit": "mmHg", "sop_instance_uid": ""}.items()
    assert made["measured_at"] == "2026-01-06T00:30:00+01:00" and made["author"].startswith("token:emr")
    assert api.call("post", "measurements/", sent) == made
    assert api.call("get", "measurements/?patient_id=P1&date=2026-01-06")["results"] == [made]
    csv = api.get("/api/v1/measurements/?format=csv").getvalue().decode().splitlines()
    assert csv[1] == "P1,,intraocular_pressure,R,18.0,mmHg,2026-01-06T00:30:00+01:00,Rebound,False,"

    path = f"measurements/{made['id']}/"
    assert api.call("patch", path, {"value": 19}) == api.call("get", path) == made | {"value": 19}
    assert "patient_id" in api.call("patch", path, {"patient_id": "P2"}, 400)
    api.call("delete", path, status=204)
    api.call("get", path, status=404)
    assert api.call("get", "measurements/")["results"] == []


def test_values_are_stored_in_the_units_of_the_instruments(api):
    for sent, stored in [
        ({"kind": "corneal_thickness", "value": 545, "unit": "µm"}, (0.545, "mm")),
        ({"kind": "corneal_thickness", "value": 546, "unit": "um"}, (0.546, "mm")),
        ({"kind": "corneal_thickness", "value": "0.55", "unit": "MM"}, (0.55, "mm")),
        ({"kind": "visual_acuity", "value": 0.5}, (0.5, "decimal")),
        ({"kind": "visual_acuity", "value": 1, "unit": "logMAR"}, (0.1, "decimal")),
        ({"kind": "visual_acuity", "value": 0, "unit": "hm"}, (0, "HM")),
        ({"kind": "logmar", "value": -0.1}, (-0.1, "logMAR")),
    ]:
        made = api.call("post", "measurements/", PRESSURE | sent, 201)
        assert (made["value"], made["unit"]) == stored
    assert [one["value"] for one in api.call("get", "measurements/?kind=logmar")["results"]] == [0.301, 1, -0.1]


def test_a_corrected_acuity_must_state_its_scale(api):
    made = api.call("post", "measurements/", PRESSURE | {"kind": "logmar", "value": 0.3}, 201)
    assert "unit" in api.call("patch", f"measurements/{made['id']}/", {"value": 0.2}, 400)
    assert api.call("patch", f"measurements/{made['id']}/", made | {"value": 0.2}) == made | {"value": 0.2}
    assert api.call("get", "measurements/?eye=od&kind=logmar")["results"] == [made | {"value": 0.2}]


def test_an_implausible_value_is_refused_by_field(api):
    put(image(PatientID="TWO"), image(PatientID="TWO", PatientName="Other^Otto"))
    thickness = {"kind": "corneal_thickness"}
    for field, sent in [
        *(("value", {"value": value}) for value in (-1, 180, "high", None, True, "NaN", "1e999", [18])),
        ("unit", {"unit": "kPa"}),
        ("unit", thickness | {"value": 545}),
        ("unit", thickness | {"value": 0.545}),
        ("value", thickness | {"value": 545, "unit": "mm"}),
        ("value", thickness | {"value": 0.545, "unit": "um"}),
        ("value", {"kind": "visual_acuity", "value": 20}),
        ("value", {"kind": "logmar", "value": 1e300}),
        ("kind", {"kind": "mean_deviation"}),
        *(("eye", {"eye": eye}) for eye in ("", "X", "B")),
        *(("measured_at", {"measured_at": at}) for at in ("2999-01-01", "1959-01-01", "5/1/2026", "0001-01-01T00:00Z")),
        ("measured_at", {"measured_at": "2026-01-05+01:00"}),
        ("method", {"method": "x" * 81}),
        ("patient_id", {"patient_id": "P"}),
        ("pressure", {"pressure": 18}),
    ]:
        assert list(api.call("post", "measurements/", PRESSURE | sent, 400)) == [field], sent
    assert "patient_id" in api.call("post", "measurements/", PRESSURE | {"patient_id": "TWO"}, 409)
    assert api.call("post", "measurements/", {}, 400).keys() == PRESSURE.keys()
    assert api.call("get", "measurements/")["count"] == 0


def test_treatments_are_recorded_ended_and_found_by_patient(api):
    register(patient_id="P2", name="Other^Otto")
    injection = api.call("post", "treatments/", INJECTION, 201)
    assert injection.items() >= (INJECTION | {"end_date": None}).items()
    assert api.call("post", "treatments/", INJECTION) == injection
    api.call("post", "treatments/", INJECTION | {"patient_id": "P2"}, 201)
    xml = "<t><patient_id>P1</patient_id><kind>Drops</kind><eye>OU</eye><name>Timolol</name><date>20250105</date>"
    assert api.post("/api/v1/treatments/", xml + "<end_date/></t>", content_type="application/xml").status_code == 201

    drops, _ = api.call("get", "treatments/?patient_id=P1")["results"]
    assert api.call("patch", f"treatments/{drops['id']}/", {"end_date": "2025-06-01"})["end_date"] == "2025-06-01"
    assert [one["name"] for one in api.call("get", "treatments/?patient_id=P1&eye=R")["results"]] == ["Timolol"]
    api.call("delete", f"treatments/{drops['id']}/", status=204)
    assert api.call("get", "treatments/?patient_id=P1")["results"] == [injection]
    assert api.call("get", "treatments/?patient_id=P3")["results"] == []
    assert "patient" in api.call("get", "treatments/?patient=", status=400)


def test_an_implausible_treatment_is_refused_by_field(api):
    for field, sent in [
        ("kind", {"kind": "pills"}),
        ("eye", {"eye": ""}),
        *(("name", {"name": name}) for name in (" ", "x" * 121, "a\0b")),
        *(("date", {"date": day}) for day in ("2999-01-01", "1950-01-01", "2026-02-30", "", None)),
        ("end_date", {"end_date": "2026-02-01"}),
        ("end_date", {"kind": "drops", "end_date": "2026-01-04"}),
    ]:
        assert list(api.call("post", "treatments/", INJECTION | sent, 400)) == [field], sent


def test_a_technician_only_reads_and_reception_does_not(archive):
    for path, body in (("measurements/", PRESSURE), ("treatments/", INJECTION)):
        Api(Role.TECHNICIAN).call("get", path)
        Api(Role.TECHNICIAN).call("post", path, body, 403)
        Api(Role.RECEPTION).call("get", path, status=403)
