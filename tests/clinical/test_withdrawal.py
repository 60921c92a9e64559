"""A report leaves the record, at every door, when what it shows turns out to be of another patient or eye."""

import pytest

from forum.archive import recycle_bin
from forum.archive.errors import WrongState
from forum.archive.identity import corrections, eyes, merging, reassignment
from forum.archive.identity.reassignment import Destination
from forum.archive.models import Binned, Correction, Instance
from forum.clinical import entries, reports
from forum.clinical.models import Report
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
        lambda source, report: reassign(report),
        lambda source, report: eyes.change(patient_of(source), [row_of(source).pk], "L", TESTER),
    ],
    ids=["source moved", "both moved", "report moved", "eye changed"],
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
