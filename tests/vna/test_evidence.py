"""A local file goes only while we have current evidence that the VNA holds all of it."""

import copy
import io
import re
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from django.core.management import CommandError
from django.db import connection
from django.utils import timezone
from pydicom import dcmread
from pydicom.uid import ExplicitVRBigEndian, ExplicitVRLittleEndian, ImplicitVRLittleEndian

from forum.archive import eyes, moving, nearline
from forum.archive.errors import Duplicate, Unavailable
from forum.archive.models import Departure, Instance
from forum.care import scrub
from forum.care.models import Run
from forum.nodes.models import Node
from tests.support.indexes import dump, forum, lose_database, put_back
from tests.support.objects import PHOTOGRAPH, dataset, file_bytes, image, noise, save
from tests.support.processes import LOOPBACK, wait_until
from tests.support.stored import TESTER, damage, is_local, patient_of, put, register, row_of, run_jobs
from tests.support.web import Api
from tests.vna.conftest import Vna
from vna.models import Copy, VnaSettings

SCAN, SCANS = 0x00731010, 0x00731020


def oct_scan(is_nested=False, **values):
    """Return an image with 200 kB in a private block."""
    one = image(**values)
    one.add_new(0x00730010, "LO", "SYNTHETIC SCANNER")
    holder = one
    if is_nested:
        holder = dataset()
        holder.add_new(0x00730010, "LO", "SYNTHETIC SCANNER")
        one.add_new(SCANS, "SQ", [holder])
    holder.add_new(SCAN, "OB", noise.randbytes(200_000))
    return one


def holder_of_scan(one):
    return one[SCANS][0] if SCANS in one else one


def cut_short(one):
    holder_of_scan(one)[SCAN].value = holder_of_scan(one)[SCAN].value[:100_000]


def cut_to_a_stump(one):
    holder_of_scan(one)[SCAN].value = holder_of_scan(one)[SCAN].value[:100]


def dropped(one):
    del holder_of_scan(one)[SCAN]


def flipped(one):
    holder_of_scan(one)[SCAN].value = b"??" + holder_of_scan(one)[SCAN].value[2:]


def open_it(one):
    with nearline.opened(row_of(one)):
        pass


def state():
    return Copy.objects.get().state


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


@pytest.mark.parametrize("syntax", [ExplicitVRLittleEndian, ImplicitVRLittleEndian])
@pytest.mark.parametrize("kept", [3, 2])
def test_a_scan_in_small_private_slices_is_compared(vna, kept, syntax):
    one, slices = image(), [dataset() for _ in range(3)]
    for holder in (one, *slices):
        holder.add_new(0x00730010, "LO", "SYNTHETIC SCANNER")
    for holder in slices:
        holder.add_new(SCAN, "OB", noise.randbytes(30_000))
    one.add_new(SCANS, "SQ", slices)
    put(one)
    vna.run()
    theirs = vna.held[one.SOPInstanceUID] = copy.deepcopy(one)
    theirs.file_meta.TransferSyntaxUID = syntax
    del theirs[SCANS].value[kept:]
    vna.report()
    vna.run()
    assert is_local(one) == (kept < 3)


def test_an_object_without_pixels_is_compared(vna):
    one = image()
    del one.PixelData
    one.add_new(0x00730010, "LO", "SYNTHETIC SCANNER")
    one.add_new(SCAN, "OB", noise.randbytes(2_000))
    put(one)
    vna.run()
    dropped(vna.held[one.SOPInstanceUID])
    vna.report()
    vna.run()
    assert is_local(one) and "something else" in Copy.objects.get().last_error


def test_a_disc_restores_a_reassigned_instance_whose_header_a_rebuild_has_lost(vna, tmp_path):
    one = put(image())
    moving.reassign(patient_of(one), [row_of(one).pk], moving.Destination(register(patient_id="P2")), TESTER)
    vna.offload()
    lose_database()
    forum("rebuild")
    one.ImageComments = "Written to a disc"
    forum("import", save(one, tmp_path / "disc"))
    assert is_local(one) and patient_of(one).patient_id == "P2"


def test_a_good_copy_on_the_hub_does_not_hide_a_bad_one_on_the_vna(vna, gateway):
    hub, one = Vna(gateway.port), oct_scan()
    node = Node.objects.create(ae_title="HUB", host=LOOPBACK, port=hub.server.server_address[1])
    vna.offload(one, delete_days=9)
    hub.held[one.SOPInstanceUID] = one
    cut_short(vna.held[one.SOPInstanceUID])
    VnaSettings.objects.update(hub_move=node)
    for _ in range(2):
        vna.run(delete_days=0)
        vna.report()
    vna.run()
    hub.server.shutdown()
    assert is_local(one) and "cut short" in Copy.objects.get().last_error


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


@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.parametrize("alter", [cut_short, cut_to_a_stump, dropped, flipped])
def test_a_copy_with_an_altered_private_block_keeps_our_file(vna, alter, is_nested):
    one = put(oct_scan(is_nested))
    vna.run()
    alter(vna.held[one.SOPInstanceUID])
    vna.report()
    vna.run()
    assert is_local(one) and state() == "failed" and "(0073,1010)" in Copy.objects.get().last_error


@pytest.mark.parametrize("make", [oct_scan, image])
def test_a_copy_that_is_always_compared_is_compared_again_when_its_day_comes(vna, make):
    vna.offload(one := make(), delete_days=9, compares_all=make is image)
    assert state() == "candidate"
    theirs = vna.held[one.SOPInstanceUID]
    if make is image:
        theirs.PixelData = bytes(64)
    else:
        dropped(theirs)
    vna.run(delete_days=0)
    assert is_local(one) and state() == "failed"


@pytest.mark.parametrize("values", [{}, {"PixelData": None}, {"is_nested": True}])
@pytest.mark.parametrize("alter", [cut_short, dropped])
def test_an_object_that_was_altered_on_the_vna_does_not_come_back(vna, alter, values):
    vna.offload(one := oct_scan(**values))
    alter(vna.held[one.SOPInstanceUID])
    with pytest.raises(Unavailable, match=r"\(0073,1010\)"):
        open_it(one)
    with pytest.raises(Duplicate):
        put(vna.held[one.SOPInstanceUID])
    assert not is_local(one)
    put(one)
    assert is_local(one)


@pytest.mark.parametrize("ours", [ImplicitVRLittleEndian, ExplicitVRLittleEndian, ExplicitVRBigEndian])
@pytest.mark.parametrize("is_nested", [False, True])
def test_a_private_block_comes_back_whole_from_a_vna_that_drops_its_vr(vna, ours, is_nested):
    one = oct_scan(is_nested, syntax=ours)
    theirs = copy.deepcopy(one)
    theirs.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
    vna.held[one.SOPInstanceUID] = dcmread(io.BytesIO(file_bytes(theirs)))
    vna.held[one.SOPInstanceUID].InstitutionName = "Hospital"
    vna.offload(one)
    assert not is_local(one)
    with nearline.opened(row_of(one)) as source:
        assert list(dcmread(io.BytesIO(source.read(0, source.size)))) == list(dcmread(io.BytesIO(file_bytes(one))))


def as_in_the_first_format():
    Instance.objects.update(bulk_hashes=None)
    Copy.objects.update(peer="", checksum="", compared_at=None)
    VnaSettings.objects.update(peer="")


@pytest.mark.parametrize("alter", [None, cut_short])
def test_an_old_candidate_is_compared_with_its_file_first(vna, alter):
    vna.offload(one := oct_scan(), delete_days=9)
    as_in_the_first_format()
    if alter:
        alter(vna.held[one.SOPInstanceUID])
    vna.run(delete_days=0)
    assert is_local(one) == bool(alter) and row_of(one).bulk_hashes


def test_the_old_hash_shows_a_dropped_block(vna):
    vna.offload(whole := oct_scan(), lacking := oct_scan())
    as_in_the_first_format()
    dropped(vna.held[lacking.SOPInstanceUID])
    open_it(whole)
    with pytest.raises(Unavailable, match="lacks"):
        open_it(lacking)


@pytest.mark.parametrize("is_altered", [False, True])
def test_an_object_without_pixels_is_compared_in_full_after_its_eye_was_corrected(vna, is_altered):
    one = put(image(PixelData=None, ImageLaterality="R", ImageComments="IOP 21"))
    eyes.change(patient_of(one), [row_of(one).pk], "L", TESTER)
    vna.run(compares_all=True)
    if is_altered:
        vna.held[one.SOPInstanceUID].ImageComments = "IOP 12"
    vna.report()
    vna.run()
    assert is_local(one) == is_altered


def test_the_scrub_samples_offloaded_instances_and_the_losses_are_reported(vna, device, receiver, administrator):
    def scrub_a_day_later():
        Run.objects.update(finished_at=timezone.now() - timedelta(days=2))
        scrub.SCRUB.hurry()
        run_jobs()

    forum("node", "list")
    listener = receiver("DEVICE")
    vna.offload(lost := image(), kept := image())
    theirs = vna.held.pop(lost.SOPInstanceUID)
    scrub_a_day_later()
    assert not is_local(kept)
    assert "1 offloaded instance cannot be fetched" in administrator.get("/status/").text
    assert "forum_unfetchable_instances 1.0" in Api("integration").get("/metrics").text
    with pytest.raises(CommandError, match="1 problem"):
        forum("verify", "--quick")
    device.ask_commitment([(PHOTOGRAPH, lost.SOPInstanceUID)])
    run_jobs()
    assert listener.reports[0].event_type == 2

    vna.held[lost.SOPInstanceUID] = theirs
    scrub_a_day_later()
    assert "cannot be fetched" not in administrator.get("/status/").text
    forum("verify", "--quick")


def test_an_outage_is_no_loss(vna, administrator):
    vna.offload(image())
    Node.objects.filter(ae_title="VNA").update(port=None)
    scrub.SCRUB.wake()
    run_jobs()
    assert not nearline.unfetchable() and "stopped after 0 of 1" in administrator.get("/status/").text


def test_an_older_index_learns_what_was_offloaded_and_fetched_since(vna, device, tmp_path):
    forum("node", "list")
    vna.offload(away_then := image())
    here_then, twice = put(oct_scan()), put(image())
    older = dump(tmp_path / "dump")
    vna.offload(later := oct_scan())
    moving.reassign(patient_of(later), [row_of(later).pk], moving.Destination(register(patient_id="P2")), TESTER)
    vna.held[twice.SOPInstanceUID].InstitutionName = "Hospital"
    open_it(twice)
    vna.run(delete_retrieved_days=0)
    open_it(away_then)
    put_back(older)
    forum("catchup")
    forum("verify")
    assert [is_local(one) for one in (away_then, here_then, twice, later)] == [True, False, False, False]
    assert "InstitutionName" not in device.fetch(twice) and device.fetch(here_then)[SCAN].value == here_then[SCAN].value
    cut_short(whole := copy.deepcopy(vna.held[later.SOPInstanceUID]))
    vna.held[later.SOPInstanceUID], whole = whole, vna.held[later.SOPInstanceUID]
    with pytest.raises(Unavailable, match="cut short"):
        open_it(later)
    vna.held[later.SOPInstanceUID] = whole
    assert device.fetch(later).PatientID == "P2"


def test_a_rebuild_knows_the_offloaded_instances(vna):
    forum("node", "list")
    vna.offload(one := image())
    lose_database()
    with pytest.raises(CommandError, match="database is empty"):
        forum("node", "list")
    assert "1 have no file here" in forum("rebuild")
    assert patient_of(one).patient_id == "P1"


def test_a_leftover_that_a_row_names_again_stays(vna):
    one = put(image())
    vna.run(delay_days=9)
    Copy.objects.update(leftover=row_of(one).path)
    vna.run()
    assert is_local(one) and not Copy.objects.get().leftover
