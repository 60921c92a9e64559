from datetime import timedelta

import pytest
from django.core.management import call_command
from django.utils import timezone
from pydicom.uid import RLELossless

from dimse_gateway.forwarding.models import Item
from forum.archive.identity import corrections
from forum.archive.models import Instance
from tests.support.objects import image
from tests.support.stored import TESTER, patient_of, put, row_of, run_jobs
from tests.support.stow import url_of
from vna.models import VnaSettings
from worklist import orders

AT_ONCE = ["--delay-days", "0", "--delete-after-days", "0"]


@pytest.mark.parametrize("is_relational", [True, False])
def test_offload_rename_and_fetch_back(orthanc, device, receiver, is_relational):
    vna, one = orthanc("VNA"), image()
    call_command("vna", "configure", "--node", "VNA", *AT_ONCE)
    VnaSettings.objects.update(is_relational=is_relational)
    device.store(one)
    call_command("vna", "run")
    assert row_of(one).path == "" and len(vna.keys()) == 1
    corrections.edit(patient_of(one), {"name": "Neu^Zoë", "patient_id": "N1"}, TESTER)
    target = receiver()
    call_command("forward", "add", "--to", "RECEIVER")
    assert device.move("RECEIVER", StudyInstanceUID=one.StudyInstanceUID)[-1].Status == 0
    assert (target.instances[0].PatientName, target.instances[0].PixelData) == ("Neu^Zoë", one.PixelData)
    assert not Item.objects.exists()


def test_the_hub_takes_files_and_is_the_fallback_for_fetching(orthanc, api):
    vna, hub = orthanc("VNA"), orthanc("HUB")
    new, known = put(image()), put(image())
    vna.put(known)
    call_command("vna", "configure", "--node", "VNA", "--hub", "HUB", *AT_ONCE)
    call_command("vna", "run")
    assert [one.SOPInstanceUID for one in hub.instances()] == [new.SOPInstanceUID]
    # The HUB cannot commit to what only the VNA has.
    assert row_of(new).path == "" and row_of(known).path
    assert new.PixelData in api.get(url_of(new)).getvalue()


def test_a_vna_that_compresses_without_loss(orthanc, device):
    orthanc("VNA", IngestTranscoding="1.2.840.10008.1.2.4.80")
    # Random pixels sometimes crash Orthanc's JPEG-LS encoder, or give a stream that we cannot decode.
    gradient = bytes(range(64)) * 64
    one, packed = put(image(64, 64, PixelData=gradient)), image(64, 64, PixelData=gradient)
    packed.compress(RLELossless, generate_instance_uid=False)
    put(packed)
    call_command("vna", "configure", "--node", "VNA", *AT_ONCE)
    call_command("vna", "run")
    # We could not tell its new compression from other pixels, so that file stays.
    assert row_of(packed).path
    assert row_of(one).path == "" and device.fetch(one).PixelData == one.PixelData


@pytest.mark.parametrize("is_relational", [True, False])
def test_an_order_prefetches_on_its_day(orthanc, is_relational):
    vna, one, day = orthanc("VNA"), put(image()), f"{timezone.localdate():%Y%m%d}"
    call_command("vna", "configure", "--node", "VNA", *AT_ONCE)
    call_command("vna", "run")
    wanted = image(SOPInstanceUID="1.9.1", StudyDate=day)
    vna.put(wanted, image(SOPInstanceUID="1.9.2", StudyDate="20010101"), image(StudyDate=day))
    vna.put(image(SOPInstanceUID="1.9.3", StudyDate=day, PatientName="Other^Olga"))
    VnaSettings.objects.update(
        enabled=False, prefetches=True, unknown_days=30, unknown_prefixes="1.8; 1.9", is_relational=is_relational
    )
    order = orders.place(patient_of(one), orders.moment(timezone.now() + timedelta(1)), TESTER)
    run_jobs()
    assert row_of(one).path == ""
    orders.change(order, orders.moment(timezone.now()), TESTER)
    run_jobs()
    assert set(Instance.objects.exclude(path="").values_list("uid", flat=True)) == {one.SOPInstanceUID, "1.9.1"}
