"""A local file goes only while we have current evidence that the VNA holds all of it."""

import re
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from django.core.management import CommandError
from django.db import connection
from django.utils import timezone
from pydicom import dcmread

from forum.archive.errors import Unavailable
from forum.archive.models import Departure
from forum.nodes.models import Node
from tests.support.indexes import forum
from tests.support.objects import image, save
from tests.support.processes import LOOPBACK, wait_until
from tests.support.stored import damage, is_local, put
from tests.vna.conftest import Vna
from tests.vna.scans import open_it, state
from vna.models import Copy, VnaSettings


def restored_by_import(one, tmp_path):
    forum("import", save(one, tmp_path / "disc"))


def restored_by_a_resend(one, tmp_path):
    put(one)


@pytest.mark.parametrize("restore", [restored_by_import, restored_by_a_resend])
def test_a_file_that_came_back_from_elsewhere_needs_a_new_commitment(vna, restore, tmp_path):
    forum("node", "list")
    vna.offload(one := image())
    vna.held.clear()
    restore(one, tmp_path)
    for _ in range(2):
        vna.run(delete_retrieved_days=0)
    assert is_local(one) and state() == "asked" and one.SOPInstanceUID in vna.held
    vna.report()
    vna.run()
    assert not is_local(one)


def test_a_file_that_was_repaired_from_a_backup_needs_a_new_commitment(vna, tmp_path):
    forum("node", "list")
    vna.offload(one := image(), delete_days=9)
    forum("backup", tmp_path / "b")
    damage(one)
    forum("verify", "--repair", "--backup", tmp_path / "b")
    vna.run(delete_days=0)
    assert is_local(one) and state() == "asked"


@pytest.mark.parametrize("has_another_under_the_uid", [False, True])
def test_a_new_vna_at_the_nodes_new_address_has_promised_nothing(vna, gateway, has_another_under_the_uid):
    vna.offload(one := image(), delete_days=9)
    new = Vna(gateway.port)
    if has_another_under_the_uid:
        new.held[one.SOPInstanceUID] = image(SOPInstanceUID=one.SOPInstanceUID)
    Node.objects.filter(ae_title="VNA").update(port=new.server.server_address[1])
    vna.run(delete_days=0)
    assert is_local(one) and state() == "asked"
    new.report()
    vna.run()
    new.server.shutdown()
    assert is_local(one) == has_another_under_the_uid


def test_an_offloaded_file_is_fetched_from_the_nodes_present_address(vna, gateway, device):
    vna.offload(one := image())
    new = Vna(gateway.port)
    new.held, vna.held = vna.held, {}
    Node.objects.filter(ae_title="VNA").update(port=new.server.server_address[1])
    assert device.fetch(one).PixelData == one.PixelData
    vna.run(delete_retrieved_days=0)
    new.server.shutdown()
    assert is_local(one) and state() == "asked"


@pytest.mark.parametrize("still_sends", [False, True])
def test_after_a_failed_fetch_older_commitments_must_be_proved(vna, still_sends):
    vna.offload(lost := image())
    vna.offload(other := image(), delete_days=9)
    vna.sends = False
    with pytest.raises(Unavailable):
        open_it(lost)
    vna.sends = still_sends
    vna.run(delete_days=0)
    assert vna.moves == 2 and is_local(other) != still_sends


@pytest.mark.parametrize(("allowed", "age", "moves"), [(10, 9, 0), (10, 11, 1), (None, 29, 0), (None, 31, 1)])
def test_a_commitment_that_is_older_than_the_settings_allow_must_be_proved(vna, allowed, age, moves):
    vna.offload(one := image(), delete_days=9)
    Copy.objects.update(committed_at=timezone.now() - timedelta(age))
    vna.run(delete_days=0, ensure_days=allowed)
    assert not is_local(one) and vna.moves == moves


def test_we_tell_an_archive_that_relies_on_us_of_a_file_that_we_know_is_lost(device):
    one = put(image())
    damage(one)
    with pytest.raises(CommandError, match="1 problem"):
        forum("verify")
    (found,) = device.find("IMAGE", SOPInstanceUID=one.SOPInstanceUID, InstanceAvailability="")
    assert found.InstanceAvailability == "UNAVAILABLE"


@pytest.mark.parametrize("answer", ["NEARLINE", "OFFLINE", "nearline", "UNAVAILABLE"])
def test_a_peer_that_may_be_relying_on_us_counts_only_if_it_is_declared_independent(vna, answer, administrator):
    vna.availability = answer
    vna.offload(one := image())
    assert is_local(one) and f"answers {answer.upper()}" in administrator.get("/exchange/vna/").text
    forum("vna", "configure", "--node", "VNA", "--independent")
    vna.run()
    assert is_local(one) == (answer == "UNAVAILABLE")


def test_independence_is_declared_of_one_peer(vna):
    forum("vna", "configure", "--node", "VNA", "--independent")
    Node.objects.filter(ae_title="VNA").update(host="localhost")
    vna.run()
    assert not VnaSettings.load().is_independent
    Node.objects.filter(ae_title="VNA").update(host=LOOPBACK)
    forum("vna", "configure", "--node", "VNA", "--independent")
    vna.run()
    assert VnaSettings.load().is_independent


def test_we_answer_nearline_before_we_ask_and_online_again_if_the_file_stays(vna, device):
    def availability():
        return {device.find(level, InstanceAvailability="")[0].InstanceAvailability for level in ("STUDY", "IMAGE")}

    vna.offload(one := image(), delete_days=9)
    seen = []
    vna.on_find, vna.availability = lambda: seen.append(availability()), "NEARLINE"
    vna.run(delete_days=0)
    assert seen == [{"NEARLINE"}] and availability() == {"ONLINE"} and is_local(one)


def test_a_pass_whose_departure_another_has_ended_deletes_nothing(vna):
    def end_it():
        Departure.objects.all().delete()
        connection.close()

    vna.offload(one := image(), delete_days=9)
    vna.on_find = end_it
    vna.run(delete_days=0)
    assert is_local(one)


def test_two_archives_that_are_each_others_vna_keep_one_file(installations, tmp_path):
    archives, sent = [installations(), installations()], [image() for _ in range(6)]
    for one in sent:
        save(one, tmp_path / "in")

    def prepare(archive):
        other = archives[1 - archives.index(archive)]
        archive.forum("import", tmp_path / "in")
        archive.forum("node", "add", "CZMA", "--host", LOOPBACK, "--port", other.dicom_port)
        archive.start(checks=False)

    def offload(archive):
        archive.forum("vna", "configure", "--node", "CZMA", "--delay-days", 0, "--delete-after-days", 0)

        def has_decided():
            archive.forum("vna", "run", check=False)
            status = archive.forum("vna", "status").stdout
            is_under_way = re.search("Waiting|To be sent|  On the VNA|Awaiting|to be compared", status)
            return not is_under_way and re.search("Only on the VNA|Fetched back|answers NEARLINE", status)

        wait_until(has_decided, "the deletion or its refusal", 120)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(prepare, archives))
        list(pool.map(offload, archives))
    kept = {dcmread(path).SOPInstanceUID for archive in archives for path in archive.data.glob("objects/**/*.dcm")}
    assert kept == {one.SOPInstanceUID for one in sent}
