import subprocess
from pathlib import Path

import pytest
from django.utils import timezone
from PIL import Image
from playwright.sync_api import expect
from pydicom.uid import ImplicitVRLittleEndian

from dimse_gateway.link import providers, sending, subjects
from dimse_gateway.link.models import File, State, Station
from dimse_gateway.link.objects import TRUE_COLOR
from forum.archive.errors import WrongState
from forum.nodes.models import Node
from tests.support.objects import dataset, errors_in, image, pdf_bytes, save
from tests.support.peers import Device
from tests.support.processes import LOOPBACK, free_port, listening_tool
from tests.support.stations import drop, kept, order, picture, stored
from tests.support.stored import put, run_jobs

ZOE = {"PatientName": "Müller^Zoë", "PatientID": "P1", "PatientBirthDate": "19600214", "PatientSex": "F"}


def test_an_operator_sends_what_was_seen_to_the_ordered_study(pages, station, tool, tmp_path):
    ordered = order()
    Station.objects.update(document_type="Letter")
    page = pages.open("/stations/")
    drop(station, eye_jpg=picture(), letter_pdf=pdf_bytes(["red"]))
    page.get_by_role("checkbox", name="eye.jpg").check()
    page.get_by_role("checkbox", name="letter.pdf").check()
    page.get_by_role("button", name="Rotate").click()
    expect(page.locator(".turned-90")).to_be_visible()
    page.get_by_role("radio", name="Müller, Zoë").check()
    for left in page.get_by_role("radio", name="Left").all():
        left.check()
    drop(station, next_png=picture("PNG"))
    expect(page.get_by_role("checkbox", name="next.png")).not_to_be_checked()
    expect(page.locator("#summary")).to_have_text("2 files ticked, for Müller, Zoë: 2 × left eye")
    page.get_by_role("button", name="Send", exact=True).click()
    expect(page.locator(".badge")).to_have_text(["Sending"] * 2)
    run_jobs()
    expect(page.locator(".badge")).to_have_text(["Sent"] * 2)
    expect(page.locator("#stations")).to_have_text("Stations 1")
    assert kept(station) == ["next.png", "transmitted/DAY/eye.jpg", "transmitted/DAY/letter.pdf"]
    photograph, letter = stored()
    for one in (photograph, letter):
        assert (one.StudyInstanceUID, one.Laterality, one.PhysiciansOfRecord) == (ordered.study.uid, "L", "Doe^Jo")
        assert one.RequestAttributesSequence[0].ScheduledProcedureStepID == ordered.step_id
        assert (one.StudyID, one.ProcedureCodeSequence[0].CodeValue) == (ordered.requested_procedure_id, "SL")
        assert errors_in(tool, Path(one.filename).read_bytes(), tmp_path) == []
    assert (photograph.SOPClassUID, photograph.SeriesNumber, letter.SeriesNumber) == (TRUE_COLOR, 1, 2)
    assert b"/Rotate 90" in letter.EncapsulatedDocument and letter[0x22A11001].value == "Letter"

    expect(page.get_by_role("checkbox")).not_to_be_checked()
    page.get_by_role("checkbox").check()
    page.get_by_role("button", name="Last patients").click()
    expect(page.get_by_role("button", name="Last patients")).to_have_attribute("aria-pressed", "true")
    page.get_by_role("radio", name="Müller, Zoë").check()
    page.get_by_role("radio", name="Not stated").check()
    page.get_by_role("button", name="Send", exact=True).click()
    expect(page.locator(".badge").first).to_have_text("Sending")
    run_jobs()
    assert (stored()[2].StudyInstanceUID, stored()[2].SeriesNumber) == (ordered.study.uid, 3)


def test_the_same_send_works_against_orthanc_and_wlmscpfs(station, orthanc, tool, tmp_path):
    step = dataset(
        Modality="OP",
        ScheduledStationAETitle="SLIT",
        ScheduledProcedureStepStartDate=f"{timezone.localdate():%Y%m%d}",
        ScheduledProcedureStepStartTime="0900",
        ScheduledProcedureStepID="S1",
        ScheduledProcedureStepDescription="Cornea",
    )
    request = {"RequestedProcedureID": "R1", "RequestedProcedureDescription": "Cornea", "AccessionNumber": "A1"}
    entry = image(ScheduledProcedureStepSequence=[step], PixelData=None, **request)
    save(entry, folder := tmp_path / "worklists" / "WL").rename(folder / "one.wl")
    (folder / "lockfile").touch()
    remote, port = orthanc(callers=["SLIT"]), free_port()
    station.storage, station.worklist = remote.node, Node.objects.create(ae_title="WL", host=LOOPBACK, port=port)
    station.save()
    with listening_tool(
        [tool.path("wlmscpfs"), "-s", "-csk", "-dfp", folder.parent, port], port, stderr=subprocess.DEVNULL
    ):
        (subject,) = subjects.todays(station).subjects
        assert [trial.problem for trial in providers.test(station)] == ["", ""]
    sending.send(station, drop(station, a_jpg=picture(), b_pdf=pdf_bytes(["red"])), subject, "R", None, "test")
    run_jobs()
    assert [(one.StudyInstanceUID, one.PatientName) for one in remote.instances()] == [
        (entry.StudyInstanceUID, "Müller^Zoë")
    ] * 2
    assert [one["PatientID"] for one in subjects.find(station, "mü*, z").subjects] == ["P1"]


@pytest.mark.parametrize(("laterality", "eye"), [("series", ""), ("image", "B")])
def test_every_sample_picture_becomes_a_valid_object(station, samples, tool, tmp_path, laterality, eye):
    Station.objects.update(laterality=laterality)
    Image.linear_gradient("L").convert("I").point(lambda v: v * 200).convert("I;16").save(
        Path(station.folder, "deep.png")
    )
    for path in (samples / "pictures").iterdir():
        Path(station.folder, path.name).write_bytes(path.read_bytes())
    drop(station)
    sending.send(station, drop(station), ZOE, eye, None, "test")
    run_jobs()
    assert len(stored()) >= 8 and not File.objects.exclude(state="transmitted").exists()
    assert [line for one in stored() for line in errors_in(tool, Path(one.filename).read_bytes(), tmp_path)] == []


@pytest.mark.parametrize("form", ["JPEG", "PNG", "BMP", "GIF", "TIFF", "PDF"])
def test_a_file_written_in_halves_is_ready_once_it_is_whole(station, form):
    data, name = picture(form), f"slow_{form}"
    assert drop(station, **{name: data[: len(data) // 2]}) == []
    assert len(drop(station, **{name: data})) == File.objects.count() == 1


def test_a_file_is_sent_once_and_only_as_it_was_seen(station):
    keys = drop(station, a_jpg=picture(), b_jpg=picture())
    sending.send(station, keys, ZOE, "", None, "one")
    with pytest.raises(WrongState):
        sending.send(station, keys, ZOE, "", None, "other")
    drop(station, a_jpg=picture(colour="the next patient's"))
    run_jobs()
    assert len(stored()) == 1 and kept(station) == ["a.jpg", "transmitted/DAY/b.jpg"] and len(drop(station)) == 1


def test_failing_trying_again_and_discarding_overwrite_nothing(station, receiver):
    answers = [0xA700, 0xB000]
    target = receiver(classes=[TRUE_COLOR], syntaxes=[ImplicitVRLittleEndian], answer=lambda event: answers.pop(0))
    Station.objects.update(storage=Node.objects.get(ae_title="RECEIVER"))
    sending.send(station, keys := drop(station, a_jpg=picture()), ZOE, "", None, "test")
    run_jobs()
    assert kept(station) == ["failed/DAY/a.jpg"] and "A700" in File.objects.get().error
    sending.change(station, keys, State.SENDING)
    for _ in range(2):
        sending.change(station, drop(station, a_jpg=picture()), State.DISCARDING)
        run_jobs()
    assert kept(station) == ["discarded/DAY/a (2).jpg", "discarded/DAY/a.jpg", "transmitted/DAY/a.jpg"]
    assert target.instances[1].pixel_array.shape == (48, 64, 3)


class Crash(BaseException):
    pass


@pytest.mark.parametrize("step", range(1, 7))
def test_a_crash_in_mid_send_neither_loses_nor_duplicates(station, monkeypatch, step):
    calls = []

    def may_crash():
        calls.append(None)
        if len(calls) == step:
            raise Crash

    def crashing(function):
        def wrapped(*arguments):
            may_crash()
            function(*arguments)
            may_crash()

        return wrapped

    sending.send(station, drop(station, a_jpg=picture()), ZOE, "", None, "test")
    monkeypatch.setattr(Path, "replace", crashing(Path.replace))
    monkeypatch.setattr(sending, "_store", crashing(sending._store))
    with pytest.raises(Crash):
        run_jobs()
    run_jobs(waiting_too=True)
    assert (
        len(stored()) == 1 and kept(station) == ["transmitted/DAY/a.jpg"] and File.objects.get().state == "transmitted"
    )


def test_a_share_that_is_away_is_named(station, administrator):
    Path(station.folder).rmdir()
    assert "Check that its share is connected" in administrator.get(f"/stations/{station.pk}/").text
    assert "Works" in administrator.get(f"/stations/{station.pk}/test/").text


def test_a_new_patient_and_the_result_limit(station, administrator):
    put(*(image(PatientID=f"P{n}") for n in range(12)))
    Station.objects.update(max_responses=10)
    shown = administrator.get(f"/stations/{station.pk}/patients/?tab=find&q=M").text
    assert shown.count('type="radio"') == 10 and "There are more" in shown
    typed = {
        "tab": "new",
        "family_name": "Neu",
        "title": "Dr",
        "patient_id": "N\\1",
        "eye": "R",
        "f": drop(station, a_bmp=picture("BMP")),
    }
    assert "backslash" in administrator.post(f"/stations/{station.pk}/", typed).text
    assert (
        "on record with another name"
        in administrator.post(f"/stations/{station.pk}/", typed | {"patient_id": "P1"}).text
    )
    administrator.post(f"/stations/{station.pk}/", typed | {"patient_id": "N1", "accession_number": "A7"})
    run_jobs()
    assert (stored()[-1].PatientName, stored()[-1].AccessionNumber) == ("Neu^^^Dr", "A7")


def test_a_station_answers_echoes_and_nothing_else(station, gateway):
    with Device(gateway.port, "ANYBODY", called="SLIT").associated(
        ("1.2.840.10008.1.1",), (TRUE_COLOR,)
    ) as association:
        assert association.send_c_echo().Status == 0 and len(association.accepted_contexts) == 1
