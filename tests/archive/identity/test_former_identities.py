"""Tests which patient a former identity leads to."""

import re

import pytest

from forum.archive.errors import WrongState
from forum.archive.identity import corrections, merging, reassignment
from forum.archive.models import Patient
from tests.support.objects import image, sibling
from tests.support.stored import TESTER, patient_of, put, register, row_of
from worklist.models import Order

pytestmark = pytest.mark.usefixtures("archive")

CARL = {"PatientID": "D5", "PatientName": "Cole^Carl", "PatientBirthDate": "19500101", "PatientSex": "M"}
DORA = {"patient_id": "D6", "name": "Dahl^Dora", "birth_date": "19610202", "sex": "F"}


def test_the_real_carl_gets_a_record_after_his_was_edited_into_doras(api, emr):
    first = put(image(**CARL))
    dora = patient_of(first)
    api.call("patch", f"patients/{dora.pk}/", DORA)
    assert emr.send("ORM^O01", "PID|1||D5||Cole^Carl||19500101|M", "ORC|NW|1", "OBR|1|||OCT") == "AA"
    carl = patient_of(put(image(**CARL)))
    assert carl != dora and not carl.conflicted and Order.objects.get().patient == carl
    # The rest of the study that the record had is still Dora's.
    assert patient_of(put(sibling(first, PatientSex="M"))) == dora


def test_the_identities_before_such_an_edit_end_with_it():
    first = put(image(**CARL))
    corrections.edit(patient_of(first), {"patient_id": "D7"}, TESTER)
    merging.merge(register(patient_id="D8", name="Cole^Karl"), patient_of(first), TESTER)
    corrections.edit(patient_of(first), DORA, TESTER)
    later = [image(**CARL), image(**CARL | {"PatientID": "D7"}), image(PatientID="D8", PatientName="Cole^Karl")]
    put(*later)
    assert patient_of(first) not in map(patient_of, later)


def test_an_empty_record_that_the_emr_gives_to_bob_takes_no_image_of_alice(emr):
    assert emr.send("ADT^A28", "PID|1||R1||Ash^Alice||19600214|F") == "AA"
    assert emr.send("ADT^A28", "PID|1||R1||Birch^Bob||19700101|M") == "AA"
    alice = patient_of(put(image(PatientID="R1", PatientName="Ash^Alice")))
    assert (alice.name, alice.conflicted) == ("Ash^Alice", True)


def test_a_devices_default_id_without_a_name_leads_to_nobody():
    nameless = {"PatientID": "0", "PatientName": "", "PatientBirthDate": "", "PatientSex": ""}
    dora = corrections.edit(patient_of(put(image(**nameless))), DORA, TESTER)
    assert patient_of(put(image(**nameless))) != dora


@pytest.mark.parametrize(
    "changes", [{"patient_id": "P9"}, {"name": "Neu^Zoë"}, {"birth_date": "19600215"}, {"sex": "M"}]
)
def test_a_plain_correction_keeps_the_former_identity(changes):
    patient = corrections.edit(patient_of(put(image())), changes, TESTER)
    assert patient_of(put(image())) == patient


def test_the_edit_page_asks_whether_this_is_another_person(administrator):
    first = put(image(**CARL))
    url = f"/patients/{patient_of(first).pk}/edit/"
    typed = {"family_name": "Dahl", "given_name": "Dora", "birth_date": "2 Feb 1961", "sex": "F", "patient_id": "D6"}
    page = administrator.post(url, typed).text
    assert "Is this another person?" in page and f"/reassign/?d={row_of(first).pk}" in page
    answer = {"same_person": re.search(r'name="same_person" value="(\w+)"', page)[1]}
    assert administrator.post(url, typed | answer | {"given_name": "Erna"}).status_code == 200
    assert Patient.objects.get().name == "Cole^Carl"
    assert administrator.post(url, typed | answer).status_code == 302
    assert patient_of(put(image(**CARL))).name == "Dahl^Dora"
    assert administrator.post(url, typed | {"family_name": "Married"}).status_code == 302


def test_the_edit_page_takes_back_a_mistaken_same_person(administrator):
    patient = corrections.edit(patient_of(put(image(**CARL))), DORA | {"patient_id": "D5"}, TESTER, is_same_person=True)
    url = f"/patients/{patient.pk}/edit/"
    typed = {"family_name": "Cole", "given_name": "Carl", "birth_date": "1 Jan 1950", "sex": "M", "patient_id": "D5"}
    answer = re.search(r'name="another_person" value="(\w+)"', administrator.post(url, typed).text)[1]
    administrator.post(url, typed | {"another_person": answer})
    dora = put(image(PatientID="D5", PatientName="Dahl^Dora", PatientBirthDate="19610202"))
    assert patient_of(dora).conflicted and Patient.objects.get(pk=patient.pk).name == "Cole^Carl"


def test_a_new_id_together_with_a_slip_may_be_a_twin():
    twin = corrections.edit(patient_of(put(image())), {"patient_id": "P2", "name": "Müller^Zoa"}, TESTER)
    assert patient_of(put(image())) != twin


def test_a_reassignment_is_not_undone_into_a_record_that_has_become_anothers(emr):
    carls = put(image(**CARL))
    moved = reassignment.reassign(patient_of(carls), [row_of(carls).pk], reassignment.Destination(register()), TESTER)
    assert emr.send("ADT^A28", "PID|1||D5||Dahl^Dora||19610202|F") == "AA"
    with pytest.raises(WrongState, match="another person's now"):
        reassignment.undo(moved, TESTER)
