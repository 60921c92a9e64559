from forum.jobs.models import Job
from forum.nodes.models import NetworkSettings
from tests.support.objects import PHOTOGRAPH, TOMOGRAPHY, image
from tests.support.peers import COMMITMENT
from tests.support.stored import damage, file_of, put, run_jobs


def test_the_report_comes_on_a_new_association_with_the_scp_role(device, receiver):
    listener, instance = receiver("DEVICE"), put(image())
    assert device.ask_commitment([(PHOTOGRAPH, instance.SOPInstanceUID)], "2.25.42") == 0
    run_jobs()
    (report,) = listener.reports
    assert (report.event_type, report.TransactionUID, report.roles[COMMITMENT].scp_role) == (1, "2.25.42", True)
    assert report.ReferencedSOPSequence[0].ReferencedSOPInstanceUID == instance.SOPInstanceUID
    assert Job.objects.get().state == "done"


def test_only_files_that_read_back_whole_are_committed(device, receiver):
    listener = receiver("DEVICE")
    good, damaged, lost = (put(image()) for _ in range(3))
    damage(damaged)
    file_of(lost).unlink()
    references = [(PHOTOGRAPH, one.SOPInstanceUID) for one in (good, damaged, lost)]
    device.ask_commitment(
        [*references, (PHOTOGRAPH, "2.25.1"), (TOMOGRAPHY, good.SOPInstanceUID), (COMMITMENT, "2.25.2")]
    )
    run_jobs()
    (report,) = listener.reports
    assert (report.event_type, len(report.ReferencedSOPSequence)) == (2, 1)
    assert [item.FailureReason for item in report.FailedSOPSequence] == [0x0110, 0x0112, 0x0112, 0x0119, 0x0122]


def test_a_report_waits_for_an_instrument_that_is_off(device, receiver):
    receiver("DEVICE").stop()
    device.ask_commitment([(PHOTOGRAPH, "2.25.1")])
    run_jobs()
    job = Job.objects.get()
    assert job.state == "waiting" and "Nothing listens" in job.last_error
    listener = receiver("DEVICE")
    run_jobs(waiting_too=True)
    assert len(listener.reports) == 1


def test_a_request_that_cannot_be_kept_is_refused(device, receiver):
    assert device.ask_commitment([(PHOTOGRAPH, "2.25.1")]) == 0x0110
    receiver("DEVICE")
    NetworkSettings(max_references=1).save()
    assert device.ask_commitment([(PHOTOGRAPH, "2.25.1")] * 2) == 0x0110
    assert device.ask_commitment([]) == 0x0115
    assert not Job.objects.exists()
