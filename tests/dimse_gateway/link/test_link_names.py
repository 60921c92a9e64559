"""Tests sending a station's files by their names."""

import os
import subprocess
from pathlib import Path

import pytest
from django.utils import timezone

from dimse_gateway.link import watcher
from dimse_gateway.link.models import File, Station
from forum.archive.identity import corrections
from forum.archive.models import Patient
from forum.nodes.models import Node
from tests.support.objects import dataset, image, save
from tests.support.processes import LOOPBACK, free_port, listening_tool
from tests.support.stations import drop, order, picture, stored
from tests.support.stored import TESTER, put, register, run_jobs
from worklist import orders

SHARED_ID = "The patient ID in its name fits more than one person."


def arrive(station, *named):
    drop(station, **dict.fromkeys(named, picture()))
    watcher.WATCHING.wake()
    run_jobs(waiting_too=True)
    run_jobs()


def sent():
    return sorted(File.objects.filter(state="transmitted").values_list("name", flat=True))


def waiting():
    return dict(File.objects.filter(state="ready").values_list("name", "wait_reason"))


def test_a_name_that_leaves_no_doubt_needs_no_operator(station):
    twice = register(patient_id="P2")
    ordered, *_ = order(), order(twice), order(twice, modality="OPT"), order(register(patient_id="P3"))
    Station.objects.update(pattern="*{patient_id}*{eye}")
    drop(station, **dict.fromkeys(["P1_od_jpg", "P11_od_jpg", "P2_od_jpg", "P1_P3_os_jpg", "P3_old_os_jpg"], picture()))
    os.utime(Path(station.folder, "P3_old_os.jpg"), (0, 0))
    for name in ("", "x-P1-OS_jpg"):
        drop(station, **{name: picture()} if name else {})
        watcher.WATCHING.wake()
        run_jobs(waiting_too=True)
        run_jobs()
    assert [(one.StudyInstanceUID, one.Laterality) for one in stored()] == [(ordered.study.uid, eye) for eye in "RL"]


def test_a_name_that_could_mean_someone_else_waits_for_a_person(station):
    ordered = order(register(patient_id="12"))
    register(patient_id="5501")
    Station.objects.update(pattern="*{patient_id}*")
    arrive(station, "9_2026-12-20_jpg", "5501_12_jpg", "12_a_jpg")
    corrections.edit(ordered.patient, {"patient_id": "13"}, TESTER)
    register(patient_id="12", name="Other^Rita")
    arrive(station, "12_b_jpg")
    assert sent() == ["12_a.jpg"]


@pytest.mark.parametrize("other", ["another issuer's", "conflicted", "kept apart"])
@pytest.mark.parametrize("is_second_file", [False, True])
def test_an_id_that_two_people_have_waits(station, administrator, other, is_second_file):
    order(register(patient_id="123", issuer="A"))
    Station.objects.update(pattern="{patient_id}_*")
    if is_second_file:
        arrive(station, "123_first_jpg")
    if other == "another issuer's":
        register(patient_id="123", issuer="B", name="Other^Otto")
    else:
        put(image(PatientID="123", PatientName="Other^Otto"))
    if other == "kept apart":
        corrections.keep_apart(Patient.objects.get(name="Other^Otto"), TESTER)
    arrive(station, "123_slit_jpg")
    assert waiting() == {"123_slit.jpg": SHARED_ID}
    assert SHARED_ID in administrator.get(f"/stations/{station.pk}/").text


@pytest.mark.parametrize("pattern", ["{accession}_*", "{accession}_{patient_id}_*"])
def test_an_accession_number_sends_although_the_id_is_shared(station, pattern):
    ordered = order(register(patient_id="123", issuer="A"), accession_number="A1")
    order(register(patient_id="123", issuer="B", name="Other^Otto"))
    Station.objects.update(pattern=pattern)
    arrive(station, "A1_123_first_jpg")
    arrive(station, "A1_123_second_jpg")
    assert [(one.StudyInstanceUID, one.IssuerOfPatientID) for one in stored()] == [(ordered.study.uid, "A")] * 2


@pytest.mark.parametrize("pattern", ["{accession}_{eye}*", "{accession}_*"])
def test_an_eye_that_was_not_ordered_waits(station, pattern):
    order(eye="R", accession_number="L-1")
    Station.objects.update(pattern=pattern)
    arrive(station, "L-1_OS_jpg", "L-1_both_jpg", "L-1_OD_OS_jpg", "L-1_OD_jpg")
    arrive(station, "L-1_left_jpg", "L-1_right_b_jpg")
    assert sent() == ["L-1_OD.jpg", "L-1_right_b.jpg"]
    assert waiting()["L-1_left.jpg"] == "Its name states the left eye, but the order is for the right eye."


def test_a_file_does_not_follow_a_cancelled_order(station, receiver):
    ordered = order(accession_number="A1")
    receiver(classes=[])
    Station.objects.update(pattern="{accession}_*", storage=Node.objects.get(ae_title="RECEIVER"))
    arrive(station, "A1_failing_jpg")
    orders.cancel(ordered, TESTER)
    Station.objects.update(storage=None)
    arrive(station, "A1_second_jpg")
    assert waiting() == {"A1_second.jpg": "The order has been cancelled."}


@pytest.mark.parametrize("change", [{"name": "Other^Rita"}, {"birth_date": "19900101"}, {"patient_id": "P9"}])
def test_a_file_does_not_follow_an_order_whose_patient_has_changed(station, change):
    ordered = order(accession_number="A1")
    Station.objects.update(pattern="{accession}_*")
    arrive(station, "A1_first_jpg")
    corrections.edit(ordered.patient, change, TESTER)
    arrive(station, "A1_second_jpg")
    assert waiting() == {"A1_second.jpg": "The order's patient has been changed."}


def test_a_name_is_checked_once_the_provider_answers(station):
    order()
    away = Node.objects.create(ae_title="AWAY", host=LOOPBACK, port=free_port())
    Station.objects.update(pattern="{patient_id}_*", storage=away)
    arrive(station, "P1_slit_jpg")
    assert waiting()["P1_slit.jpg"].startswith("Its name cannot be checked.")
    Station.objects.update(storage=None)
    arrive(station)
    assert sent() == ["P1_slit.jpg"]


def test_a_remote_archive_that_hides_a_conflicted_record_is_asked_for_its_studies(station, gateway, monkeypatch):
    order()
    put(image(PatientName="Other^Otto"))
    # This archive plays the remote one, so only what it says over DICOM may count.
    monkeypatch.setattr("forum.archive.identity.look_up", lambda patient_id: None)
    remote = Node.objects.create(ae_title="CZMA", host=LOOPBACK, port=gateway.port)
    Station.objects.update(pattern="{patient_id}_*", storage=remote)
    arrive(station, "P1_slit_jpg")
    assert waiting() == {"P1_slit.jpg": SHARED_ID}


@pytest.fixture
def remote_order(station, tool, tmp_path):
    """Make wlmscpfs the station's worklist, and yield a function that adds an entry and returns its file."""
    (folder := tmp_path / "worklists" / "WL").mkdir(parents=True)
    (folder / "lockfile").touch()
    port = free_port()
    Station.objects.update(worklist=Node.objects.create(ae_title="WL", host=LOOPBACK, port=port))

    def add(accession, day=None, **values):
        step = dataset(
            Modality="OP",
            ScheduledStationAETitle="SLIT",
            ScheduledProcedureStepStartDate=day or f"{timezone.localdate():%Y%m%d}",
            ScheduledProcedureStepStartTime="0900",
            ScheduledProcedureStepID="S1",
            ScheduledProcedureStepDescription="Cornea",
        )
        request = {"RequestedProcedureID": "R1", "RequestedProcedureDescription": "Cornea"}
        entry = image(ScheduledProcedureStepSequence=[step], AccessionNumber=accession, **request, **values)
        return save(entry, folder).rename(folder / f"{accession}.wl")

    command = [tool.path("wlmscpfs"), "-s", "-csk", "-dfp", folder.parent, port]
    with listening_tool(command, port, stderr=subprocess.DEVNULL):
        yield add


def test_an_id_is_checked_with_remote_providers(station, remote_order, orthanc):
    remote = orthanc(callers=["SLIT"])
    Station.objects.update(pattern="*{patient_id}*", storage=remote.node)
    entries = [remote_order(f"A{number}", PatientID=str(number)) for number in range(1, 6)]
    remote.put(image(PatientID="1"), image(PatientID="77", PatientName="Other^Otto"))
    remote.put(*(image(PatientID="2", IssuerOfPatientID=issuer) for issuer in "AB"))
    remote.put(image(PatientID="3"), image(PatientID="3", PatientName="Other^Otto"))
    remote_order("B4", day="20200101", PatientID="4", PatientName="Other^Otto")
    register(patient_id="5", name="Other^Otto")
    arrive(station, "1_77_jpg", *(f"{number}_slit_jpg" for number in range(1, 6)))
    entries[0].unlink()
    arrive(station, "1_second_jpg")
    assert sent() == ["1_second.jpg", "1_slit.jpg"]
    assert [waiting()[f"{number}_slit.jpg"] for number in range(2, 6)] == [SHARED_ID] * 4


def test_a_remote_order_that_left_without_an_image_is_not_followed(station, remote_order, receiver):
    entry = remote_order("A1")
    receiver(classes=[])
    Station.objects.update(pattern="{accession}_*", storage=Node.objects.get(ae_title="RECEIVER"))
    arrive(station, "A1_failing_jpg")
    entry.unlink()
    Station.objects.update(storage=None)
    arrive(station, "A1_second_jpg")
    assert "may have been cancelled" in waiting()["A1_second.jpg"]
