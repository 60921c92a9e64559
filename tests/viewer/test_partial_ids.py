"""Tests finding a patient by a part of the ID."""

import pytest
from django.db import connection, transaction
from django.test.utils import CaptureQueriesContext

from forum.archive.querying import search
from tests.support.stored import register


def found(client, typed):
    response = client.get("/", {"q": typed}, headers={"HX-Request": "true"})
    return [patient.patient_id for patient in response.context["found"]]


@pytest.mark.parametrize(
    ("patient_id", "ways"),
    [
        ("D1002", "D10 d10 1002 100 002 001002 d01002"),
        ("D001002", "1002 D1002 0010 D00"),
        ("0000007", "7 07"),
        ("mrn-2024-00815", "MRN-20 815 00815 2024-008 mrn"),
        ("ASHBY", "ash"),
    ],
)
def test_a_part_of_the_id_finds_the_patient_but_does_not_open_the_record(administrator, api, patient_id, ways):
    register(patient_id=patient_id)
    register(patient_id="X9", name="Other^Otto")
    for typed in [*ways.split(), f"mull {ways.split()[0]}"]:
        assert found(administrator, typed) == [patient_id], typed
        assert "Only a part of the ID matches" in administrator.get("/", {"q": typed, "then": "order"}).text
        assert api.call("get", "patients/", {"search": typed})["count"] == 1, typed
    for typed in (patient_id, patient_id.swapcase(), f"mull {patient_id}", "mull"):
        assert administrator.get("/", {"q": typed}).status_code == 302, typed


def test_the_closest_matches_come_first(administrator):
    expected = ["1002", "D001002", "10029", "D10025"]
    for patient_id, name in zip(expected, "DCBA", strict=True):
        register(patient_id=patient_id, name=f"{name}^Jo")
    assert found(administrator, "1002") == expected
    assert [patient.patient_id for patient in search.patients("1002")] == expected
    assert "Only a part" not in administrator.get("/?q=1002").text


@pytest.mark.parametrize("typed", ["X1002", "02", "%", "_1_", "[0-9]", "1*2", "١٠٠٢", "²²²"])
def test_what_is_no_part_of_the_id_finds_nobody(administrator, typed):
    register(patient_id="D1002")
    assert found(administrator, typed) == []


def test_letters_that_start_many_ids_find_only_names(administrator):
    for number in range(25):
        register(patient_id=f"PAT{number}", name="Patel^Jo" if number == 3 else "Other^Otto")
    assert found(administrator, "pat") == ["PAT3"]


def test_doors_that_take_an_id_need_all_of_it(administrator, api):
    register(patient_id="D1002")
    assert administrator.get("/launch?patient_id=1002").status_code == 404
    assert api.call("get", "patients/?patient_id=1002")["count"] == 0
    assert "patient_id" in api.call("post", "orders/", {"patient_id": "1002"}, status=400)


def test_a_number_is_found_without_reading_every_patient(archive):
    register(patient_id="D001002")
    with CaptureQueriesContext(connection) as queries:
        assert len(search.best("1002", 10)) == 1
    is_sqlite = connection.vendor == "sqlite"
    with transaction.atomic(), connection.cursor() as cursor:
        if not is_sqlite:
            # With so few rows, PostgreSQL would rather read them all.
            cursor.execute("SET LOCAL enable_seqscan = off")
        plans = ""
        for query in queries:
            cursor.execute(f"EXPLAIN {'QUERY PLAN' if is_sqlite else ''} {query['sql']}")
            plans += str(cursor.fetchall())
    assert "patient_id_number" in plans
    assert "SCAN archive_patient" not in plans and "Seq Scan" not in plans
