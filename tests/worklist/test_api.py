from xml.etree import ElementTree

import pytest
from django.core.management import call_command
from django.db import connection
from django.test.utils import CaptureQueriesContext

from forum.archive.models import Patient
from tests.support.objects import image, sibling
from tests.support.stored import TESTER, patient_of, put, register
from worklist import orders
from worklist.models import AutomaticOrder, Order

ZOE = {"patient_id": "P1", "family_name": "Müller", "given_name": "Zoë", "birth_date": "1960-02-14", "other_ids": ["X"]}


def test_a_patient_is_registered_once_and_then_edited(api):
    made = api.call("post", "patients/", ZOE, 201)
    assert api.call("post", "patients/", ZOE) == made and made["name"] == "Müller^Zoë"
    assert list(api.call("post", "patients/", ZOE | {"given_name": "Max"}, 409)) == ["patient_id"]
    path = f"patients/{made['id']}/"
    assert api.call("put", path, made | {"family_name": "Married"})["name"] == "Married^Zoë"
    assert api.call("patch", path, {"patient_id": "P2", "birth_date": None})["birth_date"] is None
    assert api.call("get", "patients/?patient_id=P2&name=marr")["count"] == 1


def test_a_merge_moves_studies_and_may_be_retried(api):
    kept, gone = patient_of(put(image())), patient_of(put(first := image(PatientID="P2"), sibling(first)))
    for _ in range(2):
        api.call("post", f"patients/{kept.pk}/merge/", {"source": gone.pk})
    studies = api.call("get", f"patients/{kept.pk}/studies/")["results"]
    assert [(study["number_of_instances"], study["modalities"]) for study in studies] == [(2, ["OP"]), (1, ["OP"])]
    assert list(api.call("post", "orders/", {"patient_id": "P2"}, 400)) == ["patient_id"]
    same = {"patient_id": "P2", "patient_name": "Müller^Zoë", "birth_date": "1960-02-14"}
    assert api.call("post", "orders/", same, 201)["patient_id"] == "P1"


def test_an_order_is_placed_once_moved_and_cancelled(api, catalogue, device):
    register()
    body = {
        "order_number": "N1",
        "patient_id": "P1",
        "procedure": "OCT",
        "scheduled_at": "2030-01-05T09:30:00Z",
        "eye": "r",
    }
    made = api.call("post", "orders/", body, 201)
    assert (made["scheduled_at"], made["modality"], made["eye"]) == ("2030-01-05T10:30:00+01:00", "OPT", "R")
    assert api.call("post", "orders/", body) == made
    assert list(api.call("post", "orders/", body | {"eye": "L"}, 409)) == ["order_number"]
    path = f"orders/{made['id']}/"
    assert api.call("put", path, made | {"procedure": "FUNDUS", "stations": ["CAM"]})["modality"] == "OP"
    assert len(device.worklist({"ScheduledStationAETitle": "CAM"})) == 1
    assert api.call("get", "orders/?station=CAM&date=2030-01-05&status=scheduled")["count"] == 1
    api.call("delete", path, status=204)
    api.call("patch", path, {"eye": "L"}, 409)
    assert device.worklist() == []


@pytest.mark.parametrize(
    ("changes", "field", "status"),
    [
        ({"accession_number": "x" * 17}, "accession_number", 400),
        ({"scheduled_at": "soon"}, "scheduled_at", 400),
        ({"procedure": "NONE"}, "procedure", 400),
        ({"study_instance_uid": "1.02"}, "study_instance_uid", 400),
        ({"stations": ["Ü"]}, "stations", 400),
        ({"colour": "red"}, "colour", 400),
        ({"patient_name": "Other^Otto"}, "patient_name", 409),
        ({"patient_id": "TWO"}, "patient_id", 409),
    ],
)
def test_errors_come_by_field(api, changes, field, status):
    put(image(), image(PatientID="TWO"), image(PatientID="TWO", PatientName="Other"))
    assert list(api.call("post", "orders/", {"patient_id": "P1"} | changes, status)) == [field]
    assert not Order.objects.exists()


def test_xml_goes_in_and_comes_out(api):
    body = '<?xml version="1.0" encoding="ISO-8859-1"?><patient><patient_id>P1</patient_id><name>Müller&amp;Co</name>'
    body += "<other_ids><item>A</item><item>B</item></other_ids><birth_date/></patient>"
    response = api.post(
        "/api/v1/patients/", body.encode("latin-1"), "application/xml", headers={"Accept": "application/xml"}
    )
    answer = ElementTree.fromstring(response.content)
    assert (answer.findtext("name"), [item.text for item in answer.find("other_ids")]) == ("Müller&Co", ["A", "B"])


@pytest.mark.parametrize(
    ("body", "kind", "status"),
    [
        ('<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>', "xml", 400),
        ("<a>" * 5000 + "</a>" * 5000, "xml", 400),
        ("[" * 100_000, "json", 400),
        ("[]", "json", 400),
        ('{"patient_id": "\\ud800", "name": "x"}', "json", 400),
        (" " * (2 << 20), "json", 413),
    ],
    ids=["entity", "deep xml", "deep json", "list", "surrogate", "large"],
)
def test_a_bad_body_is_refused(api, body, kind, status):
    assert api.post("/api/v1/patients/", body, f"application/{kind}").status_code == status
    assert not Patient.objects.exists()


def test_lists_are_paged_strictly_filtered_and_take_few_queries(api):
    for number in range(5):
        orders.place(register(patient_id=str(number)), {}, TESTER)
    with CaptureQueriesContext(connection) as queries:
        page = api.call("get", "orders/?page_size=4")
    assert (page["count"], len(page["results"]), len(queries)) == (5, 4, 4) and "page=2" in page["next"]
    assert [list(api.call("get", f"patients/?{query}", status=400)) for query in ("patientid=1", "patient_id=")] == [
        ["patientid"],
        ["patient_id"],
    ]


def test_the_catalogue_and_check_in(api):
    made = api.call("post", "procedures/", {"code": "TOPO", "name": "Topography", "modality": "opm"}, 201)
    AutomaticOrder.objects.create(event="checked_in", procedure_id=made["id"])
    assert [order["modality"] for order in api.call("post", f"patients/{register().pk}/check-in/")] == ["OPM"]


def test_the_schema_is_valid_and_its_page_needs_no_other_host(administrator, tmp_path):
    call_command("spectacular", "--validate", "--fail-on-warn", "--file", tmp_path / "schema")
    page = administrator.get("/api/v1/docs/").text
    assert "swagger-ui-bundle.js" in page and "https://" not in page
