import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import timedelta

import pytest
from django.db import connection
from django.utils import timezone

from forum.archive import recycle_bin
from forum.archive.errors import Unavailable
from forum.archive.identity import reassignment
from forum.archive.models import Binned, Instance
from forum.archive.storage import files, nearline
from forum.nodes.models import Node
from tests.support.objects import PHOTOGRAPH, image, sibling
from tests.support.peers import COMMITMENT, COMMITMENT_INSTANCE
from tests.support.processes import wait_until
from tests.support.stored import TESTER, all_files, is_local, location, patient_of, put, register, row_of, run_jobs
from vna import commitment, copies
from vna.models import NODE_FIELDS, Copy, VnaSettings


def states():
    return list(Copy.objects.order_by("pk").values_list("state", flat=True))


def offloaded(vna, *instances):
    vna.offload(*instances)
    assert not any(map(is_local, instances))
    return instances[0]


def test_each_wait_is_waited_out(vna):
    one = put(image())
    vna.run(delay_days=7, delete_days=3)
    assert states() == ["waiting"] and not vna.queries
    Copy.objects.update(since=timezone.now() - timedelta(8))
    vna.run()
    vna.report()
    vna.run()
    assert states() == ["candidate"] and is_local(one)
    path = location(row_of(one).path)
    Copy.objects.update(since=timezone.now() - timedelta(4))
    vna.run()
    assert states() == ["offloaded"] and not path.exists() and vna.moves == 0


@pytest.mark.parametrize(
    "how",
    [None, {"failed": 1}, {"left_out": 1}, {"title": "DEVICE"}, {"TransactionUID": "2.25.1"}, {"TransactionUID": ""}],
)
def test_nothing_is_deleted_without_the_right_commitment(vna, how):
    first, second = put(image()), put(image())
    vna.run()
    if how:
        vna.report(**how)
    vna.run(min_free_percent=100)
    assert is_local(first)
    assert is_local(second) == (not how or not how.keys() & {"failed", "left_out"})


def test_the_report_may_come_on_the_same_association(vna, monkeypatch):
    def report():
        wait_until(lambda: Copy.objects.filter(state="asked").exists())
        connection.close()
        vna.association.send_n_event_report(vna.requests[0], 1, COMMITMENT, COMMITMENT_INSTANCE)

    monkeypatch.setattr(commitment, "LISTEN_SECONDS", 20)
    one = put(image())
    threading.Thread(target=report, daemon=True).start()
    vna.run()
    assert not is_local(one)


def test_a_refused_or_unanswered_request_is_repeated(vna):
    put(image())
    vna.action_status = 0x0110
    assert "status 0110" in vna.run()[0]
    vna.action_status = 0
    vna.run()
    vna.run()
    assert len(vna.requests) == 2
    vna.run(ask_again_days=0)
    assert len({request.TransactionUID for request in vna.requests}) == 3


@pytest.mark.parametrize("how", ["found", "duplicate", "replaced"])
@pytest.mark.parametrize("is_same", [True, False])
def test_a_copy_that_we_did_not_send_is_compared_first(vna, how, is_same):
    ours = image()
    theirs = sibling(
        ours, SOPInstanceUID=ours.SOPInstanceUID, InstanceNumber=9, **{"PixelData": ours.PixelData} if is_same else {}
    )
    Node.objects.update(duplicates="replace")
    if how == "replaced":
        put(theirs)
        vna.run(delete_days=1)
        vna.report()
    else:
        vna.held[ours.SOPInstanceUID] = theirs
    vna.finds, vna.status = how == "found", 0x0111 * (how == "duplicate")
    put(ours, duplicates="replace")
    vna.run(delete_days=0)
    vna.report()
    vna.finds = True
    vna.run()
    assert vna.moves == 1 and is_local(ours) != is_same and row_of(ours).number == "1"
    assert states() == ["offloaded" if is_same else "failed"]


def test_attempts_are_limited_and_the_page_says_why(vna, administrator):
    put(image())
    vna.status = 0xA700
    for state in ("to_send", "failed", "failed"):
        vna.run(max_attempts=2)
        assert states() == [state]
    assert "status A700" in administrator.get("/exchange/vna/").text
    vna.status = 0
    administrator.post("/exchange/vna/", {"retry": ""})
    run_jobs()
    assert states() == ["asked"]


def test_the_lists_and_the_maintenance_switch(vna):
    put(image(Modality="OP"), image(Modality="OPV"), image(Modality="XC"))
    vna.run(communicates=False)
    assert not vna.queries
    vna.run(communicates=True, whitelist="modality=op*", blacklist="(0008,0060)=OPV")
    assert states() == ["asked", "excluded", "excluded"]
    vna.run(whitelist="")
    assert states() == ["asked", "excluded", "asked"]


def test_low_space_deletes_the_oldest_and_no_more(vna, monkeypatch):
    put(image(), image(), image())
    vna.run(delete_days=99)
    vna.report()
    monkeypatch.setattr(files, "capacity", lambda: 100 << 30)
    monkeypatch.setattr(files, "free_space", lambda: (10 << 30) - 1)
    vna.run(min_free_percent=10)
    assert states() == ["offloaded", "candidate", "candidate"]


def test_the_last_look_and_hierarchical_queries(vna):
    one = put(image())
    vna.run(is_relational=False, negotiates=True)
    vna.report()
    vna.held.clear()
    vna.run()
    assert is_local(one) and states() == ["waiting"]
    assert vna.queries[0][0].SeriesInstanceUID == one.SeriesInstanceUID and list(vna.queries[0][1].values()) == [b"\1"]


def test_another_vnas_commitment_does_not_count(vna):
    one = put(image())
    vna.run()
    vna.report()
    vna.run(vna_commit_id=Node.objects.get(ae_title="DEVICE").pk)
    assert is_local(one)


class Crash(BaseException):
    pass


@pytest.mark.parametrize("step", range(1, 7))
def test_a_crash_between_any_two_steps_loses_nothing(vna, device, monkeypatch, step):
    count = 0

    def crashing(function):
        def wrapped(*arguments, **options):
            nonlocal count
            if (count := count + 1) == step:
                raise Crash
            return function(*arguments, **options)

        return wrapped

    before, one = all_files(), put(image())
    monkeypatch.setattr(copies, "entering", crashing(copies.entering))
    monkeypatch.setattr(files, "remove", crashing(files.remove))
    for _ in range(4):
        with suppress(Crash):
            vna.run()
        assert is_local(one) or one.SOPInstanceUID in vna.held
        if states() == ["asked"]:
            count += step == count + 1  # The report is taken in the gateway's thread.
            vna.report()
    assert states() == ["offloaded"] and all_files() == before
    assert device.fetch(one).PixelData == one.PixelData


def test_it_is_fetched_once_however_many_ask_and_expires(vna):
    one = offloaded(vna, image())

    def size(instance):
        with nearline.opened(instance) as source:
            return source.size

    with ThreadPoolExecutor(5) as pool:
        assert all(pool.map(size, [row_of(one) for _ in range(5)]))
    vna.run()
    assert vna.moves == 1 and states() == ["retrieved"]
    vna.run(delete_retrieved_days=0)
    assert not is_local(one)


def test_it_comes_back_under_our_patient_whatever_the_vna_did_to_the_header(vna, device):
    one = offloaded(vna, image())
    reassignment.reassign(
        patient_of(one), [row_of(one).pk], reassignment.Destination(register(patient_id="P2")), TESTER
    )
    theirs = vna.held[one.SOPInstanceUID]
    theirs.PatientID, theirs.PatientAddress, theirs.StudyInstanceUID = "HOSPITAL", "Elsewhere", "2.25.5"
    back = device.fetch(one)
    assert (back.PatientID, back.PixelData) == ("P2", one.PixelData) and "PatientAddress" not in back
    assert back.StudyInstanceUID == row_of(one).series.study.uid


def test_an_object_without_pixels_comes_back_despite_added_attributes(vna, device):
    one = offloaded(vna, image(PixelData=None))
    vna.held[one.SOPInstanceUID].InstitutionName = "Hospital"
    assert device.fetch(one).Manufacturer == "Synthetic"


def test_other_pixels_under_its_uid_are_not_shown(vna):
    one = offloaded(vna, image())
    Node.objects.update(duplicates="replace")
    vna.held[one.SOPInstanceUID].PixelData = bytes(64)
    with pytest.raises(Unavailable, match="something else"), nearline.opened(row_of(one)):
        pass
    assert not is_local(one)


def test_while_it_is_away(vna, device, receiver, administrator):
    one, listener = offloaded(vna, image()), receiver("DEVICE")
    put(image(PatientID="P2"))
    VnaSettings.objects.update(communicates=False)
    for level in ("STUDY", "IMAGE"):
        found = device.find(level, PatientID="", InstanceAvailability="")
        assert {match.PatientID: match.InstanceAvailability for match in found} == {"P1": "NEARLINE", "P2": "ONLINE"}
    record, key = f"/patients/{patient_of(one).pk}", row_of(one).pk
    assert administrator.get(f"{record}/documents/{key}/thumbnail")["Content-Type"] == "image/jpeg"
    assert "kept on the VNA, and cannot be fetched now" in administrator.get(f"{record}/view/?d={key}").text
    device.ask_commitment([(PHOTOGRAPH, one.SOPInstanceUID)])
    run_jobs()
    assert listener.reports[0].event_type == 1


def test_the_bin_keeps_the_way_back_until_it_is_purged(vna, device):
    one = offloaded(vna, image())
    recycle_bin.delete(patient_of(one), [row_of(one).pk], TESTER)
    vna.run()
    recycle_bin.restore([Binned.objects.get().pk], TESTER)
    assert device.fetch(one).PixelData == one.PixelData
    recycle_bin.delete(patient_of(one), [Instance.objects.get().pk], TESTER)
    recycle_bin.purge([Binned.objects.get().pk], TESTER)
    assert states() == []


def test_our_header_comes_back_and_not_the_vnas(vna, device):
    one = image(ImageLaterality="L", ImageComments="IOP ≥ 21", AccessionNumber="OURS")
    stranger = {"PatientID": "X", "PatientAddress": "Elsewhere", "AccessionNumber": "THEIRS", "ImageLaterality": "R"}
    vna.held[one.SOPInstanceUID] = sibling(one, SOPInstanceUID=one.SOPInstanceUID, PixelData=one.PixelData, **stranger)
    offloaded(vna, one)
    assert list(device.fetch(one)) == list(one)


def test_undoing_a_reassignment_after_a_fetch_leaves_nothing_of_the_other_patient(vna, device):
    one, to = (
        put(image(AccessionNumber="ZOE")),
        reassignment.Destination(register(patient_id="P2"), details={"accession_number": "OTTO"}),
    )
    correction = reassignment.reassign(patient_of(one), [row_of(one).pk], to, TESTER)
    vna.run()
    vna.report()
    vna.run()
    assert not is_local(one) and device.fetch(one).AccessionNumber == "OTTO"
    reassignment.undo(correction, TESTER)
    assert list(device.fetch(one)) == list(one)


def test_a_former_vna_is_still_asked(vna, device):
    one = offloaded(vna, image())
    VnaSettings.objects.update(**dict.fromkeys(NODE_FIELDS[:4], Node.objects.get(ae_title="DEVICE")))
    assert device.fetch(one).PixelData == one.PixelData
