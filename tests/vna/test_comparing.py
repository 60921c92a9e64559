"""A copy that the VNA has altered keeps our file, and never comes back as ours."""

import copy
import io

import pytest
from pydicom import dcmread
from pydicom.uid import ExplicitVRBigEndian, ExplicitVRLittleEndian, ImplicitVRLittleEndian

from forum.archive.errors import Duplicate, Unavailable
from forum.archive.identity import eyes
from forum.archive.models import Instance
from forum.archive.storage import nearline
from forum.nodes.models import Node
from tests.support.objects import dataset, file_bytes, image, noise
from tests.support.processes import LOOPBACK
from tests.support.stored import TESTER, is_local, patient_of, put, row_of
from tests.vna.conftest import Vna
from tests.vna.scans import (
    SCAN,
    SCANS,
    cut_short,
    cut_to_a_stump,
    dropped,
    flipped,
    oct_scan,
    open_it,
    state,
)
from vna.models import Copy, VnaSettings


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
