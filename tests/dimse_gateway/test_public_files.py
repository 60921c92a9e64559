"""Other people's files go in and come out, as they are and uncompressed."""

from pathlib import Path

import numpy as np
import pydicom
import pytest
from django.core.management import CommandError, call_command
from pydicom.uid import ExplicitVRBigEndian, ExplicitVRLittleEndian

from forum.archive import file_import
from forum.archive.errors import Refused
from forum.archive.ingest import Intake
from forum.archive.models import FormerFile, Header, Instance, Patient, Reference, Series, Study
from forum.imaging.errors import Unreadable
from tests.support.peers import UNCOMPRESSED
from tests.support.stored import TESTER

PYDICOM_DATA = Path(pydicom.__file__).parent / "data"
# Cut off or spoilt on purpose, or with no SOP class.
NOT_OBJECTS = {
    "MR_truncated.dcm",
    "rtplan_truncated.dcm",
    "no_meta.dcm",
    "empty_charset_LEI.dcm",
    "meta_missing_tsyntax.dcm",
    "nested_priv_SQ.dcm",
}
# A stream that is spoilt on purpose.
NO_DECODER = {"JPEG2000-embedded-sequence-delimiter.dcm"}
# pydicom cannot decode these, so tests/dicomweb/test_frames.py compares them with DCMTK's pixels.
TWELVE_BIT_JPEG = {"JPEG-lossy.dcm", "JPGExtended.dcm"}


def private_values(instance):
    return [(e.tag, e.value) for e in instance.iterall() if e.tag.is_private and e.tag.element and e.VR != "SQ"]


def store_alone(path):
    """Empty the index, import this file, and return its row. Many of these files share a UID."""
    for model in (FormerFile, Reference, Header, Instance, Series, Study, Patient):
        model.objects.all().delete()
    (candidate,) = file_import.candidates(path)
    file_import.store(candidate, Intake(TESTER, "refuse", invent_instance_uids=True))
    return Instance.objects.get()


def round_trip(device, paths):
    refused, undecoded = set(), set()
    for path in paths:
        try:
            row = store_alone(path)
        except (file_import.NotAnObject, Refused, Unreadable):
            refused.add(path.name)
            continue
        original = pydicom.dcmread(path, force=True)
        original.file_meta.TransferSyntaxUID = row.syntax
        (back,) = device.get("IMAGE", SOPInstanceUID=row.uid, kinds=[(row.sop_class_uid, [row.syntax])]).instances
        assert back.get("PixelData") == original.get("PixelData"), path.name
        assert private_values(back) == private_values(original), path.name
        assert str(back.get("PatientName")) == str(original.get("PatientName")), path.name
        # Big-endian OW is swapped word by word, as DCMTK does. pydicom reads wider pixels in it otherwise.
        is_disputed = row.syntax == ExplicitVRBigEndian and original.get("BitsAllocated", 0) > 16
        if "PixelData" in original and row.syntax not in UNCOMPRESSED and not is_disputed:
            got = device.get("IMAGE", SOPInstanceUID=row.uid, kinds=[(row.sop_class_uid, [ExplicitVRLittleEndian])])
            if not got.instances:
                undecoded.add(path.name)
            elif path.name not in TWELVE_BIT_JPEG:
                assert np.array_equal(got.instances[0].pixel_array, original.pixel_array), path.name
    return refused, undecoded


def test_the_sample_files(device, samples):
    assert round_trip(device, [*samples.glob("eye/*"), *samples.glob("general/*")]) == (set(), set())


def test_pydicoms_files(device):
    assert round_trip(device, sorted(PYDICOM_DATA.glob("test_files/*.dcm"))) == (NOT_OBJECTS, NO_DECODER)


@pytest.mark.parametrize("path", sorted(PYDICOM_DATA.glob("charset_files/chr[!S]*.dcm")), ids=lambda path: path.stem)
def test_a_name_is_found_in_any_character_set(device, path):
    store_alone(path)
    name = pydicom.dcmread(path).PatientName
    (match,) = device.find("STUDY", PatientName=name.components[-1])
    assert match.PatientName.components == name.components


@pytest.mark.parametrize("name", ["DICOMDIR", "DICOMDIR-bigEnd", "DICOMDIR-implicit"])
def test_a_dicomdir_imports_what_it_lists(archive, name):
    call_command("import", PYDICOM_DATA / "test_files/dicomdirtests" / name)
    assert (Patient.objects.count(), Instance.objects.count()) == (2, 31)


def test_a_cut_off_file_is_named(archive, capsys):
    with pytest.raises(CommandError):
        call_command("import", PYDICOM_DATA / "test_files/MR_truncated.dcm")
    assert "MR_truncated.dcm: The data set ends inside PixelData" in capsys.readouterr().out
