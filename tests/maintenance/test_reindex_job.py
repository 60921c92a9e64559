"""An archive holds what an earlier version misread, and this one mends it."""

from contextlib import contextmanager

import pytest
from pydicom.encaps import encapsulate
from pydicom.uid import ExplicitVRLittleEndian, JPEGBaseline8Bit
from pynetdicom.dsutils import encode

from forum.archive import indexing, recycle_bin, signals, thumbnails
from forum.archive.identity import corrections
from forum.archive.models import Binned, Correction, Instance, Patient, Thumbnail
from forum.imaging import charsets, format1_text, part10
from forum.maintenance import reindex_job
from tests.support.objects import PHOTOGRAPH, RAW_DATA, data_set_bytes, dataset, file_bytes, grey_jpeg, image
from tests.support.stored import TESTER, file_of, patient_of, put, row_of, run_jobs

pytestmark = pytest.mark.usefixtures("archive")

NAME, WRITTEN = "Zhang=张^小东", b"Zhang=\x1b$)A\xd5\xc5^\x1b$)A\xd0\xa1\xb6\xab"


def chinese(**values):
    return image(**{"SpecificCharacterSet": "\\ISO 2022 IR 58", "PatientName": WRITTEN} | values)


@contextmanager
def as_format_1():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(charsets.Charset, "decode", lambda self, value, vr: format1_text.decode(value, vr, self.terms))
        patch.setattr(indexing, "_remembered", indexing._understood)
        yield


def reread():
    reindex_job.REREAD.wake()
    run_jobs()
    assert reindex_job.REREAD.job().payload == {"below": 0}


@pytest.mark.parametrize("misread_came_first", [True, False])
def test_a_patient_who_was_split_in_two_is_one_again(device, misread_came_first):
    odd = chinese(StudyDescription=WRITTEN[6:12], ReferringPhysicianName=WRITTEN)
    with as_format_1():
        put(*[odd, image(PatientName=NAME)][:: 1 if misread_came_first else -1])
    assert Patient.objects.count() == 2
    reread()
    patient = Patient.objects.get()
    assert (patient.name, patient.conflicted, Correction.objects.get().kind) == (NAME, False, "merge")
    assert len(device.find("STUDY", "PatientRoot", PatientName="张*")) == 2
    (study,) = device.find("STUDY", StudyDescription="张", ReferringPhysicianName="张^小东", StudyInstanceUID="")
    assert study.StudyInstanceUID == odd.StudyInstanceUID
    assert device.fetch(odd).encoded == data_set_bytes(file_bytes(odd))
    assert patient_of(put(chinese())) == patient


@pytest.mark.parametrize("other", [{"PatientBirthDate": "19900101"}, {"PatientName": "Zhang=张^小西"}, {}])
def test_someone_else_with_that_id_stays_apart(other):
    with as_format_1():
        stranger = put(image(**{"PatientName": NAME} | other))
        odd = put(chinese())
    if not other:
        corrections.keep_apart(patient_of(odd), TESTER)
    reread()
    assert patient_of(odd).name == NAME and patient_of(odd) != patient_of(stranger)


def test_a_name_that_a_person_has_typed_stays_and_its_instrument_still_finds_the_record():
    with as_format_1():
        odd = put(chinese())
    corrections.edit(patient_of(odd), {"name": "Zhang^Xiaodong"}, TESTER, is_same_person=True)
    reread()
    assert patient_of(put(chinese())).name == "Zhang^Xiaodong" and Patient.objects.count() == 1


def test_a_misread_id_is_mended_also_if_the_right_one_is_in_use():
    with as_format_1():
        put(image(PatientName=NAME, PatientID="张1"), chinese(PatientID=WRITTEN[6:12] + b"1"))
    reread()
    assert list(Patient.objects.values_list("patient_id", "conflicted")) == [("张1", False)]


def test_a_lost_file_with_such_text_can_still_be_sent_again(device):
    report = chinese(SOPClassUID=RAW_DATA, PixelData=None, ImageComments=WRITTEN)
    with as_format_1():
        put(report)
    reread()
    file_of(report).unlink()
    assert device.store(report) == [0]


def stored_with_a_stale_syntax():
    instance = image(syntax=JPEGBaseline8Bit, PixelData=encapsulate([grey_jpeg(200)]))
    start = part10.header(PHOTOGRAPH, instance.SOPInstanceUID, JPEGBaseline8Bit)
    stale = encode(dataset(TransferSyntaxUID=ExplicitVRLittleEndian), False, True)
    put(start + stale + data_set_bytes(file_bytes(instance)))
    Instance.objects.filter(uid=instance.SOPInstanceUID).update(syntax=ExplicitVRLittleEndian)
    return instance


@pytest.mark.parametrize("was_in_the_bin", [False, True])
def test_an_object_with_a_stale_syntax_becomes_readable(device, was_in_the_bin):
    instance = stored_with_a_stale_syntax()
    Thumbnail.objects.create(instance=row_of(instance), data=b"")
    if was_in_the_bin:
        recycle_bin.delete(patient_of(instance), [row_of(instance).pk], TESTER)
    reread()
    recycle_bin.restore(list(Binned.objects.values_list("pk", flat=True)), TESTER)
    assert thumbnails.of(row_of(instance))
    assert set(device.fetch(instance).PixelData) == {200}


def test_compressed_pixels_that_were_indexed_as_uncompressed_become_readable(device):
    instance = image(syntax=JPEGBaseline8Bit, PixelData=encapsulate([grey_jpeg(200)]))
    put(
        part10.header(PHOTOGRAPH, instance.SOPInstanceUID, ExplicitVRLittleEndian)
        + data_set_bytes(file_bytes(instance))
    )
    Instance.objects.update(syntax=ExplicitVRLittleEndian)
    reread()
    assert set(device.fetch(instance).PixelData) == {200}


def test_it_begins_with_the_upgrade_and_goes_on_in_turns(monkeypatch):
    with as_format_1():
        instances = [put(chinese(PatientID=f"P{number}")) for number in range(3)]
    file_of(instances[1]).unlink()
    monkeypatch.setattr(reindex_job, "SECONDS_IN_A_TURN", 0)
    signals.upgraded.send(None)
    assert [patient_of(one).name == NAME for one in instances] == [False, False, True]
    reindex_job.REREAD.wake()
    for _ in range(4):
        run_jobs(waiting_too=True)
    assert set(Patient.objects.values_list("name", flat=True)) == {NAME}
    assert reindex_job.REREAD.job().next_attempt_at is None
