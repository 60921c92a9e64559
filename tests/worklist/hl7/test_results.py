"""The EMR is told again whenever what it was told has become false."""

import pytest

from forum.archive import recycle_bin
from forum.archive.identity import corrections, eyes, merging, reassignment
from forum.archive.models import Binned, Correction
from forum.jobs.models import Job
from tests.support.emr import PID, listening_emr, segment
from tests.support.objects import image, sibling
from tests.support.stored import TESTER, patient_of, put, register, row_of, run_jobs
from tests.support.written import file_report
from worklist.hl7.models import Hl7Settings
from worklist.models import Order

OTTO = {"patient_id": "P2", "name": "Other^Otto", "birth_date": "19500101", "sex": "M"}


@pytest.fixture
def listener(archive):
    with listening_emr() as server:
        Hl7Settings(emr_host="127.0.0.1", emr_port=server.port).save()
        yield server


def news(listener):
    """Run the jobs. Return each new message's patient ID, status, order number and number of documents."""
    run_jobs(waiting_too=True)
    received, listener.received = listener.received, []
    return [(one["PID.3"], one["OBX.11"], one["OBR.2"], int(one["OBX3.5"])) for one in received]


@pytest.fixture
def told(listener, emr):
    """Store and return an image for an order, and check that the EMR has been told of it."""
    emr.send("ORM^O01", PID, "ORC|NW|N1", "OBR|1|||OCT", "ZDS|2.25.1")
    first = put(image(StudyInstanceUID="2.25.1", ImageLaterality="R"))
    assert news(listener) == [("P1", "F", "N1", 1)]
    return first


def reassign(instance, patient):
    return reassignment.reassign(patient_of(instance), [row_of(instance).pk], reassignment.Destination(patient), TESTER)


def test_a_withdrawn_report_is_withdrawn_at_the_emr_too(listener, told):
    file_report([told])
    assert news(listener) == [("P1", "F", "", 1)]
    eyes.change(patient_of(told), [row_of(told).pk], "L", TESTER)
    assert ("P1", "W", "") in [message[:3] for message in news(listener)]


def test_a_reassigned_study_is_withdrawn_and_announced_for_the_right_patient(listener, told):
    correction = reassign(told, register(**OTTO))
    run_jobs(waiting_too=True)
    withdrawal = listener.received[0]
    assert (withdrawal["OBR.25"], withdrawal["OBX2.5"]) == ("C", "2.25.1") and "launch" not in str(withdrawal)
    assert news(listener) == [("P1", "W", "N1", 0), ("P2", "F", "", 1)]
    reassignment.undo(correction, TESTER)
    assert news(listener) == [("P2", "W", "", 0), ("P1", "F", "N1", 1)]


def test_more_images_and_fewer_correct_the_result(listener, told, device):
    more = [sibling(told) for _ in range(3)]
    with device.associated((told.SOPClassUID,)) as association:
        for count, one in enumerate(more, 2):
            association.send_c_store(one)
            assert news(listener) == [("P1", "C", "N1", count)]
    reassign(more[0], register(**OTTO))
    assert sorted(news(listener)) == [("P1", "C", "N1", 3), ("P2", "F", "", 1)]


def test_a_deleted_study_is_withdrawn_and_a_restored_one_announced(listener, told):
    recycle_bin.delete(patient_of(told), [row_of(told).pk], TESTER)
    assert news(listener) == [("P1", "W", "N1", 0)]
    recycle_bin.restore([Binned.objects.get().pk], TESTER)
    assert news(listener) == [("P1", "F", "N1", 1)]


def test_edits_merges_and_a_new_eye_are_told(listener, told):
    corrections.edit(patient_of(told), {"comments": "No news"}, TESTER)
    assert news(listener) == []
    corrections.edit(patient_of(told), {"name": "Neu^Zoë"}, TESTER)
    assert news(listener) == [("P1", "C", "N1", 1)]
    eyes.change(patient_of(told), [row_of(told).pk], "L", TESTER)
    assert news(listener) == [("P1", "C", "N1", 1)]
    merging.merge(patient_of(told), register(**OTTO), TESTER)
    assert news(listener) == [("P1", "W", "N1", 0), ("P2", "F", "N1", 1)]
    reassignment.undo(Correction.objects.latest("pk"), TESTER)
    assert news(listener) == [("P2", "W", "N1", 0), ("P1", "F", "N1", 1)]


def test_the_emrs_own_changes_withdraw_nothing(listener, told, emr):
    emr.send("ADT^A08", "PID|1||P1||Neu^Zoë")
    assert news(listener) == []
    emr.send("ADT^A47", "PID|1||P3", "MRG|P1")
    assert news(listener) == [("P3", "C", "N1", 1)]


def test_what_the_emr_never_got_is_not_withdrawn(listener):
    listener.answer = "AE"
    wrong = put(image())
    news(listener)
    listener.answer = "AA"
    reassign(wrong, register(**OTTO))
    assert news(listener) == [("P2", "F", "", 1)]


def test_a_refused_withdrawal_is_tried_again_and_holds_up_nobody_else(listener, told):
    listener.answer = "AE"
    corrections.edit(patient_of(told), OTTO, TESTER)
    assert news(listener) == [("P1", "W", "N1", 0), ("P2", "F", "N1", 1)]
    listener.answer = "AA"
    assert news(listener) == [("P1", "W", "N1", 0), ("P2", "F", "N1", 1)]
    assert news(listener) == []


def test_the_order_is_named_when_a_device_makes_its_own_uid_or_staff_merge_a_conflict(listener, emr):
    for number in "12":
        emr.send("ORM^O01", PID, f"ORC|NW|N{number}", segment("OBR", f18=f"A{number}"), f"ZDS|2.25.{number}")
    put(image(AccessionNumber="A1"))
    mistyped = put(image(PatientName="Müller^Zoey", StudyInstanceUID="2.25.2"))
    assert news(listener) == [("P1", "F", "N1", 1)]
    # The conflict has waited so long that its job was given up.
    Job.objects.update(state="failed", next_attempt_at=None)
    merging.merge(patient_of(mistyped), Order.objects.first().patient, TESTER)
    assert news(listener) == [("P1", "F", "N2", 1)]


def test_undoing_a_merge_into_the_conflicted_record_gives_the_id_back(listener, told):
    stranger = put(image(PatientName="Other^Otto"))
    merging.merge(patient_of(told), patient_of(stranger), TESTER)
    news(listener)
    reassignment.undo(Correction.objects.get(), TESTER)
    assert (patient_of(told).conflicted, patient_of(stranger).conflicted) == (False, True)
    assert sorted(news(listener)) == [("P1", "F", "N1", 1), ("P1", "W", "", 0), ("P1", "W", "N1", 0)]


def test_an_order_that_comes_after_its_study_is_named(listener, emr):
    put(image(StudyInstanceUID="2.25.1"))
    news(listener)
    emr.send("ORM^O01", PID, "ORC|NW|N1", "OBR|1|||OCT", "ZDS|2.25.1")
    assert news(listener) == [("P1", "C", "N1", 1)]
