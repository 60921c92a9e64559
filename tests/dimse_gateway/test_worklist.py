from datetime import UTC, datetime, timedelta

import pytest
from django.utils import timezone
from pynetdicom.sop_class import ModalityPerformedProcedureStep as MPPS
from pynetdicom.sop_class import ModalityWorklistInformationFind as WORKLIST

from forum.nodes.models import NetworkSettings, Node
from tests.support.objects import dataset, image
from tests.support.stored import TESTER, put, register, row_of
from worklist import orders
from worklist.models import Order, PerformedStep

FULL = {
    "accession_number": "A1",
    "requested_procedure_id": "RP",
    "stations": "OCT1\\OCT2",
    "date": "20300105",
    "time": "083000",
    "modality": "OPT",
    "performing_physician": "Tech^Tom",
}
MATCHING = [
    ({}, {"AccessionNumber": "A1"}),
    ({}, {"RequestedProcedureID": "RP"}),
    ({}, {"PatientName": "mül*"}),
    ({}, {"PatientID": "P?", "IssuerOfPatientID": "N*"}),
    ({}, {"PatientBirthDate": "19600101-19601231"}),
    ({}, {"PatientSex": "F"}),
    ({}, {"PatientComments": "*chair"}),
    ({"ScheduledStationAETitle": "OCT2"}, {}),
    ({"Modality": "OPT"}, {}),
    ({"ScheduledPerformingPhysicianName": "tech*"}, {}),
    ({"ScheduledProcedureStepStartDate": "20300105"}, {}),
    ({"ScheduledProcedureStepStartTime": "08-09"}, {}),
    ({"ScheduledProcedureStepStartDate": "20300104-20300106", "ScheduledProcedureStepStartTime": "2200-0100"}, {}),
]


def test_every_matching_key_narrows_the_list(device):
    orders.place(register(issuer="North", comments="Wheelchair"), FULL, TESTER)
    other = register(patient_id="X22", name="Other^Otto", birth_date="19700101", sex="M")
    orders.place(other, {"stations": "OCT", "modality": "OP", "date": "20300106", "time": "120000"}, TESTER)
    for step, keys in MATCHING:
        assert [one.AccessionNumber for one in device.worklist(step, **{"AccessionNumber": ""} | keys)] == ["A1"], (
            step,
            keys,
        )


def test_a_bare_order_fills_every_required_key_and_returns_the_rest_empty(device):
    order = orders.place(register(birth_date=""), {}, TESTER)
    required = [
        "StudyInstanceUID",
        "RequestedProcedureID",
        "RequestedProcedureDescription",
        "AccessionNumber",
        "StudyDate",
    ]
    empty = {
        "PatientBirthDate": "",
        "PatientWeight": "",
        "RequestedProcedureCodeSequence": [],
        "ReferencedPatientSequence": [],
    }
    (entry,) = device.worklist(**dict.fromkeys(required, "") | empty)
    assert all(entry[key].value for key in required) and not any(entry[key].value for key in empty)
    (step,) = entry.ScheduledProcedureStepSequence
    assert (step.ScheduledStationAETitle, step.Modality, entry.StudyInstanceUID) == ("DEVICE", "OT", order.study.uid)
    assert all(step.get(f"ScheduledProcedureStep{end}") for end in ("ID", "StartDate", "StartTime", "Description"))


def test_an_order_without_a_station_goes_to_the_nodes_of_its_modality(device, catalogue):
    orders.place(register(), orders.from_catalogue(catalogue[0]) | {"eye": "R"}, TESTER)
    for title, modality in (("OCT1", "OPT"), ("OCT2", "OPT"), ("CAM", "OP")):
        Node.objects.create(ae_title=title, modality=modality)
    seen = [len(device.worklist({"ScheduledStationAETitle": title})) for title in ("OCT1", "OCT2", "CAM", "DEVICE")]
    (step,) = device.worklist()[0].ScheduledProcedureStepSequence
    assert (seen, step.ScheduledStationAETitle) == ([1, 1, 0, 0], ["OCT1", "OCT2"])
    assert step.ScheduledProcedureStepDescription == "OCT of the macula, right eye"
    assert step.ScheduledProtocolCodeSequence[0].CodeValue == "OCT"


def test_days_are_the_clinics(device):
    orders.place(register(), orders.moment(datetime(2030, 1, 4, 23, 30, tzinfo=UTC)), TESTER)
    (entry,) = device.worklist({"ScheduledProcedureStepStartDate": "20300105"}, StudyTime="")
    assert entry.StudyTime == "003000"


def test_only_orders_from_systems_expire_with_their_day(device):
    patient, yesterday = register(), orders.moment(timezone.now() - timedelta(1))
    placed = [
        orders.place(patient, when, TESTER, origin)
        for when, origin in ((yesterday, ""), (yesterday, "api"), ({}, "api"))
    ]
    assert [order.status for order in placed] == ["scheduled", "expired", "scheduled"]
    assert [one.StudyInstanceUID for one in device.worklist(StudyInstanceUID="")] == [
        one.study.uid for one in placed[::2]
    ]


def test_the_limit_and_the_permission_hold(device):
    patient = register()
    for _ in range(2):
        orders.place(patient, {}, TESTER)
    NetworkSettings(max_worklist_matches=1).save()
    assert device.query(WORKLIST, dataset(PatientID=""))[1] == [0xFF00, 0xC001]
    Node.objects.update(may_worklist=False)
    assert not device.request([(WORKLIST,), (MPPS,)]).is_established


def test_only_the_patients_own_image_closes_an_order(device):
    uid = orders.place(register(), {}, TESTER).study.uid
    stranger = put(image(PatientID="P2", PatientName="Other^Otto", StudyInstanceUID=uid))
    assert row_of(stranger).series.study.uid != uid and len(device.worklist()) == 1
    own = put(image(StudyInstanceUID=uid))
    assert row_of(own).series.study.uid == uid and device.worklist() == []
    assert Order.objects.get().status == "completed"


def begin(association, order, uid=None, patient_id="P1", status="IN PROGRESS"):
    steps = [dataset(StudyInstanceUID=order.study.uid)]
    attributes = dataset(
        PatientID=patient_id, PerformedProcedureStepStatus=status, ScheduledStepAttributesSequence=steps
    )
    return association.send_n_create(attributes, MPPS, uid)[0].Status


def finish(association, uid, status):
    return association.send_n_set(dataset(PerformedProcedureStepStatus=status), MPPS, uid)[0].Status


@pytest.mark.parametrize("ending", ["COMPLETED", "DISCONTINUED"])
def test_mpps_moves_a_step_through_its_states(device, ending):
    order = orders.place(register(), {}, TESTER)
    with device.associated((MPPS,)) as association:
        assert [begin(association, order, "2.25.1") for _ in range(2)] == [0, 0x0111]
        assert device.worklist()[0].ScheduledProcedureStepSequence[0].ScheduledProcedureStepStatus == "STARTED"
        assert [finish(association, uid, ending) for uid in ("2.25.1", "2.25.1", "2.25.2")] == [0, 0x0110, 0x0112]
        assert begin(association, order, "2.25.3", status=ending) == 0x0106
    assert Order.objects.get().status == ending.lower() and device.worklist() == []


def test_mpps_of_another_patient_gets_a_uid_and_leaves_the_order(device):
    order = orders.place(register(), {}, TESTER)
    with device.associated((MPPS,)) as association:
        assert begin(association, order, patient_id="P2") == 0
    assert PerformedStep.objects.get().uid.startswith("2.25.") and Order.objects.get().status == "scheduled"
