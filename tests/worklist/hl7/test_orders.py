"""Tests orders, appointments, and the notification of results."""

import pytest

from forum.archive.identity import corrections
from forum.archive.models import Patient
from forum.jobs.models import Job
from forum.nodes.models import Node
from tests.support.emr import PID, listening_emr, segment, verdict
from tests.support.objects import image, sibling
from tests.support.stored import TESTER, patient_of, put, register, run_jobs
from worklist.hl7.models import AppointmentRule, Hl7Settings
from worklist.models import Order, Procedure

DETAILS = {
    "f4": "X^Any^L^OCT-M^Macula cube^99Z",
    "f16": "1^Ask^Anna^^Jr^Dr",
    "f34": "7&Tech&Tom",
    "f44": "P^Retina^99Z",
}
IDS = {"f18": "A1", "f19": "RP1", "f20": "SP1", "f24": "OPT"}
START = "TQ1|||||||203001050930+0000"
FORMS = {
    "ORM^O01": [
        segment("ORC", f1="NW", f2="N1", f7="^^^203001051030", f18="OCT1"),
        segment("OBR", **DETAILS, **IDS, f15="^^^^L"),
        "NTE|||Dilate",
        "ZDS|2.25.1",
    ],
    "OMG^O19": [
        segment("ORC", f1="NW", f2="N1", f18="OCT1"),
        START,
        segment("OBR", **DETAILS, **IDS, f46="OS^Left^L"),
        "NTE|||Dilate",
        "ZDS|2.25.1",
    ],
    "OMI^O23": [
        "ORC|NW|N1",
        START,
        segment("OBR", **DETAILS, f46="L"),
        "NTE|||Dilate",
        "IPC|A1|RP1|2.25.1|SP1|OPT|OCT-M^Macula cube^99Z|||OCT1",
    ],
}


@pytest.mark.parametrize("kind", FORMS)
def test_each_kind_of_order_fills_the_worklist(emr, device, kind):
    Node.objects.create(ae_title="OCT1")
    assert emr.send(kind, PID, "PV1|1|O||||||2^Refer^Rita", *FORMS[kind]) == "AA"
    expected = {
        "PatientName": "Müller^Zoë",
        "AccessionNumber": "A1",
        "RequestedProcedureID": "RP1",
        "StudyInstanceUID": "2.25.1",
        "StudyTime": "103000",
        "RequestedProcedureDescription": "Retina",
        "RequestedProcedureComments": "Dilate",
        "RequestingPhysician": "Ask^Anna^^Dr^Jr",
        "ReferringPhysicianName": "Refer^Rita",
    }
    (entry,) = device.worklist(**dict.fromkeys(expected, ""))
    assert {key: entry[key].value for key in expected} == expected
    (step,) = entry.ScheduledProcedureStepSequence
    assert (step.Modality, step.ScheduledStationAETitle, step.ScheduledProcedureStepID) == ("OPT", "OCT1", "SP1")
    assert (step.ScheduledProcedureStepDescription, step.ScheduledPerformingPhysicianName) == (
        "Macula cube, left eye",
        "Tech^Tom",
    )
    assert step.ScheduledProtocolCodeSequence[0].CodeValue == "OCT-M"


def test_the_catalogue_gives_modality_and_stations(emr, catalogue):
    catalogue[0].stations.add(Node.objects.create(ae_title="OCT2"))
    emr.send("ORM^O01", PID, "ORC|NW|N1", "OBR|1|||OCT")
    assert Order.objects.values_list("modality", "stations", "description").get() == (
        "OPT",
        "OCT2",
        "OCT of the macula",
    )
    emr.send("ORM^O01", PID, "ORC|XO|N1", "OBR|1|||FUNDUS")
    assert Order.objects.values_list("modality", "stations", "description").get() == ("OP", "", "Fundus photography")


def test_several_orders_are_placed_once_and_then_moved_and_cancelled(emr):
    three = ["ORC|NW|N1", "OBR|1|||A", "OBR|2|||B", "ORC|NW|N2", "OBR|3|||C"]
    assert [emr.send("ORM^O01", PID, *three) for _ in range(2)] == ["AA", "AA"]
    assert emr.send("OMG^O19", PID, "ORC|XO|N2", START) == emr.send("ORM^O01", "ORC|CA|N1", "OBR|1|||B") == "AA"
    found = [(order.code, order.status, order.date == "20300105") for order in Order.objects.order_by("pk")]
    assert found == [("A", "scheduled", False), ("B", "cancelled", False), ("C", "scheduled", True)]


@pytest.mark.parametrize(
    ("segments", "expected"),
    [
        ([PID, "ORC|NW|N2", "OBR|1|||B", "ORC|NW|N3", segment("OBR", f18="x" * 17)], "AE 102 OBR-18"),
        ([PID, "ORC|NW|N1", "OBR|1|||B"], "AE 205 ORC-2"),
        ([PID, "ORC|CA|N9"], "AE 204 ORC-2"),
        ([PID, "ORC|RF|N1"], "AE 103 ORC-1"),
        ([PID, "ORC|NW|N2", "TQ1|||||||tomorrow"], "AE 102 TQ1-7"),
        (["PID|1||P1||Müller^Max||19600214", "ORC|NW|N2"], "AE 205 PID-5"),
        (["PID|1||P2||Other^Otto", "ORC|CA|N1"], "AE 205 PID-3"),
        (["PID|1||P2||Other^Otto", "ORC|NW|N2", "OBR|1", "ZDS|2.25.1"], "AE 205 ZDS-1"),
    ],
)
def test_an_order_message_applies_whole_or_not_at_all(emr, segments, expected):
    emr.send("ORM^O01", PID, "ORC|NW|N1", "OBR|1|||A", "ZDS|2.25.1")
    assert emr.send("ORM^O01", *segments) == expected
    assert (Order.objects.get().status, Patient.objects.count()) == ("scheduled", 1)


@pytest.mark.parametrize("ending", ["SIU^S15", "SIU^S17", "SIU^S26"])
def test_an_appointment_becomes_orders_by_the_sites_rules(emr, catalogue, ending):
    def send(kind, reason, start=""):
        return emr.send(kind, segment("SCH", f1="77", f7=reason, f11=f"^^^{start}"), PID)

    AppointmentRule.objects.create(code="retina*").procedures.set(catalogue)
    AppointmentRule.objects.create(code="Phone call")
    assert [send("SIU^S12", reason, "203001051000") for reason in ("Unknown", "T^Phone call")] == ["AE 103 AIS-3", "AA"]
    assert not Order.objects.exists()
    assert send("SIU^S12", "R^Retina clinic", "203001051000") == send("SIU^S13", "", "203001061100") == "AA"
    assert list(Order.objects.values_list("date", "state")) == [("20300106", "scheduled")] * 2
    assert send(ending, "") == "AA" and {order.status for order in Order.objects.all()} == {"cancelled"}


def test_every_public_message_is_applied_or_refused_for_a_true_reason(emr, samples):
    Procedure.objects.create(code="76164006", name="Its service", modality="OT")
    register(patient_id="OLD_PID_1", issuer="ADT1", name="Old_Smith^Lucy")
    register(patient_id="56789", issuer="BCBS")
    register(patient_id="MR102", issuer="BCBS", name="Everyman^Adam")
    verdicts = {path.stem[:16]: verdict(emr.exchange(path.read_bytes())) for path in sorted(samples.glob("hl7/*"))}
    assert {name: result for name, result in verdicts.items() if result != "AA"} == {
        # The step ID has 19 characters.
        "dcm4che_OMG_O19-": "AE 102 OBR-20",
        "dcm4che_OMI_O23-": "AE 102 IPC-4",
        "dcm4che_ORM_O01-": "AE 102 OBR-20",
        "dcm4che_SIU_S12-": "AE 100 SCH",
        # It puts an order on hold without giving its number.
        "ms_OMG-O19-01": "AE 204 ORC-2",
    }
    assert len(verdicts) == 20


def test_the_emr_hears_once_of_a_study_and_again_after_refusing(emr):
    with listening_emr("AE") as listener:
        Hl7Settings(emr_host="127.0.0.1", emr_port=listener.port).save()
        emr.send("ORM^O01", "PID|1||P1||A\\T\\B^Zoë||19600214|F", "ORC|NW|N1", "OBR|1|||A", "ZDS|2.25.1")
        first = image(StudyInstanceUID="2.25.1", PatientName="A&B^Zoë")
        put(first, sibling(first, SeriesInstanceUID="2.25.2"))
        run_jobs(waiting_too=True)
        listener.answer = "AA"
        run_jobs(waiting_too=True)
    refused, result = listener.received
    assert (result["PID.3"], result["PID.5"], result["OBR.2"], result["MSH.10"]) == (
        "P1",
        "A&B",
        "N1",
        refused["MSH.10"],
    )
    assert result["OBX.5"].endswith("/launch?study_uid=2.25.1") and Job.objects.get().state == "done"


def test_the_emr_hears_of_a_conflicted_patient_only_once_that_is_settled(archive):
    register()
    with listening_emr() as listener:
        Hl7Settings(emr_host="127.0.0.1", emr_port=listener.port).save()
        stranger = put(image(PatientName="Other^Otto"))
        run_jobs(waiting_too=True)
        corrections.edit(patient_of(stranger), {"patient_id": "P2"}, TESTER)
        run_jobs(waiting_too=True)
    assert [one["PID.3"] for one in listener.received] == ["P2"]


def test_a_cancel_reaches_only_the_exam_that_it_names(emr, catalogue):
    exams = ["ORC|NW|G1^A|FA", "OBR|1|||FUNDUS", "ORC|NW|G1^A|FB", "OBR|1|||OCT"]
    assert emr.send("ORM^O01", PID, *exams) == "AA"
    assert emr.send("ORM^O01", "ORC|CA|G1^B") == "AE 204 ORC-2"
    assert emr.send("ORM^O01", "ORC|XO|G1|FB||CA") == "AA"
    assert dict(Order.objects.values_list("code", "state")) == {"FUNDUS": "scheduled", "OCT": "cancelled"}


def test_each_service_of_an_appointment_keeps_its_day_and_none_is_dropped(emr, catalogue):
    services = ["AIS|1||FUNDUS|203001050900", "AIS|2||OCT|203001061400"]
    assert emr.send("SIU^S12", "SCH|7", PID, *services, "AIS|3||NOSUCH") == "AE 103 AIS-3"
    assert emr.send("SIU^S12", "SCH|7", PID, *services) == "AA"
    assert dict(Order.objects.values_list("code", "date")) == {"FUNDUS": "20300105", "OCT": "20300106"}
    assert emr.send("SIU^S14", segment("SCH", f1="7", f25="Cancelled"), PID, *services) == "AA"
    assert set(Order.objects.values_list("state", flat=True)) == {"cancelled"}


def test_a_relatives_check_in_does_not_take_over_a_record(emr, catalogue):
    assert emr.send("ORM^O01", PID, "ORC|NW|1", "OBR|1|||OCT") == "AA"
    assert emr.send("ADT^A04", "PID|1||P1||Müller^Max||19881111|M") == "AE 205 PID-3"
    assert emr.send("ADT^A08", PID, "PID|2||P2||Other^Otto") == "AE 100 PID"
