"""Tests correcting the eye of a stored instance."""

import io

import pytest
from django.core.management import call_command
from pydicom import dcmread

from forum.access.models import AuditEvent
from forum.archive import recycle_bin
from forum.archive.identity import reassignment
from forum.archive.models import Binned, Correction
from forum.nodes.models import Node
from tests.support.objects import dataset, image, sibling
from tests.support.peers import UNCOMPRESSED
from tests.support.stored import TESTER, file_of, patient_of, put, row_of, run_jobs
from tests.support.stow import url_of

ROOT = "1.2.840.10008.5.1.4.1.1."


def change(api, instance, eye, status=200):
    return api.call("patch", f"instances/{instance.SOPInstanceUID}/", {"eye": eye}, status)


def coded(value, meaning):
    return [dataset(CodeValue=value, CodingSchemeDesignator="SCT", CodeMeaning=meaning)]


def refraction(**eyes):
    sequences = {f"Autorefraction{side}EyeSequence": [dataset(SpherePower=power)] for side, power in eyes.items()}
    return image(SOPClassUID=ROOT + "78.2", Modality="AR", PixelData=None, **sequences)


@pytest.mark.parametrize("keyword", ["ImageLaterality", "Laterality", "MeasurementLaterality"])
def test_the_new_eye_shows_at_every_door_until_it_is_undone(api, device, keyword):
    one = put(image(**{keyword: "R"}))
    stored, sent = file_of(one).read_bytes(), device.fetch(one).encoded
    seen = api.get(url_of(one, "/metadata"))
    seen.getvalue()
    assert change(api, one, "L")["eye"] == "L"
    back = device.fetch(one)
    assert (back[keyword].value, back.PixelData, file_of(one).read_bytes()) == ("L", one.PixelData, stored)
    level = "SERIES" if keyword == "Laterality" else "IMAGE"
    assert [len(device.find(level, **{keyword: eye})) for eye in "RL"] == [0, 1]
    for response in (
        api.get(url_of(one, "/metadata"), headers={"If-None-Match": seen["ETag"]}),
        api.get("/dicomweb/instances?includefield=all"),
    ):
        body = response.getvalue()
        assert b'["L"]' in body and b'["R"]' not in body
    assert AuditEvent.objects.filter(action="changed", detail__contains=f"{one.SOPInstanceUID} (was R)").exists()
    reassignment.undo(Correction.objects.get(), TESTER)
    assert device.fetch(one).encoded == sent


@pytest.mark.parametrize(
    ("stated", "eye", "expected"),
    [({}, "OS", (None, "L")), ({"Laterality": "R"}, "B", (None, "B")), ({"ImageLaterality": "R"}, "", (None, ""))],
)
def test_an_eye_can_be_added_widened_or_cleared(api, device, stated, eye, expected):
    change(api, one := put(image(**stated)), eye)
    back = device.fetch(one)
    assert (back.get("Laterality"), back.get("ImageLaterality")) == expected and row_of(one).eye == expected[1]


def test_frames_and_codes_follow(api, device):
    region = coded("81745001", "Eye")
    region[0].AnatomicRegionModifierSequence = coded("24028007", "Right")
    groups = [dataset(FrameAnatomySequence=[dataset(FrameLaterality="R", AnatomicRegionSequence=region)])]
    change(api, scan := put(image(frames=2, ImageLaterality="R", SharedFunctionalGroupsSequence=groups)), "L")
    (anatomy,) = device.fetch(scan).SharedFunctionalGroupsSequence[0].FrameAnatomySequence
    (side,) = anatomy.AnatomicRegionSequence[0].AnatomicRegionModifierSequence
    assert (anatomy.FrameLaterality, side.CodeValue, side.CodeMeaning) == ("L", "7771000", "Left")


def test_the_values_of_one_eye_move_to_the_other(api, device):
    one = put(refraction(Right=-2.25))
    run_jobs()
    change(api, one, "L")
    assert [(found["eye"], found["value"]) for found in api.call("get", "measurements/?kind=sphere")["results"]] == [
        ("L", -2.25)
    ]
    (back,) = device.get("IMAGE", kinds=[(one.SOPClassUID, UNCOMPRESSED)], SOPInstanceUID=one.SOPInstanceUID).instances
    assert back.AutorefractionLeftEyeSequence[0].SpherePower == -2.25 and "AutorefractionRightEyeSequence" not in back
    assert "right or the left" in change(api, one, "B", 409)["detail"]


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: refraction(Right=1, Left=2), "holds both eyes"),
        (lambda: image(SOPClassUID=ROOT + "80.1", PixelData=None, MeasurementLaterality="R"), "normal values"),
        (lambda: image(SOPClassUID=ROOT + "79.1", PixelData=None, Laterality="R"), "nasal and temporal"),
    ],
)
def test_content_that_depends_on_its_eye_is_refused_with_the_reason(api, administrator, make, reason):
    one, photograph = put(make()), put(image(ImageLaterality="R"))
    assert reason in change(api, one, "L", 409)["detail"]
    url = f"/patients/{patient_of(one).pk}/change-eye/?d={row_of(one).pk}&d={row_of(photograph).pk}"
    assert reason in administrator.get(url).text and reason in administrator.post(url, {"eye": "L"}).text
    assert row_of(photograph).eye == "R"


@pytest.mark.parametrize("body", [{"eye": "X"}, {}, {"eye": "L", "patient_id": "P2"}, {"eye": ["L"]}])
def test_a_bad_request_changes_nothing(api, body):
    one = put(image(ImageLaterality="R"))
    api.call("patch", f"instances/{one.SOPInstanceUID}/", body, 400)
    assert api.call("get", f"instances/{one.SOPInstanceUID}/")["eye"] == "R"


def test_no_resend_brings_the_wrong_eye_back(api, device):
    change(api, one := put(image(ImageLaterality="R")), "L")
    file_of(one).unlink()
    assert device.store(one) == [0] and device.fetch(one).ImageLaterality == "L"
    Node.objects.update(duplicates="replace")
    assert device.store(sibling(one, SOPInstanceUID=one.SOPInstanceUID, ImageLaterality="R")) == [0x0111]
    recycle_bin.delete(patient_of(one), [row_of(one).pk], TESTER)
    assert device.store(one) == [0x0111]
    recycle_bin.restore([Binned.objects.get().pk], TESTER)
    assert device.fetch(one).ImageLaterality == "L"


def test_an_export_and_a_forwarded_copy_have_the_new_eye(api, receiver, tmp_path):
    target = receiver()
    call_command("forward", "add", "--to", "RECEIVER")
    one = put(image(ImageLaterality="R"))
    run_jobs(waiting_too=True)
    change(api, one, "L")
    run_jobs(waiting_too=True)
    assert [copy.ImageLaterality for copy in target.instances] == ["R", "L"]
    call_command("export", tmp_path / "out", "--patient-id", "P1")
    files = [path.read_bytes() for path in (tmp_path / "out").rglob("*") if path.is_file() and path.name != "DICOMDIR"]
    assert [dcmread(io.BytesIO(data)).ImageLaterality for data in files if data[128:132] == b"DICM"] == ["L"]


def test_a_measurement_that_was_offloaded_with_its_new_eye_comes_back(api, orthanc):
    orthanc("VNA")
    change(api, one := put(refraction(Right=-2.25)), "L")
    call_command("vna", "configure", "--node", "VNA", "--delay-days", "0", "--delete-after-days", "0")
    call_command("vna", "run")
    assert row_of(one).path == ""
    reassignment.undo(Correction.objects.get(), TESTER)
    back = dcmread(io.BytesIO(api.get(url_of(one), headers={"Accept": "application/dicom"}).getvalue()))
    assert back.AutorefractionRightEyeSequence[0].SpherePower == -2.25 and "MeasurementLaterality" not in back
