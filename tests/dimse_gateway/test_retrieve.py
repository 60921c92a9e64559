import numpy as np
import pytest
from pydicom.encaps import encapsulate
from pydicom.uid import JPEG2000, ExplicitVRBigEndian, ImplicitVRLittleEndian, JPEG2000Lossless, RLELossless
from pynetdicom import AllStoragePresentationContexts

from forum.archive.identity import corrections
from tests.support import wire
from tests.support.objects import PHOTOGRAPH, data_set_bytes, dataset, file_bytes, image, sibling
from tests.support.peers import UNCOMPRESSED, model
from tests.support.stored import TESTER, damage, patient_of, put, row_of


def counts(response):
    kinds = ("Remaining", "Completed", "Failed", "Warning")
    return (response.Status, *(response.get(f"NumberOf{kind}Suboperations") for kind in kinds))


@pytest.fixture
def study(archive):
    first = image(StudyInstanceUID="2.25.1", SeriesInstanceUID="2.25.2", SOPInstanceUID="2.25.11")
    instances = [first, sibling(first, SOPInstanceUID="2.25.12"), sibling(first, SeriesInstanceUID="2.25.3")]
    put(*instances, image(PatientID="P2"))
    return instances


@pytest.mark.parametrize(
    ("root", "level", "keys", "count"),
    [
        ("PatientRoot", "PATIENT", {"PatientID": "P1"}, 3),
        ("PatientStudyOnly", "STUDY", {"PatientID": "P1", "StudyInstanceUID": "2.25.1"}, 3),
        ("StudyRoot", "SERIES", {"SeriesInstanceUID": "2.25.2"}, 2),
        ("StudyRoot", "IMAGE", {"SOPInstanceUID": ["2.25.11", "2.25.12"]}, 2),
        ("StudyRoot", "STUDY", {"StudyInstanceUID": "2.25.1", "SOPInstanceUID": "2.25.11"}, 1),
    ],
)
def test_move_and_get_bring_the_same_bytes(device, receiver, study, root, level, keys, count):
    destination = receiver()
    *pending, final = device.move("RECEIVER", level, root, **keys)
    assert [counts(one) for one in pending] == [(0xFF00, count - done, done, 0, 0) for done in range(1, count)]
    got = device.get(level, root, **keys)
    assert counts(final) == counts(got.final) == (0, None, count, 0, 0)
    for instances in (destination.instances, got.instances):
        assert [one.encoded for one in instances] == [data_set_bytes(file_bytes(one)) for one in study[:count]]


@pytest.mark.parametrize(
    ("to", "keys", "status"),
    [
        ("NOBODY", {"StudyInstanceUID": "2.25.1"}, 0xA801),
        ("DEVICE", {"StudyInstanceUID": "2.25.1"}, 0xA801),
        ("RECEIVER", {"StudyInstanceUID": "2.25.99"}, 0x0112),
        ("RECEIVER", {"StudyInstanceUID": "2.25.1", "PatientID": "P2"}, 0x0112),
        ("RECEIVER", {"StudyInstanceUID": ""}, 0xA900),
    ],
)
def test_a_move_that_cannot_start_says_why(device, receiver, study, to, keys, status):
    destination = receiver()
    assert [one.Status for one in device.move(to, **keys)] == [status] and not destination.instances


def test_an_id_of_two_people_retrieves_neither(device, study):
    put(image(PatientName="Other^Otto"))
    got = device.get("PATIENT", "PatientRoot", PatientID="P1")
    assert (got.final.Status, got.instances) == (0xC000, [])


def test_damaged_and_refused_instances_are_listed_as_failed(device, receiver, study):
    damage(study[0])
    destination = receiver(answer=lambda event: 0xA700 if event.request.AffectedSOPInstanceUID == "2.25.12" else 0)
    final = device.move("RECEIVER", StudyInstanceUID="2.25.1")[-1]
    assert counts(final) == (0xB000, None, 1, 2, 0)
    assert final.identifier.FailedSOPInstanceUIDList == ["2.25.11", "2.25.12"]
    assert len(destination.instances) == 2


def test_a_destination_that_is_down_or_aborts_fails_everything(device, receiver, study):
    receiver().stop()
    receiver("RUDE", answer=lambda event: event.assoc.abort() or 0)
    for title in ("RECEIVER", "RUDE"):
        assert counts(device.move(title, StudyInstanceUID="2.25.1")[-1]) == (0xA702, None, 0, 3, 0)


def test_a_move_can_be_cancelled(device, receiver, study):
    move = model("StudyRoot", "Move")
    with device.associated((move,)) as association:
        # Past pynetdicom's queue, so that the cancel has arrived before the first instance is answered.
        line = association.dul.socket.socket
        destination = receiver(answer=lambda event: line.sendall(wire.cancel_request(1, 1)) or 0)
        keys = dataset(QueryRetrieveLevel="STUDY", StudyInstanceUID="2.25.1")
        *_, (final, _) = association.send_c_move(keys, "RECEIVER", move)
    assert counts(final) == (0xFE00, 2, 1, 0, 0) and len(destination.instances) == 1


def test_more_kinds_than_an_association_holds_take_several(device, receiver):
    classes = [context.abstract_syntax for context in AllStoragePresentationContexts[:130]]
    first = image()
    put(*(sibling(first, SOPClassUID=uid) for uid in classes))
    destination = receiver(classes=classes, syntaxes=UNCOMPRESSED)
    assert counts(device.move("RECEIVER", StudyInstanceUID=first.StudyInstanceUID)[-1]) == (0, None, 130, 0, 0)
    assert len(destination.associations) > 1


@pytest.mark.parametrize("stored", [RLELossless, JPEG2000Lossless, None])
@pytest.mark.parametrize("taken", [ImplicitVRLittleEndian, ExplicitVRBigEndian])
def test_a_receiver_that_refuses_the_stored_syntax_gets_the_same_pixels(device, receiver, stored, taken):
    pixels = np.arange(2 * 64 * 64, dtype="<u2").reshape(2, 64, 64)
    instance = image(64, 64, 2, BitsAllocated=16, BitsStored=16, HighBit=15, PixelData=pixels.tobytes())
    instance["PixelData"].VR = "OW"
    if stored:
        instance.compress(stored, generate_instance_uid=False)
    put(instance)
    destination = receiver(syntaxes=[taken])
    assert device.move("RECEIVER", StudyInstanceUID=instance.StudyInstanceUID)[-1].Status == 0
    assert np.array_equal(destination.instances[0].pixel_array, pixels)


def test_pixels_that_cannot_be_decoded_fail_alone(device):
    bad = image(syntax=JPEG2000, PixelData=encapsulate([b"scrambled!"]))
    put(bad, sibling(bad))
    got = device.get(StudyInstanceUID=bad.StudyInstanceUID, kinds=[(PHOTOGRAPH, UNCOMPRESSED)])
    assert counts(got.final) == (0xB000, None, 1, 1, 0)


def test_an_ir100_destination_gets_latin_1(device, receiver):
    instance = image(StudyDescription="Größe Ω")
    instance.private_block(0x0405, "Maker", create=True).add_new(1, "LO", "Gerät")
    put(instance)
    destination = receiver("CAM_IR100")
    device.move("CAM_IR100", StudyInstanceUID=instance.StudyInstanceUID)
    (back,) = destination.instances
    assert "Müller^Zoë".encode("latin-1") in back.encoded and back.PixelData == instance.PixelData
    assert (back.SpecificCharacterSet, back.StudyDescription, back[0x04051001].value) == (
        "ISO_IR 100",
        "Größe ?",
        "Gerät",
    )


def test_a_series_uid_does_not_reach_past_the_named_patients_study(device):
    first = put(image())
    twin = put(sibling(first, PatientID="P2", PatientName="Other^Otto"))
    own_study = row_of(twin).series.study.uid
    assert device.get("SERIES", StudyInstanceUID=own_study, SeriesInstanceUID=first.SeriesInstanceUID).instances == []


def test_a_listed_instance_that_is_not_stored_counts_as_failed(device):
    final = device.get("IMAGE", SOPInstanceUID=[put(image()).SOPInstanceUID, "2.25.404"]).final
    assert (final.Status, final.NumberOfCompletedSuboperations, final.NumberOfFailedSuboperations) == (0xB000, 1, 1)


def test_c_get_takes_the_stored_syntax_from_a_context_that_offers_several(device):
    syntax = "1.2.840.10008.1.2.4.90"
    scrambled = put(image(syntax=syntax, PixelData=encapsulate([b"no codestream!"])))
    kinds = [(scrambled.SOPClassUID, [syntax, "1.2.840.10008.1.2.1"])]
    (found,) = device.get(kinds=kinds, StudyInstanceUID=scrambled.StudyInstanceUID).instances
    assert found.PixelData == scrambled.PixelData


def test_a_former_patient_id_still_retrieves_by_uid(device, receiver, emr, administrator, study):
    receiver()
    assert emr.send("ADT^A47", "PID|1||P9||Müller^Zoë||19600214|F", "MRG|P1") == "AA"
    put(image(PatientName="Other^Otto", PatientBirthDate="19500101", StudyInstanceUID="2.25.4"))
    for level, keys in (("STUDY", {"StudyInstanceUID": "2.25.1"}), ("IMAGE", {"SOPInstanceUID": "2.25.11"})):
        assert device.move("RECEIVER", level, "PatientRoot", PatientID="P1", **keys)[-1].Status == 0
        assert {one.PatientID for one in device.get(level, PatientID="P1", **keys).instances} == {"P9"}
    assert device.get(PatientID="P9", StudyInstanceUID="2.25.4").final.Status == 0x0112
    assert [one.PatientName for one in device.get("PATIENT", "PatientRoot", PatientID="P1").instances] == ["Other^Otto"]
    zoe = {"SpecificCharacterSet": "ISO_IR 192", "PatientName": "Müller^Zoë", "PatientBirthDate": "19600214"}
    assert {one.PatientID for one in device.get("PATIENT", "PatientRoot", PatientID="P1", **zoe).instances} == {"P9"}
    stranger = {"PatientName": "Third^Tom", "PatientBirthDate": "19700707"}
    assert device.get("PATIENT", "PatientRoot", PatientID="P1", **stranger).final.Status == 0x0112
    launched = administrator.get("/launch?patient_id=P1&study_uid=2.25.1")
    assert launched.url.startswith(f"/patients/{patient_of(study[0]).pk}/")


def test_an_id_that_may_be_another_persons_retrieves_only_its_own_studies(device, study):
    twin = {"patient_id": "P9", "name": "Müller^Mia"}
    corrections.edit(patient_of(study[0]), twin, TESTER)
    put(image(PatientID="P9", PatientName="Müller^Mia", StudyInstanceUID="2.25.10"))
    statuses = [device.get(PatientID="P1", StudyInstanceUID=uid).final.Status for uid in ("2.25.1", "2.25.10")]
    assert statuses == [0, 0x0112]


def test_a_retired_id_retrieves_its_patient_only_with_name_and_birth_date(device, study):
    corrections.edit(patient_of(study[0]), {"patient_id": "P9"}, TESTER)
    assert device.get("PATIENT", "PatientRoot", PatientID="P1").final.Status == 0x0112
    traits = {"SpecificCharacterSet": "ISO_IR 192", "PatientName": "Müller^Zoë", "PatientBirthDate": "19600214"}
    assert len(device.get("PATIENT", "PatientRoot", PatientID="P1", **traits).instances) == 3
