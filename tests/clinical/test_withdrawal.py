"""A report leaves the record, at every door, when what it shows turns out to be of another patient or eye."""

import pytest
from django.core.management import call_command
from django.db import connection
from django.test.utils import CaptureQueriesContext

from forum.archive import recycle_bin
from forum.archive.errors import Duplicate, WrongState
from forum.archive.identity import corrections, eyes, merging, reassignment
from forum.archive.identity.reassignment import Destination
from forum.archive.models import Binned, Correction, Instance
from forum.clinical import entries, reports
from forum.clinical.models import Report
from tests.support.indexes import lose_database
from tests.support.objects import image, sibling
from tests.support.stored import TESTER, patient_of, put, register, row_of
from tests.support.written import file_report, pressure


def is_filed(report):
    return Instance.objects.filter(uid=report.SOPInstanceUID).exists()


def undo_last():
    reassignment.undo(Correction.objects.filter(undone_at=None).latest("pk"), TESTER)


def reassign(*documents):
    otto = register(patient_id="P2", name="Other^Otto")
    reassignment.reassign(patient_of(documents[0]), [row_of(one).pk for one in documents], Destination(otto), TESTER)


@pytest.mark.parametrize(
    "correct",
    [
        lambda source, report: reassign(source),
        lambda source, report: reassign(source, report),
        lambda source, report: eyes.change(patient_of(source), [row_of(source).pk], "L", TESTER),
    ],
    ids=["source moved", "both moved", "eye changed"],
)
def test_a_correction_withdraws_the_report_and_its_undoing_brings_it_back(administrator, device, correct):
    source = put(image(ImageLaterality="R"))
    zoe = patient_of(source)
    report = file_report([source])
    correct(source, report)

    assert administrator.get(f"/dicomweb/instances?SOPInstanceUID={report.SOPInstanceUID}").getvalue() == b"[]"
    assert device.store(report) == [0x0111]
    assert "A report was withdrawn" in administrator.get(f"/patients/{zoe.pk}/").text
    with pytest.raises(WrongState, match="withdrawn report cannot be restored"):
        recycle_bin.restore([zoe.binned.get().pk], TESTER)

    undo_last()
    assert patient_of(report) == zoe and not row_of(report).changed_hands
    assert row_of(report).series.study.uid == report.StudyInstanceUID
    assert "A report was withdrawn" not in administrator.get(f"/patients/{zoe.pk}/").text


def test_corrections_that_leave_it_true_leave_it_alone(archive):
    source, other = put(image(ImageLaterality="R")), put(image(ImageLaterality="R"))
    report = file_report([source])
    corrections.edit(patient_of(source), {"patient_id": "N1", "name": "Neu^Zoë"}, TESTER)
    reassignment.reassign(patient_of(source), [row_of(source).pk], Destination(patient_of(source)), TESTER)
    eyes.change(patient_of(other), [row_of(other).pk], "L", TESTER)
    merging.merge(patient_of(source), register(patient_id="P5"), TESTER)
    undo_last()
    recycle_bin.delete(patient_of(source), [row_of(source).pk], TESTER)
    recycle_bin.purge([Binned.objects.get().pk], TESTER)
    assert patient_of(report) == patient_of(other) and Report.objects.get().withdrawn_because == ""


def test_undoing_a_merge_withdraws_a_report_that_shows_the_other_person(archive):
    zoe, otto = put(image()), put(image(PatientID="P2", PatientName="Other^Otto"))
    hers = file_report([zoe])
    merging.merge(patient_of(zoe), patient_of(otto), TESTER)
    his, mixed, hers_under_his_name = file_report([otto]), file_report([zoe, otto]), file_report([zoe])
    undo_last()
    assert (patient_of(hers), patient_of(his)) == (patient_of(zoe), patient_of(otto))
    assert not is_filed(mixed) and not is_filed(hers_under_his_name)


def test_a_record_that_is_rewritten_into_another_person_loses_its_reports(archive):
    source = put(image())
    report = file_report([source])
    corrections.edit(patient_of(source), {"name": "Other^Otto", "birth_date": "19900101"}, TESTER)
    assert not is_filed(report)


def test_a_resend_with_the_other_eye_withdraws_the_report(archive):
    source = put(image(ImageLaterality="R"))
    report = file_report([source])
    put(sibling(source, SOPInstanceUID=source.SOPInstanceUID, ImageLaterality="L"), duplicates="replace")
    assert not is_filed(report)


def test_a_typed_value_counts_as_a_source(archive):
    source = put(image())
    zoe = patient_of(source)
    value = pressure(zoe)
    report = file_report([source], [value])
    entries.change(value, {"eye": "L"}, zoe, TESTER)
    assert not is_filed(report)
    entries.change(value, {"eye": "R"}, zoe, TESTER)
    assert is_filed(report)
    entries.remove(value, zoe, TESTER)
    assert not is_filed(report)


def test_purging_the_moved_source_does_not_bring_the_report_back(archive):
    source = put(image())
    zoe = patient_of(source)
    report = file_report([source])
    reassign(source)
    recycle_bin.delete(patient_of(source), [row_of(source).pk], TESTER)
    recycle_bin.purge([Binned.objects.get(uid=source.SOPInstanceUID).pk], TESTER)
    corrections.edit(zoe, {"comments": "Checked."}, TESTER)
    assert not is_filed(report)


def test_a_correction_while_the_report_is_being_made_stops_it(archive):
    source = put(image(ImageLaterality="R"))
    zoe, as_read = patient_of(source), row_of(source)
    report = image()
    with (
        pytest.raises(WrongState, match="was not filed"),
        reports.filing(zoe, report.SOPInstanceUID, [as_read], [], TESTER),
    ):
        eyes.change(zoe, [as_read.pk], "L", TESTER)
        put(report)
    assert not is_filed(report)
    with pytest.raises(WrongState, match="was not filed"), reports.filing(zoe, "1.2.3", [as_read], [], TESTER):
        pytest.fail("The PDF must not be stored.")


def test_a_true_report_keeps_its_patient_and_its_eye(archive):
    source = put(image(ImageLaterality="R"))
    report = file_report([source])
    with pytest.raises(WrongState, match="cannot move"):
        reassign(report)
    with pytest.raises(WrongState, match="report that was made here"):
        eyes.change(patient_of(source), [row_of(source).pk, row_of(report).pk], "L", TESTER)
    assert patient_of(report) == patient_of(source) and row_of(source).eye == "R"


@pytest.mark.parametrize("difference", [{"ImageLaterality": "L"}, {"PatientID": "P2", "ImageLaterality": "R"}])
def test_a_source_that_is_deleted_and_sent_again_as_another_withdraws_the_report(archive, difference):
    source = put(image(ImageLaterality="R"))
    report = file_report([source])
    recycle_bin.delete(patient_of(source), [row_of(source).pk], TESTER)
    put(image(SOPInstanceUID=source.SOPInstanceUID, **difference))
    assert not is_filed(report)


@pytest.mark.parametrize("is_purged", [False, True])
def test_a_deleted_report_that_becomes_false_is_refused_even_after_a_rebuild(archive, is_purged):
    source = put(image())
    report = file_report([source])
    recycle_bin.delete(patient_of(source), [row_of(report).pk], TESTER)
    if is_purged:
        recycle_bin.purge([Binned.objects.get().pk], TESTER)
    reassign(source)
    with pytest.raises(Duplicate):
        put(report)
    lose_database()
    call_command("rebuild")
    with pytest.raises(Duplicate):
        put(report)


def test_the_report_comes_back_in_whichever_order_the_corrections_are_undone(archive):
    source = put(image(ImageLaterality="R"))
    report = file_report([source])
    merging.merge(patient_of(source), register(patient_id="P2", name="Other^Otto"), TESTER)
    eyes.change(patient_of(source), [row_of(source).pk], "L", TESTER)
    for correction in Correction.objects.order_by("pk"):
        reassignment.undo(correction, TESTER)
    assert patient_of(report).patient_id == "P1"


def test_a_reassignment_can_be_undone_after_its_withdrawn_report_was_purged(archive):
    source = put(image())
    reassign(source, file_report([source]))
    recycle_bin.purge([Binned.objects.get().pk], TESTER)
    undo_last()
    assert patient_of(source).patient_id == "P1"


def test_the_work_of_withdrawing_grows_with_the_reports_and_no_faster(archive):
    counts = []
    for reports_filed in (3, 12):
        source = put(image(ImageLaterality="R", PatientID=f"P{reports_filed}"))
        for _ in range(reports_filed):
            file_report([source])
        with CaptureQueriesContext(connection) as queries:
            eyes.change(patient_of(source), [row_of(source).pk], "L", TESTER)
        counts.append(len(queries))
    assert Binned.objects.count() == 15 and counts[1] < 4 * counts[0]
