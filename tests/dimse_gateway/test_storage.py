import errno
import os
import struct
import zlib

import pytest
from pydicom.encaps import encapsulate
from pydicom.uid import (
    JPEG2000,
    DeflatedExplicitVRLittleEndian,
    ExplicitVRBigEndian,
    ExplicitVRLittleEndian,
    ImplicitVRLittleEndian,
)

from forum.archive.models import FormerFile, Instance, Patient, Series, StorageSettings, Study
from forum.archive.storage import stores
from forum.imaging import part10
from forum.nodes.models import Node
from tests.support.objects import PHOTOGRAPH, RAW_DATA, data_set_bytes, file_bytes, image, new_uid, sibling
from tests.support.stored import all_files, damage, file_of, location, row_of
from tests.support.wire import RawPeer

EYE_CLASSES = [*(f"77.1.5.{n}" for n in range(1, 9)), *(f"78.{n}" for n in range(1, 9)), "79.1", "80.1", "81.1", "66.8"]


def test_standard_retired_and_private_classes_share_an_association(device):
    classes = [
        *(f"1.2.840.10008.5.1.4.1.1.{end}" for end in [*EYE_CLASSES, "6", "104.1"]),
        "1.3.6.1.4.1.99.1",
        PHOTOGRAPH,
    ]
    assert set(device.store(*(image(SOPClassUID=uid) for uid in classes))) == {0}
    assert sorted(Instance.objects.values_list("sop_class_uid", flat=True)) == sorted(classes)


@pytest.mark.parametrize("syntax", [JPEG2000, *(f"1.2.840.10008.1.2.4.{n}" for n in range(100, 107))])
def test_pixels_that_we_cannot_decode_come_back_unchanged(device, syntax):
    instance = image(syntax=syntax, PixelData=encapsulate([b"scrambled!"]))
    assert device.store(instance) == [0]
    (back,) = device.get(StudyInstanceUID=instance.StudyInstanceUID, kinds=[(PHOTOGRAPH, [syntax])]).instances
    assert back.encoded == data_set_bytes(file_bytes(instance))


@pytest.mark.parametrize("syntax", [ImplicitVRLittleEndian, ExplicitVRBigEndian, DeflatedExplicitVRLittleEndian])
def test_every_uncompressed_syntax_is_indexed(gateway, syntax):
    instance = image(syntax=syntax, SOPClassUID=RAW_DATA, PixelData=None)
    data = data_set_bytes(file_bytes(instance))
    with RawPeer(gateway.port).associate([(RAW_DATA, syntax)]) as peer:
        assert peer.store(data, instance.SOPInstanceUID, 1, RAW_DATA).Status == 0
    assert Patient.objects.get().name == "Müller^Zoë"
    assert data_set_bytes(file_of(instance).read_bytes()) == data


def test_sloppy_values_are_indexed_as_far_as_they_can_be_understood(device):
    instance = image(
        PatientAge="24",
        PatientName="Cher",
        StudyTime="1015",
        StudyDate="1997.04.24",
        ImageType=["ORIGINAL", "", "", "color"],
        StudyDescription="long " * 60 + "end",
        SeriesDate="yesterday",
    )
    assert device.store(instance) == [0]
    study = Study.objects.get()
    assert (study.patient_age, study.date, study.time, len(study.description)) == ("024Y", "19970424", "101500", 303)
    assert Series.objects.get().date == ""
    assert device.fetch(instance).encoded == data_set_bytes(file_bytes(instance))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ({"AcquisitionDateTime": "20200101080000+0100", "AcquisitionDate": "20200202"}, "20200101080000"),
        ({"AcquisitionDate": "20200202", "AcquisitionTime": "09", "SeriesDate": "20200303"}, "20200202090000"),
        ({"SeriesDate": "20200303", "SeriesTime": "1000"}, "20200303100000"),
        ({"ContentDate": "20200404"}, "20260105101500"),
        ({"StudyDate": "", "ContentDate": "20200404"}, "20200404"),
    ],
)
def test_acquisition_time_falls_back_in_order(device, values, expected):
    device.store(image(**values))
    assert device.find("IMAGE", AcquisitionDateTime="")[0].AcquisitionDateTime == expected


def test_laterality_belongs_to_the_instance(device):
    right = image(Laterality="R")
    others = [sibling(right, Laterality="R", ImageLaterality="L"), sibling(right)]
    device.store(right, *others)
    assert [row_of(one).laterality for one in (right, *others)] == ["R", "L", ""]


def resent(instance, **values):
    return sibling(instance, **{"SOPInstanceUID": instance.SOPInstanceUID, "PixelData": instance.PixelData} | values)


@pytest.mark.parametrize(
    ("policy", "copy", "changed"), [("refuse", 0x0111, 0x0111), ("identical", 0, 0x0111), ("replace", 0, 0)]
)
def test_duplicates_follow_the_nodes_policy(device, policy, copy, changed):
    Node.objects.update(duplicates=policy)
    before, first = all_files(), image()
    second = resent(first, PixelData=bytes(64))
    assert device.store(first, resent(first, syntax=ImplicitVRLittleEndian), second) == [0, copy, changed]
    assert device.fetch(first).PixelData == (first if changed else second).PixelData
    kept = {location(former.path) for former in FormerFile.objects.all()}
    assert len(kept) == (policy == "replace") and all_files() - before == {file_of(first), *kept}


def test_another_patient_cannot_replace_an_instance(device):
    Node.objects.update(duplicates="replace")
    first = image()
    assert device.store(first, resent(first, PatientName="Other^Otto", PixelData=bytes(64))) == [0, 0x0111]
    assert device.fetch(first).PixelData == first.PixelData and Patient.objects.count() == 1


@pytest.mark.parametrize("harm", [damage, lambda instance: file_of(instance).unlink()])
def test_only_the_same_content_restores_a_file(device, harm):
    first = image()
    device.store(first)
    harm(first)
    assert device.store(resent(first, PixelData=bytes(64)), resent(first, PatientName="Married^Zoë")) == [0x0111, 0]
    back = device.fetch(first)
    assert (back.PixelData, back.PatientName) == (first.PixelData, "Müller^Zoë")


def test_a_series_cannot_join_a_second_study(device):
    first = image()
    assert device.store(first, sibling(first, StudyInstanceUID=new_uid())) == [0, 0x0117]
    assert Study.objects.count() == 1


def test_a_missing_instance_uid_falls_back_to_the_commands(gateway, device):
    data = data_set_bytes(file_bytes(image(SOPInstanceUID=None)))
    with RawPeer(gateway.port).associate() as peer:
        assert [peer.store(data, uid).Status for uid in ("", "2.25.5", "../../x")] == [0x0121, 0, 0x0106]
    assert device.get("IMAGE", SOPInstanceUID="2.25.5").instances[0].SOPInstanceUID == "2.25.5"


def nested(depth):
    opening = struct.pack("<HH2s2xIHHI", 0x0008, 0x1140, b"SQ", 0xFFFFFFFF, 0xFFFE, 0xE000, 0xFFFFFFFF)
    return opening * depth + struct.pack("<HHIHHI", 0xFFFE, 0xE00D, 0, 0xFFFE, 0xE0DD, 0) * depth


@pytest.mark.parametrize(
    ("spoil", "comment"),
    [
        (lambda data: data[:-10], "ends inside PixelData"),
        (lambda data: b"\xff" * 100, "not a whole item"),
        (lambda data: b"", "no data set"),
        (lambda data: nested(5000), "nested more than"),
        (lambda data: data + struct.pack("<HH2sH", 0x10, 0x20, b"LO", 2) + b"P2", "appears twice"),
    ],
)
def test_an_unreadable_object_is_refused_and_leaves_nothing(gateway, caplog, spoil, comment):
    before = all_files()
    with RawPeer(gateway.port).associate() as peer:
        answer = peer.store(spoil(data_set_bytes(file_bytes(image()))))
        assert (answer.Status, peer.echo()) == (0xC000, 0)
    assert comment in answer.ErrorComment and comment in caplog.text
    assert not Patient.objects.exists() and all_files() == before


def test_a_deflate_bomb_is_refused(gateway, monkeypatch):
    monkeypatch.setattr(part10, "INFLATED_ALLOWANCE", 1 << 20)
    data = data_set_bytes(file_bytes(image(PixelData=bytes(20 << 20), syntax=ExplicitVRLittleEndian)))
    with RawPeer(gateway.port).associate([(PHOTOGRAPH, DeflatedExplicitVRLittleEndian)]) as peer:
        answer = peer.store(zlib.compress(data, wbits=-15), context=1)
    assert answer.Status == 0xC000 and "grows past" in answer.ErrorComment


@pytest.mark.parametrize(("limits", "status"), [({"min_free_mb": 2**31 - 1}, 0xA700), ({"max_object_mb": 1}, 0x0106)])
def test_storage_limits_hold(device, limits, status):
    StorageSettings.objects.update(**limits)
    before = all_files()
    assert device.store(image(1024, 1100)) == [status]
    assert all_files() == before


@pytest.mark.parametrize(("call", "code", "status"), [("write", errno.ENOSPC, 0xA700), ("fsync", errno.EIO, 0x0110)])
def test_a_failing_disk_is_never_acknowledged(gateway, monkeypatch, call, code, status):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    before, data = all_files(), data_set_bytes(file_bytes(image(512, 512)))
    with RawPeer(gateway.port).associate() as peer:
        with monkeypatch.context() as patch:
            patch.setattr(os, call, fail)
            assert peer.store(data).Status == status
        assert not Instance.objects.exists() and all_files() == before
        assert peer.store(data, uid="").Status == 0


def test_file_and_folder_are_synced_before_the_row_exists(gateway, monkeypatch):
    synced, fsync = {}, os.fsync

    def watch(descriptor):
        fsync(descriptor)
        synced[os.fstat(descriptor).st_ino] = Instance.objects.exists()

    monkeypatch.setattr(stores, "sync", watch)
    instance = image()
    with RawPeer(gateway.port).associate() as peer:
        assert peer.store(data_set_bytes(file_bytes(instance)), instance.SOPInstanceUID).Status == 0
    assert [synced[path.stat().st_ino] for path in (file_of(instance), file_of(instance).parent)] == [False, False]
