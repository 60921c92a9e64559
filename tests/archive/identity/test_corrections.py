import pytest

from forum.archive import identity
from forum.archive.errors import BadField
from forum.archive.identity import corrections, merging
from forum.archive.models import Patient, Study
from forum.archive.querying import search
from tests.support.objects import image, sibling
from tests.support.stored import TESTER, file_of, patient_of, put, register
from worklist import orders

pytestmark = pytest.mark.usefixtures("archive")


def test_an_edit_shows_in_every_later_query_and_retrieval(device):
    instance = put(image(SpecificCharacterSet="ISO_IR 100", StudyDescription="Größe"))
    stored = file_of(instance).read_bytes()
    corrections.edit(patient_of(instance), {"name": "Ζωή^Zoë", "patient_id": "P9"}, TESTER)
    assert device.find("STUDY", PatientID="P1") == []
    assert device.find("STUDY", PatientID="P9", PatientName="")[0].PatientName == "Ζωή^Zoë"
    back = device.fetch(instance)
    assert (back.SpecificCharacterSet, back.PatientName, back.StudyDescription) == ("ISO_IR 192", "Ζωή^Zoë", "Größe")
    assert back.PixelData == instance.PixelData and b"P1" not in back.encoded.replace(back.PixelData, b"")
    assert file_of(instance).read_bytes() == stored


def test_the_rest_of_a_study_follows_an_edit():
    first = put(image())
    corrections.edit(patient_of(first), {"name": "Married^Zoë"}, TESTER)
    put(sibling(first))
    assert (Patient.objects.get().name, Study.objects.count()) == ("Married^Zoë", 1)


def test_a_merge_takes_studies_and_orders_along(device):
    kept, gone = put(image(PatientID="P2", PatientSex="")), put(image(PatientName="Mueller^Zoe"))
    orders.place(patient_of(gone), {}, TESTER)
    merging.merge(patient_of(gone), patient_of(kept), TESTER)
    back = device.fetch(gone)
    assert (back.PatientID, back.PatientName, Patient.objects.get().sex) == ("P2", "Müller^Zoë", "F")
    assert device.worklist(PatientID="")[0].PatientID == "P2"


def test_a_retired_id_leads_on_only_with_its_name_and_birth_date():
    survivor = merging.merge(register(), register(patient_id="P2", name="Married^Zoë"), TESTER)
    same, other = put(image()), put(image(PatientBirthDate="19990101"))
    assert patient_of(same) == survivor != patient_of(other)
    assert identity.look_up("P1") == patient_of(other) and not patient_of(other).conflicted


def test_a_conflict_ends_when_either_patient_gets_another_id():
    first, second = put(image()), put(image(PatientName="Other^Otto"))
    corrections.edit(patient_of(first), {"patient_id": "P2"}, TESTER)
    assert not patient_of(second).conflicted


@pytest.mark.parametrize(
    "changes",
    [
        {"patient_id": "P2"},
        {"patient_id": ""},
        {"name": "A\\B"},
        {"name": "x" * 65},
        {"birth_date": "29990101"},
        {"sex": "?"},
    ],
)
def test_an_edit_is_checked(changes):
    register(patient_id="P2")
    with pytest.raises(BadField) as refusal:
        corrections.edit(register(), changes, TESTER)
    assert [refusal.value.field] == list(changes)


@pytest.mark.parametrize(
    "typed",
    [
        "muller",
        "MUELLER, zoe",
        "zo mü",
        "o'neil",
        "oneil",
        "山田",
        "p1",
        "A7",
        "14.2.1960",
        "2/14/60",
        "14 feb 1960",
        "mül 14 Feb 1960",
        "1960-02-14",
    ],
)
def test_search_takes_what_people_type(typed):
    put(image(PatientName="Müller-O'Neil^Zoë=山田^花子", AccessionNumber="A7"))
    register(patient_id="X2", name="Other^Otto", birth_date="19700101")
    assert [patient.patient_id for patient in search.patients(typed)] == ["P1"]
