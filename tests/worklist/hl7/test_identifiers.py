"""Tests lists of patient IDs, merges and changes of ID."""

import re

import pytest

from tests.support.objects import image
from tests.support.observing import log, of_orders, of_patients
from tests.support.stored import patient_of, put, register
from worklist.hl7.models import LoggedMessage, Sender

ORDER = ("ORC|NW|N1", "OBR|1|||OCT")
REGIONAL_FIRST = "R7^^^REGION~P1^^^CLINIC"


def pid(ids, traits="Müller^Zoë||19600214|F", external="", alternate=""):
    return f"PID|1|{external}|{ids}|{alternate}|{traits}"


@pytest.fixture
def zoe(archive):
    return patient_of(put(image(IssuerOfPatientID="CLINIC")))


@pytest.mark.parametrize(
    "naming",
    [
        pid(REGIONAL_FIRST),
        pid("P1^^^CLINIC~R7^^^REGION"),
        pid("^^^REGION~X1~P1^^^CLINIC&1.2.3&ISO^MR", "MUELLER^ZOE"),
        pid("R7^^^REGION", external="P1^^^CLINIC"),
        pid("R7^^^REGION", alternate="P1^^^CLINIC"),
        pid("", external="P1"),
    ],
)
def test_our_id_is_found_wherever_it_stands(emr, device, api, zoe, naming):
    assert emr.send("ORM^O01", naming, *ORDER) == "AA"
    assert [entry.PatientID for entry in device.worklist(PatientID="")] == ["P1"] == list(of_patients(api, "name"))


def test_updates_and_appointments_find_the_patient_too(emr, api, zoe, catalogue):
    assert emr.send("ADT^A08", pid(REGIONAL_FIRST)) == "AA"
    assert emr.send("SIU^S12", "SCH|7", pid(REGIONAL_FIRST), "AIS|1||OCT|203001050900") == "AA"
    assert emr.send("SIU^S15", "SCH|7", pid(REGIONAL_FIRST)) == "AA"
    assert (of_patients(api, "other_ids"), of_orders(api, "status")) == ({"P1": ["R7"]}, ["cancelled"])
    assert set(LoggedMessage.objects.values_list("patient_id", flat=True)) == {"P1"}


@pytest.mark.parametrize(
    "naming",
    [
        pid("R7^^^REGION~P1^^^ELSEWHERE"),
        pid("R7^^^REGION~P1"),
        pid("R7^^^REGION~P1^^^CLINIC^AN", "Other^Otto||19500101|M"),
    ],
)
def test_a_further_id_of_another_issuer_or_kind_leads_nowhere(emr, api, zoe, naming):
    assert emr.send("ORM^O01", naming, *ORDER) == "AA" and of_orders(api, "patient_id") == ["R7"]


def test_a_further_id_without_an_issuer_needs_the_traits(emr, api):
    register()
    assert emr.send("ORM^O01", pid("X1~P1"), *ORDER) == "AA"
    assert emr.send("ORM^O01", pid("X2~P1", "Other^Otto"), "ORC|NW|N2", "OBR|1|||OCT") == "AA"
    assert of_orders(api, "patient_id") == ["P1", "X2"]


@pytest.mark.parametrize("kind", ["ADT^A08", "ORM^O01"])
def test_a_different_trait_under_a_further_id_waits_for_a_person(emr, api, administrator, zoe, kind):
    assert emr.send(kind, pid(REGIONAL_FIRST, "Müller^Zoë||19600215|F"), *ORDER)[:6] == "AE 205"
    assert of_patients(api, "birth_date") == {"P1": "1960-02-14"} and not of_orders(api, "id")
    (action,) = re.findall(r'action="(/held/\d+/)"', administrator.get("/held/").text)
    assert "applied: 1" in administrator.post(action, {"decision": "same"}, follow=True).text
    assert of_patients(api, "birth_date") == {"P1": "1960-02-15"}


def test_a_message_does_not_overtake_a_held_one_by_listing_the_ids_differently(emr, zoe):
    assert emr.send("ADT^A08", pid("P1^^^CLINIC", "Other^Otto")) == "AE 205 PID-3"
    assert emr.send("ORM^O01", pid(REGIONAL_FIRST), *ORDER) == "AE 205 PID-3" and "Held behind" in log()


def test_ids_that_lead_to_two_records_are_refused_until_they_are_merged(emr, api, zoe):
    register(patient_id="R7", issuer="REGION")
    assert emr.send("ORM^O01", pid(REGIONAL_FIRST), *ORDER) == "AE 205 PID-3" and "two records" in log()
    assert emr.send("ADT^A40", pid("P1^^^CLINIC~R7^^^REGION"), "MRG|R7^^^REGION") == "AA"
    assert emr.send("ORM^O01", pid(REGIONAL_FIRST), *ORDER) == "AA" and of_orders(api, "patient_id") == ["P1"]


def test_a_senders_authority_counts_first(emr, api):
    register()
    Sender.objects.create(application="EMR", authority="Clinic")
    assert emr.send("ADT^A08", pid(REGIONAL_FIRST, "Married^Zoë||19600214|F")) == "AA"
    assert emr.send("ADT^A04", pid("R8^^^REGION~77^^^CLINIC^AN~P2^^^CLINIC^MR", "Other^Otto")) == "AA"
    assert of_patients(api, "name") == {"P1": "Married^Zoë", "P2": "Other^Otto"}


@pytest.mark.parametrize("event", ["A18", "A30", "A34", "A36", "A39", "A40"])
def test_each_merge_event_applies_all_its_pairs_or_none(emr, api, event):
    for patient_id in ("P1", "P2", "P3", "P4"):
        register(patient_id=patient_id)
    pairs = [pid("P1"), "MRG|P2", "PV1|1|O", pid("P3"), "MRG|P4"]
    assert emr.send(f"ADT^{event}", *pairs, pid("P1"), "MRG|NOBODY") == "AE 204 MRG-1"
    assert len(of_patients(api, "id")) == 4
    assert emr.send(f"ADT^{event}", *pairs) == "AA" and list(of_patients(api, "id")) == ["P1", "P3"]


@pytest.mark.parametrize(
    ("kind", "segments", "expected"),
    [
        ("A47", [pid("P8^^^CLINIC"), "MRG|P1", pid("P9^^^CLINIC"), "MRG|P2"], "P8 P9"),
        ("A47", [pid("R7^^^REGION~P9^^^CLINIC"), f"MRG|{REGIONAL_FIRST}"], "P2 P9"),
        ("A47", [pid("R7^^^REGION~P9^^^CLINIC"), "MRG|P1"], "P2 P9"),
        ("A47", [pid("P9^^^CLINIC~P1^^^CLINIC"), "MRG|P1^^^CLINIC"], "P2 P9"),
        ("A47", [pid("R8^^^REGION~P1^^^CLINIC"), f"MRG|{REGIONAL_FIRST}"], "P1 P2"),
        ("A40", [pid(REGIONAL_FIRST), "MRG|R6^^^REGION~P2^^^CLINIC"], "P1"),
        ("A40", [pid("P9^^^CLINIC"), "MRG|P1", "MRG|P2"], "P9"),
        ("A39", [pid("", external="P1"), "MRG||||P2"], "P1"),
        ("A39", [pid("X1", external="P1^^^CLINIC"), "MRG||||P2^^^CLINIC"], "P1"),
        ("A46", [pid("", external="P9"), "MRG||||P1"], "P2 P9"),
        # The prior external ID is another patient's own by chance.
        ("A46", [pid("P1", external="E2"), "MRG||||P2"], "P1 P2"),
    ],
)
def test_a_merge_or_a_change_of_id_goes_by_our_ids(emr, api, zoe, kind, segments, expected):
    register(patient_id="P2", issuer="CLINIC")
    assert emr.send(f"ADT^{kind}", *segments) == "AA"
    assert " ".join(sorted(of_patients(api, "id"))) == expected


@pytest.mark.parametrize(
    ("segments", "expected"),
    [
        ([pid("P9"), "MRG|P1^^^CLINIC~P2^^^CLINIC"], "AE 205 MRG-1"),
        ([pid("P1"), "MRG|P2", pid("P9")], "AE 100 MRG"),
        (["MRG|P2", pid("P1"), "MRG|P2", pid("P9"), "MRG|P1"], "AE 100 MRG"),
        ([pid("P9^^^CLINIC", "Other^Otto"), f"MRG|{REGIONAL_FIRST}"], "AE 205 PID-3"),
    ],
)
def test_a_merge_whose_meaning_is_not_plain_changes_nothing(emr, api, zoe, segments, expected):
    register(patient_id="P2", issuer="CLINIC")
    assert emr.send("ADT^A40", *segments) == expected and list(of_patients(api, "id")) == ["P1", "P2"]


@pytest.mark.parametrize(("authority", "prior"), [("", "R1^^^REGION~OLD^^^CLINIC"), ("CLINIC", "R1^^^REGION")])
def test_a_merge_does_not_take_a_stranger_whose_id_equals_a_regional_number(emr, api, authority, prior):
    Sender.objects.create(application="EMR", authority=authority)
    put(image(PatientID="R1", PatientName="Smith^John", PatientBirthDate="19400101", PatientSex="M"))
    assert emr.send("ADT^A40", pid(REGIONAL_FIRST), f"MRG|{prior}") == "AE 205 MRG-1"
    assert emr.send("ORM^O01", pid("R1^^^REGION~P1^^^CLINIC", ""), *ORDER)[:2] == "AE"
    assert of_patients(api, "name") == {"R1": "Smith^John"} and not of_orders(api, "id")


@pytest.mark.parametrize("kind", ["ADT^A04", "ORM^O01"])
def test_twins_with_one_first_id_are_told_apart_by_their_other_ids(emr, api, kind):
    emr.send("ORM^O01", pid("F1^^^INSURER~A^^^CLINIC", "Kim^Mia||20150101|F"), "ORC|NW|N0", ORDER[1])
    assert emr.send(kind, pid("F1^^^INSURER~B^^^CLINIC", "Kim^Lia||20150101|F"), *ORDER)[:6] == "AE 205"
    assert of_patients(api, "name") == {"F1": "Kim^Mia"} and len(of_orders(api, "id")) == 1


def test_a_regional_id_that_is_too_long_does_not_stop_a_known_patients_order(emr, api, zoe):
    assert emr.send("ORM^O01", pid(f"{'9' * 70}^^^REGION~P1^^^CLINIC"), *ORDER) == "AA"
    assert emr.send("ADT^A04", pid(f"{'8' * 70}^^^REGION~P2^^^CLINIC")) == "AE 102 PID-3"
    assert of_orders(api, "patient_id") == ["P1"]


def test_a_new_account_number_does_not_hold_up_a_plain_correction(emr, api):
    emr.send("ORM^O01", pid("P1^^^CLINIC^MR~V1^^^BILLING^AN", "Miller^Kathrine||19600214"), *ORDER)
    assert emr.send("ADT^A08", pid("P1^^^CLINIC^MR~V2^^^BILLING^AN", "Miller^Katherine||19600214")) == "AA"


def test_a_record_with_nothing_but_an_id_is_reached_by_the_first_of_several(emr, api):
    put(image(PatientName="", PatientBirthDate=""))
    assert emr.send("ADT^A08", pid("P1^^^CLINIC~E1^^^REGION")) == "AA"
    assert of_patients(api, "name") == {"P1": "Müller^Zoë"}
