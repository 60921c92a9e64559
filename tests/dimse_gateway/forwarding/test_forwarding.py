from datetime import time, timedelta

import pytest
from django.core.management import CommandError, call_command
from django.utils import timezone

from dimse_gateway.forwarding.models import Item, Rule, Transfer
from forum.access.models import AuditEvent
from forum.archive.identity import corrections
from forum.nodes.models import Node
from tests.support.objects import TOMOGRAPHY, dataset, image, sibling
from tests.support.peers import Device
from tests.support.stored import TESTER, patient_of, put, row_of, run_jobs


def forward(*options, to="RECEIVER"):
    call_command("forward", "add", "--to", to, *options)


def test_orthanc_gets_what_arrives_under_its_current_name(device, orthanc):
    target, first = orthanc(), image()
    forward(to="ORTHANC")
    device.store(first, sibling(first))
    corrections.edit(patient_of(first), {"name": "Neu^Zoë"}, TESTER)
    run_jobs()
    assert [one.PatientName for one in target.instances()] == ["Neu^Zoë"] * 2
    assert Transfer.objects.count() == 1 and AuditEvent.objects.filter(action="sent").exists()


@pytest.mark.parametrize(
    "options", [["--modality", "opt"], ["--sop-class", TOMOGRAPHY], ["--where", "(0028,0008)=3"], ["--from", "DEVICE"]]
)
def test_a_rule_chooses(device, receiver, options):
    target, scan = receiver(), image(frames=3)
    forward(*options)
    put(image())
    device.store(scan)
    run_jobs()
    assert [one.SOPInstanceUID for one in target.instances] == [scan.SOPInstanceUID]


def test_nothing_goes_back_to_its_sender(gateway, receiver):
    receiver()
    forward()
    assert Device(gateway.port, "RECEIVER").store(image()) == [0]
    assert not Item.objects.exists()


def test_a_delay_and_a_window_hold_it_back(receiver):
    target, now = receiver(), timezone.localtime()
    forward("--delay-minutes", "30")
    forward("--window", f"{now + timedelta(hours=2):%H:%M}-{now + timedelta(hours=3):%H:%M}")
    put(image())
    run_jobs(waiting_too=True)
    assert not target.instances and abs(Item.objects.get().due_at - now - timedelta(minutes=30)).total_seconds() < 30
    night, noon = Rule(not_before=time(22), not_after=time(6)), now.replace(hour=12)
    assert night.next_opening(noon).hour == 22 and night.next_opening(early := now.replace(hour=5)) == early


def test_statuses_and_a_dead_node(receiver, administrator):
    answers = [0, 0x0111, dataset(Status=0xA700, ErrorComment="Disk <full>"), 0]
    target = receiver(answer=lambda event: answers.pop(0))
    receiver("DEAD").stop()
    forward(to="DEAD")
    forward()
    put(first := image(), sibling(first), sibling(first))
    run_jobs()
    assert len(target.associations) == 1
    assert list(Item.objects.filter(node__ae_title="RECEIVER").order_by("pk").values_list("state", "last_error")) == [
        ("done", ""),
        ("done", ""),
        ("waiting", "The node answered with status A700: Disk <full>"),
    ]
    shown = administrator.get("/exchange/transfers/").text
    assert "Disk &lt;full&gt;" in shown and "Nothing listens" in shown and "2 of 3" in shown

    back = receiver("DEAD")
    for transfer in Transfer.objects.all():
        administrator.post(f"/exchange/transfers/{transfer.pk}/")
    run_jobs()
    assert len(back.instances) == 3 and not Item.objects.exclude(state="done").exists()


def test_sending_from_the_record_takes_only_that_patients_and_can_be_cancelled(receiver, administrator):
    target, own, other = receiver(), put(image()), put(image(PatientID="P2"))
    url, node = f"/patients/{patient_of(own).pk}/send/", Node.objects.get().pk
    assert "5 Jan 2026" in administrator.get(url).text
    administrator.post(url, {"node": node, "d": [row_of(own).pk, row_of(other).pk]})
    administrator.post(url, {"node": node, "study": row_of(own).series.study_id})
    administrator.post(f"/exchange/transfers/{Transfer.objects.latest('pk').pk}/", {"cancel": ""})
    run_jobs()
    assert [one.PatientID for one in target.instances] == ["P1"]


def test_a_bad_rule_is_refused_in_words(receiver):
    receiver()
    with pytest.raises(CommandError, match="neither a DICOM keyword"):
        forward("--where", "Modalty=OP")
    with pytest.raises(CommandError, match="There is no node"):
        forward(to="NOBODY")
