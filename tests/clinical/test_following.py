"""Entries follow their patient or their document through every correction, and survive the loss of the database."""

from datetime import date

import pytest
from django.core.management import call_command

from forum.access.models import AuditEvent
from forum.archive import recycle_bin
from forum.archive.errors import WrongState
from forum.archive.identity import corrections, eyes, merging, reassignment
from forum.archive.identity.reassignment import Destination
from forum.archive.models import Binned, Correction, Patient
from forum.archive.storage import installation
from forum.clinical import entries, reviews
from forum.clinical.models import DocumentNote, Mark, Treatment, VisitNote
from forum.maintenance import journal_entries
from forum.measurements.models import Measurement
from tests.support.emr import message
from tests.support.indexes import dump, lose_database, places, put_back
from tests.support.objects import image, sibling
from tests.support.stored import TESTER, patient_of, put, register, row_of
from tests.support.written import (
    all_written,
    file_report,
    injection,
    kinds_in,
    pressure,
    review,
    visit_note,
    write_everything,
)
from worklist.hl7 import inbox

OTTO = {"PatientID": "P2", "PatientName": "Other^Otto"}
OF_PATIENT = {"VisitNote", "TypedValue", "Treatment", "Review"}
OF_DOCUMENT = {"DocumentNote", "Mark"}


def undo_last():
    reassignment.undo(Correction.objects.filter(undone_at=None).latest("pk"), TESTER)


def test_everything_follows_a_merge_and_its_undoing(archive):
    zoe, otto = put(image()), put(image(**OTTO))
    write_everything(zoe)
    before = all_written()
    merging.merge(patient_of(zoe), patient_of(otto), TESTER)
    assert kinds_in(patient_of(otto)) == OF_PATIENT | OF_DOCUMENT
    assert [one.value for one in Measurement.of(patient_of(otto))] == [18]
    undo_last()
    assert all_written() == before
    assert kinds_in(patient_of(otto)) == set()


def test_what_is_written_during_a_wrong_merge_goes_with_its_visit_or_is_put_in_doubt(administrator):
    zoe, otto = put(image()), put(image(**OTTO, StudyDate="20260107"))
    both = merging.merge(patient_of(zoe), patient_of(otto), TESTER)
    visit_note(both, "Hers.")
    visit_note(both, "His.", date(2026, 1, 7))
    review(both)
    value = pressure(both)
    visit_note(both, "On the day of a report.", date(2026, 1, 6))
    file_report([otto])
    undo_last()

    notes = VisitNote.objects.values_list("text", "patient__patient_id", "is_in_doubt")
    assert set(notes) == {("Hers.", "P1", False), ("His.", "P2", False), ("On the day of a report.", "P2", True)}
    assert reviews.status_of(patient_of(zoe), "20260105").waiting == []
    record = f"/patients/{both.pk}/"
    assert "2 entries were written while this record was merged" in administrator.get(record).text
    assert "Check it in the other record" in administrator.get(f"/patients/{patient_of(zoe).pk}/").text
    url = f"/api/v1/measurements/{value.pk}/"
    assert administrator.patch(url, {}, content_type="application/json").json()["unreliable"] is True
    entries.change(value, {}, both, TESTER, version=0)
    assert "1 entry was written" in administrator.get(record).text


def test_undoing_an_older_merge_leaves_alone_what_a_later_one_brought_in(archive):
    first, stays = put(image()), put(image(**OTTO, StudyDate="20260107"))
    merging.merge(patient_of(first), patient_of(stays), TESTER)
    third = register(patient_id="P3", name="Third^Thea")
    visit_note(third)
    merging.merge(third, patient_of(stays), TESTER)
    for correction in Correction.objects.order_by("pk"):
        reassignment.undo(correction, TESTER)
    assert VisitNote.objects.values_list("patient__patient_id", "is_in_doubt").get() == ("P3", False)


def test_only_a_documents_own_notes_and_marks_follow_its_reassignment(archive):
    document = put(image())
    zoe, otto = patient_of(document), register(patient_id="P2", name="Other^Otto")
    write_everything(document)
    reassignment.reassign(zoe, [row_of(document).pk], Destination(otto), TESTER)
    assert (kinds_in(zoe), kinds_in(otto)) == (OF_PATIENT, OF_DOCUMENT)
    assert len(reviews.status_of(otto, "20260105").waiting) == 1
    # A page that is still open must not write on what is someone else's now.
    with pytest.raises(WrongState):
        entries.add(DocumentNote(instance=row_of(document), text="Late."), zoe, TESTER)
    with pytest.raises(WrongState):
        entries.remove(Mark.objects.get(), zoe, TESTER)
    undo_last()
    assert (kinds_in(zoe), kinds_in(otto)) == (OF_PATIENT | OF_DOCUMENT, set())
    assert reviews.status_of(zoe, "20260105").waiting == []


def test_a_documents_entries_wait_in_the_bin_and_are_purged_with_it(archive):
    document = put(image())
    zoe = patient_of(document)
    write_everything(document)
    recycle_bin.delete(zoe, [row_of(document).pk], TESTER)
    assert kinds_in(zoe) == OF_PATIENT
    recycle_bin.restore([Binned.objects.get().pk], TESTER)
    assert kinds_in(zoe) == OF_PATIENT | OF_DOCUMENT
    recycle_bin.delete(zoe, [row_of(document).pk], TESTER)
    recycle_bin.purge([Binned.objects.get().pk], TESTER)
    assert not DocumentNote.objects.exists() and not Mark.objects.exists()


def test_other_pixels_or_another_eye_need_a_new_review_and_other_pixels_lose_their_marks(archive):
    document = put(image(ImageLaterality="R"))
    zoe = patient_of(document)
    write_everything(document)
    eyes.change(zoe, [row_of(document).pk], "L", TESTER)
    assert reviews.status_of(zoe, "20260105").waiting and Mark.of(zoe).exists()
    undo_last()
    assert not reviews.status_of(zoe, "20260105").waiting
    put(sibling(document, SOPInstanceUID=document.SOPInstanceUID, ImageLaterality="R"), duplicates="replace")
    assert reviews.status_of(zoe, "20260105").waiting and not Mark.of(zoe).exists()


def test_a_record_with_only_a_treatment_is_not_rewritten_into_another_person(archive):
    injection(register())
    answer = inbox.receive(message("ADT^A08", "PID|1||P1||Other^Otto||19900101|M").encode(), "test").decode()
    assert "|205^" in answer
    assert Patient.objects.get().name == "Müller^Zoë"


def test_each_change_is_audited_and_keeps_the_version_before_it(archive):
    zoe = register()
    treatment = injection(zoe)
    entries.change(treatment, {"eye": "L"}, zoe, TESTER, version=0)
    with pytest.raises(WrongState, match="has just changed this"):
        entries.change(treatment, {"name": "Other"}, zoe, TESTER, version=0)
    entries.remove(treatment, zoe, TESTER)
    assert [version.entry.eye for version in Treatment.objects.get().earlier_versions()] == ["L", "R"]
    details = AuditEvent.objects.filter(patient_key=zoe.pk, detail__contains=str(treatment.pk)).order_by("pk")
    assert [event.detail.partition(":")[0] for event in details] == ["Added", "Changed", "Removed"]


def busy_clinic():
    """Write on every kind of record, and correct some of them."""
    documents = [put(image()), put(image(**OTTO)), put(image(PatientID="P3")), put(image(PatientID=""))]
    # The second has the first one's ID, and so is conflicted.
    documents.append(put(image(PatientName="Stranger^Sam")))
    for document in documents:
        write_everything(document)
    zoe, otto, duplicate, _, _ = documents
    injection(register(patient_id="P9", name="Only^Injected"))
    file_report([zoe])
    file_report([otto])
    merging.merge(patient_of(duplicate), patient_of(zoe), TESTER)
    reassignment.reassign(patient_of(otto), [row_of(otto).pk], Destination(patient_of(zoe)), TESTER)
    recycle_bin.delete(patient_of(duplicate), [row_of(duplicate).pk], TESTER)
    corrections.edit(patient_of(zoe), {"name": "Neu^Zoë"}, TESTER)
    pressure(patient_of(zoe), 21, at="20260110")
    return duplicate


@pytest.mark.parametrize("recovery", ["rebuild", "renewed journal", "catchup", "restore"])
def test_everything_survives_the_loss_of_the_database(archive, tmp_path, recovery):
    installation.join(False)
    write_everything(put(image(PatientID="P0")))
    if recovery == "restore":
        call_command("backup", tmp_path / "backup")
    older = dump(tmp_path / "older.sqlite3") if recovery == "catchup" else None
    entries.remove(Treatment.objects.get(), Patient.objects.get(), TESTER)
    binned = busy_clinic()
    before = all_written(), places()

    if recovery == "renewed journal":
        journal_entries.renew()
    if older:
        put_back(older)
        call_command("catchup")
    else:
        lose_database()
        call_command(*(["restore", tmp_path / "backup", "--keep-files"] if recovery == "restore" else ["rebuild"]))
    call_command("measurements")

    assert (all_written(), places()) == before
    assert [one.is_withdrawn for one in Binned.objects.exclude(uid=binned.SOPInstanceUID)] == [True]
    recycle_bin.restore([Binned.objects.get(uid=binned.SOPInstanceUID).pk], TESTER)
    assert row_of(binned).marks.count() == row_of(binned).documentnotes.count() == 1
