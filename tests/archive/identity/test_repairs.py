import pytest

from forum.archive import recycle_bin
from forum.archive.errors import WrongState
from forum.archive.identity import merging, reassignment
from forum.archive.identity.reassignment import Destination
from forum.archive.models import Binned, Correction, Patient, Study
from tests.support.objects import image, sibling
from tests.support.stored import TESTER, all_files, file_of, patient_of, put, register, row_of
from tests.support.stow import url_of
from worklist import orders
from worklist.models import Order

OTTO = {"patient_id": "P2", "name": "Other^Otto", "birth_date": "19500101", "sex": "M"}


def test_a_reassigned_instance_takes_nothing_of_the_wrong_patient_along(device, api):
    wrong = put(image(PatientAddress="Zoë's street", AccessionNumber="ZOE", SeriesDescription="Macula"))
    original, otto = device.fetch(wrong).encoded, register(**OTTO)
    to = Destination(otto, details={"accession_number": "OTTO"})
    correction = reassignment.reassign(patient_of(wrong), [row_of(wrong).pk], to, TESTER)
    moved = device.fetch(wrong)
    assert (moved.PatientName, moved.AccessionNumber, moved.StudyDate) == ("Other^Otto", "OTTO", "20260105")
    assert moved.StudyInstanceUID != wrong.StudyInstanceUID and moved.SeriesInstanceUID != wrong.SeriesInstanceUID
    assert moved.PixelData == wrong.PixelData and "PatientAddress" not in moved
    assert device.find("IMAGE", PatientAddress="")[0].PatientAddress == ""
    assert b"ZOE" not in (described := api.get(url_of(moved, "/metadata")).getvalue()) and b"street" not in described

    reassignment.undo(correction, TESTER)
    assert device.fetch(wrong).encoded == original and not otto.studies.exists()
    with pytest.raises(WrongState):
        reassignment.undo(correction, TESTER)


def test_orders_open_and_close_as_their_images_move(archive):
    mistaken, meant = (orders.place(register(**values), {}, TESTER) for values in ({}, OTTO))
    wrong = put(image(StudyInstanceUID=mistaken.study.uid))
    reassignment.reassign(
        mistaken.patient, [row_of(wrong).pk], Destination(meant.patient, study_uid=meant.study.uid), TESTER
    )
    assert list(Order.objects.order_by("pk").values_list("state", flat=True)) == ["scheduled", "completed"]


def test_a_stale_page_cannot_move_or_delete_someone_elses_document(archive):
    key, otto = row_of(put(image())).pk, register(**OTTO)
    with pytest.raises(WrongState):
        reassignment.reassign(otto, [key], Destination(otto), TESTER)
    with pytest.raises(WrongState):
        recycle_bin.delete(otto, [key], TESTER)


def test_undoing_a_merge_also_returns_what_came_under_the_retired_id(archive):
    zoe = put(image(EthnicGroup="X"))
    otto = register(**OTTO)
    merging.merge(patient_of(zoe), otto, TESTER)
    late, his = (
        put(image()),
        put(image(PatientID="P2", PatientName="Other^Otto", PatientBirthDate="19500101", PatientSex="M")),
    )
    assert patient_of(late) == otto
    reassignment.undo(Correction.objects.get(), TESTER)
    assert [patient_of(one).patient_id for one in (zoe, late, his)] == ["P1", "P1", "P2"]
    assert Patient.objects.get(pk=otto.pk).ethnic_group == "" and not otto.former_identities.exists()


def test_the_bin_hides_restores_and_purges(device):
    first = image()
    put(first, second := sibling(first))
    original, patient, path = device.fetch(first).encoded, patient_of(first), file_of(second)
    recycle_bin.delete(patient, [row_of(first).pk, row_of(second).pk], TESTER)
    assert device.find("IMAGE") == [] and not Study.objects.exists() and path.exists()
    kept, purged = Binned.objects.order_by("pk")
    recycle_bin.restore([kept.pk], TESTER)
    recycle_bin.purge([purged.pk], TESTER)
    assert device.fetch(first).encoded == original and path not in all_files()


def merged_pair():
    zoe, otto = put(image()), put(image(PatientID="P2", PatientName="Other^Otto"))
    return zoe, otto, merging.merge(patient_of(otto), patient_of(zoe), TESTER), Correction.objects.get()


def test_a_merge_is_undone_only_after_the_later_repairs(archive):
    zoe, otto, both, merge = merged_pair()
    moved = reassignment.reassign(both, [row_of(otto).pk], Destination(both), TESTER)
    with pytest.raises(WrongState, match="reassigned since"):
        reassignment.undo(merge, TESTER)
    reassignment.undo(moved, TESTER)
    recycle_bin.delete(both, [row_of(otto).pk], TESTER)
    with pytest.raises(WrongState, match="deleted since"):
        reassignment.undo(merge, TESTER)
    recycle_bin.restore([Binned.objects.get().pk], TESTER)
    reassignment.undo(merge, TESTER)
    assert [patient_of(one).patient_id for one in (zoe, otto)] == ["P1", "P2"]


def test_undoing_a_merge_takes_images_out_of_the_others_study(archive):
    zoe, otto, _, merge = merged_pair()
    his = put(sibling(otto, StudyInstanceUID=zoe.StudyInstanceUID, SeriesInstanceUID="2.25.1"))
    hers = put(sibling(zoe, StudyInstanceUID=otto.StudyInstanceUID, SeriesInstanceUID="2.25.2"))
    reassignment.undo(merge, TESTER)
    assert [patient_of(one).patient_id for one in (zoe, hers, otto, his)] == ["P1", "P1", "P2", "P2"]


def test_a_resend_does_not_reverse_a_reassignment_that_is_in_the_bin(device):
    wrong, otto = put(image()), register(**OTTO)
    reassignment.reassign(patient_of(wrong), [key := row_of(wrong).pk], Destination(otto), TESTER)
    recycle_bin.delete(otto, [key], TESTER)
    assert device.store(wrong) == [0x0111]
