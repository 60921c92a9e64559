"""Tests messages that are held because they may be about another person than the one in the record."""

import re

import pytest

from forum.archive.identity import corrections, merging
from forum.archive.models import Patient
from tests.support.emr import message, verdict
from tests.support.objects import image
from tests.support.stored import TESTER, patient_of, put, register
from worklist.hl7 import held_messages
from worklist.hl7.models import HeldMessage, LoggedMessage, Sender
from worklist.models import Order

ANNA = "PID|1||P1||Smith^Anna||19820303|F"
BERTA = "PID|1||P1||Smith^Berta||19820303|F"
OBR = "OBR|1|||OCT"


@pytest.fixture
def anna(archive):
    return patient_of(put(image(PatientName="Smith^Anna", PatientBirthDate="19820303")))


def decide(client, decision):
    (action,) = re.findall(r'action="(/held/\d+/)"', client.get("/held/").text)
    return client.post(action, {"decision": decision}, follow=True).text


def names():
    return dict(Patient.objects.values_list("patient_id", "name"))


def order_states():
    return dict(Order.objects.values_list("placer_number", "state"))


@pytest.mark.parametrize("event", ["A01", "A04", "A05", "A08", "A28", "A31"])
@pytest.mark.parametrize(
    "other", ["Smith^John||19500101|M", "Smith^Ben||19820303|M", "Smith^Berta", "Smith^Anna||19550707", "Jones^Anne"]
)
def test_an_update_that_may_be_another_person_is_held(emr, anna, event, other):
    assert emr.send(f"ADT^{event}", f"PID|1||P1||{other}") == "AE 205 PID-3"
    assert names() == {"P1": "Smith^Anna"} and LoggedMessage.objects.get().outcome == "held"


@pytest.mark.parametrize("values", ["Jones^Anna||19820303|F", "Smith^Anne", "Smith^Anna||19820304", "Smith^Anna|||M"])
def test_a_plain_correction_applies_at_once(emr, anna, values):
    assert emr.send("ADT^A08", f"PID|1||P1||{values}") == "AA"
    assert names() == {"P1": values.partition("|")[0]}


@pytest.mark.parametrize(("first", "second"), [("Smith^A", "Smith^Amelie"), ('Smith^Anna||""', "Smith^Anna||19550707")])
def test_a_record_does_not_become_another_persons_in_two_small_steps(emr, anna, first, second):
    assert [emr.send("ADT^A08", f"PID|1||P1||{one}") for one in (first, second)] == ["AA", "AE 205 PID-3"]


def test_later_messages_wait_and_one_click_replays_them_in_order(emr, anna, administrator):
    assert emr.send("ORM^O01", ANNA, "ORC|NW|OLD", OBR) == "AA"
    later = [
        ("ADT^A08", BERTA),
        ("ORM^O01", BERTA, "ORC|NW|N1", OBR),
        ("ORM^O01", "PID|1||P1", "ORC|NW|N2", OBR),
        ("ORM^O01", "ORC|CA|N2"),
        ("ORM^O01", "ORC|CA|OLD"),
        ("ADT^A47", "PID|1||P2", "MRG|P1"),
        ("ORM^O01", BERTA.replace("P1", "P2"), "ORC|NW|N3", OBR),
    ]
    sent = [message(*one) for one in later]
    assert {verdict(emr.exchange(one))[:6] for one in (*sent, sent[0])} == {"AE 205"}
    assert emr.send("ADT^A28", "PID|1||P5||Other^Otto") == "AA" and HeldMessage.objects.count() == len(later)
    assert "7 messages" in administrator.get(f"/patients/{anna.pk}/held/").text

    assert "applied: 7" in decide(administrator, "same")
    assert names() == {"P2": "Smith^Berta", "P5": "Other^Otto"}
    assert order_states() == {"OLD": "cancelled", "N1": "scheduled", "N2": "cancelled", "N3": "scheduled"}
    assert verdict(emr.exchange(sent[0])) == "AA" and not HeldMessage.objects.exists()
    assert patient_of(put(image(PatientName="Smith^Anna", PatientBirthDate="19820303"))) == anna


def test_rejecting_drops_what_could_be_the_strangers_and_applies_the_patients_own(emr, anna, administrator):
    emr.send("ADT^A04", BERTA)
    for number, pid in (("HERS", BERTA), ("UNCLEAR", "PID|1||P1"), ("OWN", ANNA)):
        emr.send("ORM^O01", pid, f"ORC|NW|{number}", OBR)
    decide(administrator, "reject")
    assert (names(), order_states()) == ({"P1": "Smith^Anna"}, {"OWN": "scheduled"})
    assert emr.send("ADT^A08", ANNA) == "AA"


def test_a_strangers_order_is_held_and_does_not_stop_the_patients_own(emr, anna, administrator):
    assert emr.send("ORM^O01", BERTA, "ORC|NW|N1", OBR) == "AE 205 PID-5"
    assert emr.send("ORM^O01", "ORC|CA|N1")[:6] == "AE 205"
    assert emr.send("ORM^O01", ANNA, "ORC|NW|N2", OBR) == "AA"
    decide(administrator, "same")
    assert order_states() == {"N1": "cancelled", "N2": "scheduled"}


def test_an_order_with_a_plain_difference_is_placed_and_renames_nobody(emr, anna):
    assert emr.send("ORM^O01", ANNA.replace("Smith", "Jones"), "ORC|NW|N1", OBR) == "AA"
    assert Order.objects.get().patient.name == "Smith^Anna"


def test_a_change_of_id_or_a_merge_is_held_too_but_a_merge_identifies_a_placeholder(emr, anna):
    put(image(PatientID="ER1", PatientName="Doe^Jane", PatientBirthDate=""), image(PatientID="ER2", PatientName="Doe"))
    assert emr.send("ADT^A40", "PID|1||P7||Real^Rita||19500101|F", "MRG|ER1") == "AA"
    assert emr.send("ADT^A47", "PID|1||P8||Other^Otto||19400101|M", "MRG|P7") == "AE 205 PID-3"
    assert emr.send("ADT^A40", BERTA, "MRG|ER2") == "AE 205 PID-3"
    assert names() == {"P1": "Smith^Anna", "P7": "Real^Rita", "ER2": "Doe"}


def test_a_trusted_senders_update_applies_but_the_old_identity_leads_nowhere(emr, anna):
    Sender.objects.create(application="EMR", is_trusted=True)
    assert emr.send("ADT^A08", BERTA) == "AA" and names() == {"P1": "Smith^Berta"}
    assert patient_of(put(image(PatientName="Smith^Anna", PatientBirthDate="19820303"))) != anna


def test_a_decision_on_a_record_that_has_changed_is_not_taken(emr, anna, administrator):
    emr.send("ADT^A04", BERTA)
    corrections.edit(anna, {"patient_id": "P2"}, TESTER)
    assert "has changed since" in decide(administrator, "same")
    decide(administrator, "again")
    assert names() == {"P1": "Smith^Berta", "P2": "Smith^Anna"}


def test_the_next_message_releases_those_that_an_edit_has_settled(emr, anna):
    emr.send("ORM^O01", BERTA, "ORC|NW|N1", OBR)
    corrections.edit(anna, {"name": "Smith^Berta"}, TESTER)
    assert emr.send("ORM^O01", BERTA, "ORC|CA|N1") == "AA" and order_states() == {"N1": "cancelled"}


def test_held_messages_follow_a_merge_and_stop_nobody_else_with_the_id(emr, anna):
    corrections.edit(anna, {"issuer": "NORTH"}, TESTER)
    emr.send("ADT^A04", BERTA.replace("P1", "P1^^^NORTH"))
    assert emr.send("ADT^A28", "PID|1||P1^^^SOUTH||Other^Otto") == "AA"
    survivor = merging.merge(anna, register(patient_id="P2", name="Smith^Anna", birth_date="19820303"), TESTER)
    assert held_messages.queue_of(survivor).count() == 1


def test_a_patients_queue_has_a_limit(emr, anna, monkeypatch):
    monkeypatch.setattr(held_messages, "MAX_FOR_A_PATIENT", 2)
    assert [emr.send("ADT^A08", BERTA)[:6] for _ in range(3)] == ["AE 205", "AE 205", "AE 206"]


@pytest.mark.parametrize("is_waiting", [False, True])
def test_the_record_does_not_follow_a_rejected_stranger_to_her_new_id(emr, anna, administrator, is_waiting):
    merge = ("ADT^A40", BERTA.replace("P1", "P9"), "MRG|P1")
    emr.send("ADT^A08", BERTA)
    if is_waiting:
        emr.send(*merge)
    decide(administrator, "reject")
    assert emr.send(*merge) == "AE 205 PID-3" and names() == {"P1": "Smith^Anna"}


def test_a_merge_of_an_id_into_itself_is_only_an_update(emr, anna):
    assert emr.send("ADT^A40", BERTA, "MRG|P1") == "AE 205 PID-3"


def test_an_order_that_could_be_the_strangers_waits_behind_hers(emr, anna):
    emr.send("ORM^O01", BERTA, "ORC|NW|N1", OBR)
    assert emr.send("ORM^O01", "PID|1||P1||Smith", "ORC|NW|N2", OBR) == "AE 205 PID-3"


@pytest.mark.parametrize("poorer", ["Wa??sa^?ucja", "Wałęsa^Ł"])
def test_an_update_does_not_spoil_a_name(emr, poorer):
    register(name="Wałęsa^Łucja")
    assert emr.send("ADT^A08", f"PID|1||P1||{poorer}") == "AA" and names() == {"P1": "Wałęsa^Łucja"}
