"""Tests what the conflicts page shows to help a person decide."""

import re

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from tests.support.objects import image
from tests.support.stored import patient_of, put, register, row_of


@pytest.mark.parametrize(
    ("stated", "marked"),
    [
        ({"PatientName": "Müller^Otto", "PatientSex": "M"}, ["Otto", "Zoë", "male", "female"]),
        ({"PatientName": "MUELLER^Anna", "PatientSex": ""}, ["Anna", "Zoë"]),
        ({"PatientName": "Smith^Zoë", "PatientBirthDate": "19610214"}, ["Smith", "Müller", "1961", "1960"]),
        ({"PatientName": "<b>^Zoë", "PatientBirthDate": "19600314"}, ["&lt;b&gt;", "Müller", "Mar", "Feb"]),
    ],
)
def test_only_what_differs_is_marked(administrator, stated, marked):
    own, other = put(image()), put(image(**stated))
    for path in ("/conflicts/", f"/patients/{patient_of(other).pk}/merge/?other={patient_of(own).pk}"):
        assert re.findall("<mark>(.*?)</mark>", administrator.get(path).text) == marked


def test_each_record_shows_its_own_newest_photographs(administrator):
    own = [put(image(StudyDate=f"202{year}0105", ImageLaterality="RL"[year % 2])) for year in range(5)]
    put(image(frames=2))
    other = put(image(PatientName="Other^Otto"))
    page = administrator.get("/conflicts/").text
    shown = [(int(patient), int(key)) for patient, key in re.findall(r"/(\d+)/documents/(\d+)/thumbnail", page)]
    assert shown == [(patient_of(one).pk, row_of(one).pk) for one in (other, own[4], own[2], own[3], own[1])]
    assert "4 of 6 documents" in page


def test_a_patient_without_an_id_stands_beside_a_possible_match(administrator):
    match = register()
    register(patient_id="P2", name="Müller^Twin")
    put(image(PatientID=""))
    (conflict,) = administrator.get("/conflicts/").context["cases"]
    assert [rival.patient for rival in conflict.rivals] == [match]


def test_the_number_of_queries_does_not_grow(administrator):
    def count_after_adding(patient_ids):
        for patient_id in patient_ids:
            put(image(PatientID=patient_id), image(PatientID=patient_id, PatientName="Other^Otto"))
        with CaptureQueriesContext(connection) as queries:
            administrator.get("/conflicts/")
        return len(queries)

    administrator.get("/")
    assert count_after_adding("A") == count_after_adding("BCDEF")
