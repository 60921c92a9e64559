import pytest

from forum.archive import identity
from forum.archive.errors import AmbiguousPatient, Duplicate
from forum.archive.models import Patient, Series, Study
from tests.support.objects import image, new_uid, sibling
from tests.support.stored import file_of, patient_of, put, row_of

pytestmark = pytest.mark.usefixtures("archive")


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"IssuerOfPatientID": "ABCD"}),
        ({}, {"PatientSex": ""}),
        ({}, {"PatientName": "MÜLLER^ZOË^^^"}),
        ({}, {"PatientName": "Müller^Zoë^Anna^Dr"}),
        ({}, {"SpecificCharacterSet": "ISO_IR 100"}),
        ({"PatientName": "aaa^bbb^dr=ggg^hhh"}, {"PatientName": "xxx^yyy=aaa^bbb=ggg^hhh^pref"}),
    ],
)
def test_corresponding_patients_are_one(first, second):
    put(image(**first), image(**second))
    assert not Patient.objects.get().conflicted


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"PatientName": "Müller^Max"}),
        ({}, {"PatientName": "Muller^Zoe"}),
        ({}, {"PatientName": ""}),
        ({}, {"PatientBirthDate": "19600215"}),
        ({}, {"PatientBirthDate": ""}),
        ({}, {"PatientSex": "M"}),
        ({"PatientName": "A^B^C"}, {"PatientName": "A^B^D"}),
        ({"PatientBirthDate": "14/02/60"}, {"PatientBirthDate": "15/02/60"}),
    ],
)
def test_someone_else_with_the_same_id_is_conflicted(first, second):
    one, other, again = image(**first), image(**second), image(**second)
    put(one, other, again)
    assert (patient_of(one).conflicted, patient_of(other).conflicted) == (False, True)
    assert patient_of(one).name == one.PatientName and patient_of(again) == patient_of(other)
    with pytest.raises(AmbiguousPatient):
        identity.look_up("P1")


def test_issuers_keep_equal_ids_apart():
    north, south, neither = image(IssuerOfPatientID="N"), image(IssuerOfPatientID="S"), image()
    put(north, south, neither)
    assert [patient_of(one).conflicted for one in (north, south, neither)] == [False, False, True]
    assert identity.look_up("P1", "S") == patient_of(south)


def test_the_archives_values_win_and_its_gaps_are_filled(device):
    first = image(EthnicGroup="kept")
    second = sibling(first, EthnicGroup="ignored", IssuerOfPatientID="ABCD")
    put(first, second)
    assert Study.objects.count() == 1
    assert {(back.EthnicGroup, back.IssuerOfPatientID) for back in map(device.fetch, (first, second))} == {
        ("kept", "ABCD")
    }


def test_without_an_id_only_a_study_makes_one_person():
    first = image(PatientID="")
    same_study, other_study = sibling(first), image(PatientID="")
    put(first, same_study, other_study)
    assert patient_of(first) == patient_of(same_study) != patient_of(other_study)
    assert patient_of(first).conflicted


def test_a_study_uid_of_someone_else_is_replaced_for_the_whole_study(device):
    ours = put(image())
    theirs = [sibling(ours, PatientID="P2", PatientName="Other^Otto") for _ in range(3)]
    for instance in theirs:
        assert device.store(instance) == [0]
    (study_uid,) = {device.fetch(instance).StudyInstanceUID for instance in theirs}
    assert study_uid != ours.StudyInstanceUID and study_uid.startswith("2.25.")
    assert Series.objects.count() == 2
    assert [back.PatientID for back in device.get(StudyInstanceUID=ours.StudyInstanceUID).instances] == ["P1"]


def test_generated_uids_keep_together_what_was_sent_together():
    def bare(**values):
        return image(StudyInstanceUID=None, SeriesInstanceUID=None, **values)

    first, second, stranger, later = bare(), bare(), bare(PatientID="P2"), bare()
    put(first, second, stranger)
    put(later)
    assert row_of(first).series == row_of(second).series
    assert len({row_of(one).series.study for one in (first, stranger, later)}) == 3


def test_a_run_of_one_series_notices_that_its_study_changed_hands(device):
    first = image()
    with device.associated((first.SOPClassUID,)) as association:
        for instance in (first, sibling(first), sibling(first)):
            association.send_c_store(instance)
        Patient.objects.update(patient_id="P9", name="Other^Otto")
        late = sibling(first, SOPInstanceUID=new_uid())
        assert association.send_c_store(late).Status == 0
    assert patient_of(late).patient_id == "P1"


def test_a_strangers_object_with_the_same_pixels_restores_nothing(archive):
    first = put(image(PixelData=bytes(64)))
    file_of(first).unlink()
    with pytest.raises(Duplicate):
        put(image(PixelData=bytes(64), SOPInstanceUID=first.SOPInstanceUID, PatientID="P2", PatientName="Other^Otto"))


def test_a_placeholder_name_does_not_join_two_visits(archive):
    nameless = {"PatientID": "", "PatientName": "Unknown", "PatientBirthDate": "", "StudyInstanceUID": None}
    early, late = (image(StudyTime=time, **nameless) for time in ("0900", "1500"))
    put(early, late)
    assert patient_of(early) != patient_of(late)
