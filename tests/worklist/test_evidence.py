"""Tests how an order shows which patient an object belongs to, and when an order is open."""

import pytest

from forum.archive import recycle_bin
from forum.archive.identity import corrections, merging, reassignment
from forum.archive.models import Binned, Correction, Patient
from forum.nodes.models import Node
from tests.support.emr import PID, segment
from tests.support.objects import dataset, image, new_uid
from tests.support.stored import TESTER, patient_of, put, register, row_of
from worklist import orders
from worklist.models import Order

pytestmark = pytest.mark.usefixtures("archive")

ANNA = "PID|1||A1||Abel^Anna||19500101|F"
BERTA = {"patient_id": "B1", "name": "Bode^Berta", "birth_date": "19700202"}


def image_for(order, **values):
    named = {"StudyInstanceUID": order.study.uid, "AccessionNumber": order.study.accession_number}
    return image(**named | values)


def statuses():
    return [order.status for order in Order.objects.order_by("pk")]


def delete(instance):
    recycle_bin.delete(patient_of(instance), [row_of(instance).pk], TESTER)


def test_a_latin_1_device_that_echoes_our_worklist_splits_nobody(device):
    Node.objects.update(latin1=True)
    orders.place(register(name="Wałęsa^Łucja"), {}, TESTER)
    (entry,) = device.worklist(PatientName="", StudyInstanceUID="")
    assert entry.PatientName == "Wa??sa^?ucja"
    echo = image(
        SpecificCharacterSet="ISO_IR 100", PatientName=entry.PatientName, StudyInstanceUID=entry.StudyInstanceUID
    )
    assert device.store(echo) == [0]
    assert (Patient.objects.get().name, statuses()) == ("Wałęsa^Łucja", ["completed"])


@pytest.mark.parametrize(
    "naming", [{"AccessionNumber": ""}, {"StudyInstanceUID": "2.25.7"}, {"StudyInstanceUID": None}]
)
@pytest.mark.parametrize(
    "degraded",
    [{"PatientName": "MULLER^Z"}, {"PatientBirthDate": ""}, {"PatientName": "", "PatientSex": "O"}],
)
def test_a_degraded_object_with_an_orders_uid_or_number_is_its_patients(naming, degraded):
    order = orders.place(register(), {}, TESTER)
    put(image_for(order, **naming, **degraded))
    assert Patient.objects.values_list("name", "sex").get() == ("Müller^Zoë", "F") and statuses() == ["completed"]


@pytest.mark.parametrize(
    "other",
    [
        {"PatientName": "Müller^Max"},
        {"PatientBirthDate": "19600215"},
        {"PatientSex": "M"},
        {"PatientID": "P2"},
        {"PatientName": "", "PatientBirthDate": ""},
    ],
)
def test_someone_elses_image_takes_neither_the_orders_uid_nor_closes_it(other):
    order = orders.place(register(), {}, TESTER)
    stranger = put(image_for(order, **other))
    assert patient_of(stranger) != order.patient and row_of(stranger).series.study.uid != order.study.uid
    assert statuses() == ["scheduled"]


def test_an_entry_that_was_read_before_a_change_of_name_and_id_still_leads_to_the_patient():
    order = orders.place(register(), {}, TESTER)
    corrections.edit(order.patient, {"patient_id": "P9", "name": "Neu^Zoë"}, TESTER)
    assert patient_of(put(image_for(order, PatientName="Muller^Zoe"))) == order.patient


def test_the_rest_of_a_degraded_study_needs_no_accession_number():
    degraded = {"PatientName": "MULLER^Z", "StudyInstanceUID": "2.25.7"}
    put(image_for(orders.place(register(), {}, TESTER), **degraded), image(**degraded))
    assert Patient.objects.count() == 1


def test_a_degraded_object_can_be_replaced():
    first = put(image_for(orders.place(register(), {}, TESTER), PatientBirthDate=""))
    first.PixelData = bytes(64)
    put(first, duplicates="replace")
    assert row_of(first).former_files.count() == 1


def test_merging_a_conflict_closes_the_order_and_undoing_it_opens_it():
    order = orders.place(register(), {}, TESTER)
    mistyped = put(image_for(order, PatientName="Müller^Zoey", AccessionNumber=""))
    merging.merge(patient_of(mistyped), order.patient, TESTER)
    assert statuses() == ["completed"]
    reassignment.undo(Correction.objects.get(), TESTER)
    assert statuses() == ["scheduled"]


def test_an_image_that_came_during_a_merge_closes_its_order_when_the_merge_is_made_again():
    order, duplicate = orders.place(register(), {}, TESTER), patient_of(put(image(PatientName="Müller^Zoey")))
    merging.merge(duplicate, order.patient, TESTER)
    put(image_for(order, PatientName="Müller^Zoey"))
    reassignment.undo(Correction.objects.get(), TESTER)
    assert statuses() == ["scheduled"]
    merging.merge(duplicate, order.patient, TESTER)
    assert statuses() == ["completed"]


def test_of_the_exams_with_one_accession_number_only_the_one_that_was_done_closes():
    patient = register()
    exams = [("OP", "R"), ("OPT", "R"), ("OPT", "L"), ("OPT", "L")]
    placed = [orders.place(patient, {"accession_number": "A1", "modality": m, "eye": eye}, TESTER) for m, eye in exams]
    own = {"AccessionNumber": "A1", "StudyInstanceUID": new_uid(), "ImageLaterality": "R"}
    # An OCT sends its locating photograph first.
    put(image(**own), image(frames=2, **own))
    assert statuses() == ["scheduled", "completed", "scheduled", "scheduled"]
    request = [dataset(ScheduledProcedureStepID=placed[3].step_id)]
    put(image(frames=2, AccessionNumber="A1", ImageLaterality="L", RequestAttributesSequence=request))
    assert statuses() == ["scheduled", "completed", "scheduled", "completed"]


def test_an_earlier_study_is_not_the_result_of_an_order_that_uses_its_number_again():
    patient = patient_of(put(image(AccessionNumber="A1")))
    orders.place(patient, {"accession_number": "A1"}, TESTER)
    corrections.edit(patient, {"comments": "Anything"}, TESTER)
    assert statuses() == ["scheduled"]


def test_a_cancelled_order_stays_cancelled_when_an_image_comes_and_goes(device):
    order = orders.cancel(orders.place(register(), {}, TESTER), TESTER)
    delete(put(image_for(order)))
    assert statuses() == ["cancelled"] and device.worklist() == []
    recycle_bin.restore([Binned.objects.get().pk], TESTER)
    reassignment.reassign(
        order.patient, corrections.instance_keys(order.patient), reassignment.Destination(register(**BERTA)), TESTER
    )
    assert statuses() == ["cancelled"]


@pytest.fixture
def merged(emr):
    """Merge Anna into Berta by mistake, let the EMR go on ordering for both, and return the correction."""
    emr.send("ADT^A28", ANNA)
    anna, berta = Patient.objects.get(), register(**BERTA)
    merging.merge(anna, berta, TESTER)
    assert emr.send("ORM^O01", ANNA, "ORC|NW|ANNA", "OBR|1|||BIOMETRY") == "AA"
    assert emr.send("ORM^O01", "PID|1||B1||Bode^Berta", "ORC|NW|BERTA", "OBR|1|||OCT") == "AA"
    return Correction.objects.get()


def owners():
    return dict(Order.objects.values_list("placer_number", "study__patient__patient_id"))


def test_undoing_a_merge_returns_the_orders_of_every_door(merged, emr, api, catalogue):
    anna = {"patient_id": "A1", "patient_name": "Abel^Anna", "birth_date": "1950-01-01"}
    api.call("post", "orders/", anna | {"order_number": "REST"}, 201)
    assert emr.send("SIU^S12", "SCH|SIU", ANNA, "AIS|1||OCT|203001050900") == "AA"
    assert set(owners().values()) == {"B1"}
    reassignment.undo(merged, TESTER)
    assert owners() == {"ANNA": "A1", "REST": "A1", "SIU": "A1", "BERTA": "B1"}


@pytest.mark.parametrize("naming", [{}, {"StudyInstanceUID": "2.25.7"}])
def test_an_exam_from_the_worklist_of_a_wrong_merge_goes_with_its_order(merged, naming):
    shown = {"PatientID": "B1", "PatientName": "BODE^B", "PatientBirthDate": "19700202"}
    annas, bertas = Order.objects.order_by("pk")
    early, hers = put(image_for(annas, **shown, **naming)), put(image_for(bertas, **shown))
    reassignment.undo(merged, TESTER)
    late = put(image_for(annas, **shown, **naming))
    assert [patient_of(one).patient_id for one in (early, late, hers)] == ["A1", "A1", "B1"]
    assert statuses() == ["completed", "completed"]


def test_name_and_birth_date_single_out_a_patient_whose_id_a_conflicted_record_shares(emr, api, device, administrator):
    zoe = patient_of(hers := put(image()))
    put(image(PatientName="Other^Otto", PatientBirthDate="19500101", PatientSex="M"))
    assert emr.send("ORM^O01", PID, "ORC|NW|1", segment("OBR", f4="OCT")) == "AA"
    api.call("post", "orders/", {"patient_id": "P1", "birth_date": "1960-02-14"}, 201)
    assert api.call("post", "patients/", {"patient_id": "P1", "name": "Müller^Zoë"})["id"] == zoe.pk
    assert emr.send("ADT^A08", "PID|1||P1^^^CLINIC||Married^Zoë||19600214|F") == "AA"
    assert set(Order.objects.values_list("study__patient__name", "study__patient__issuer")) == {
        ("Married^Zoë", "CLINIC")
    }
    assert administrator.get("/launch?patient_id=P1&birth_date=1960-02-14").url == f"/patients/{zoe.pk}/"
    got = device.get("PATIENT", "PatientRoot", PatientID="P1", PatientBirthDate="19600214").instances
    assert [one.SOPInstanceUID for one in got] == [hers.SOPInstanceUID]

    assert emr.send("ORM^O01", "PID|1||P1", "ORC|NW|2") == "AE 205 PID-3"
    api.call("post", "orders/", {"patient_id": "P1"}, 409)
    assert emr.send("ADT^A47", "PID|1||P7||Other^Otto||19500101|M", "MRG|P1") == "AA"
    assert dict(Patient.objects.values_list("patient_id", "name")) == {"P1": "Married^Zoë", "P7": "Other^Otto"}
