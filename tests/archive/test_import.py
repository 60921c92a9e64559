import errno
import zipfile
from pathlib import Path

import pytest
from django.core.management import CommandError, call_command
from pydicom.uid import ExplicitVRLittleEndian, ImplicitVRLittleEndian
from pynetdicom.dsutils import encode

from forum.archive import file_import
from forum.archive.models import Instance, Patient
from forum.imaging import part10
from tests.support.objects import PHOTOGRAPH, data_set_bytes, dataset, file_bytes, image, save
from tests.support.stored import put

pytestmark = pytest.mark.usefixtures("archive")


def test_folders_zips_and_bare_files_go_in_once(tmp_path, capsys):
    save(image(), tmp_path / "deep" / "er")
    (tmp_path / "no-preamble").write_bytes(file_bytes(image())[132:])
    (tmp_path / "bare").write_bytes(
        data_set_bytes(file_bytes(image(syntax=ImplicitVRLittleEndian, SOPInstanceUID=None)))
    )
    (tmp_path / "readme.txt").write_text("Hello")
    with zipfile.ZipFile(tmp_path / "export.zip", "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("../../outside.dcm", file_bytes(image()))
    call_command("import", tmp_path)
    assert capsys.readouterr().out.endswith("export that from the device as DICOM.\n4 stored, 1 skipped.\n")
    call_command("import", tmp_path)
    assert capsys.readouterr().out.endswith("0 stored, 4 already there, 1 skipped.\n")
    assert Instance.objects.count() == 4


def test_bad_files_are_named_and_stop_no_other(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(file_import, "ZIP_ALLOWANCE", 1 << 20)
    (tmp_path / "cut.dcm").write_bytes(file_bytes(image())[:-9])
    (tmp_path / "cut.zip").write_bytes(b"PK\3\4 and no more")
    with zipfile.ZipFile(tmp_path / "bomb.zip", "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("bomb.dcm", file_bytes(image(PixelData=bytes(20 << 20))))
        packed.writestr("good.dcm", file_bytes(image()))
    with pytest.raises(CommandError, match="3 of 4 files"):
        call_command("import", tmp_path)
    output = capsys.readouterr().out
    assert all(reason in output for reason in ("ZIP bomb", "ends inside", "damaged or cut off", "1 stored"))


def forbid(monkeypatch, method, forbidden):
    """Make a method of `Path` fail for one path. A file's mode would not do, since the tests may run as root."""
    real = getattr(Path, method)

    def refuse(path, *arguments, **options):
        if path == forbidden:
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return real(path, *arguments, **options)

    monkeypatch.setattr(Path, method, refuse)


@pytest.mark.parametrize("start", ["", "DICOMDIR"])
def test_an_unreadable_folder_on_a_disc_is_reported(tmp_path, capsys, monkeypatch, start):
    put(image())
    call_command("export", tmp_path / "disc")
    forbid(monkeypatch, "iterdir", tmp_path / "disc" / "DICOM")
    with pytest.raises(CommandError, match="could not be stored"):
        call_command("import", tmp_path / "disc" / start)
    assert "DICOM/D00001/I0000001: It cannot be read: Permission denied." in capsys.readouterr().out


def test_a_file_in_a_folder_that_can_only_be_listed_stops_no_other(tmp_path, capsys, monkeypatch):
    for name in ("closed.dcm", "open.dcm"):
        (tmp_path / name).write_bytes(file_bytes(image()))
    forbid(monkeypatch, "stat", tmp_path / "closed.dcm")
    with pytest.raises(CommandError, match="1 of 2 files"):
        call_command("import", tmp_path)
    output = capsys.readouterr().out
    assert "closed.dcm: It cannot be read: Permission denied. Let the user" in output
    assert output.endswith("1 stored, 1 skipped.\n")


def test_a_missing_path_is_an_error(tmp_path):
    with pytest.raises(CommandError, match="does not exist"):
        call_command("import", tmp_path / "nothing")


STEP = {"ScheduledProcedureStepSequence": [dataset(Modality="OP")], "StudyInstanceUID": "2.25.1"}
DCMTK_FILE = "1.2.276.0.7230010.3.1.0.1"


@pytest.mark.parametrize(
    ("sop_class", "values", "reason"),
    [
        (DCMTK_FILE, STEP, "It is a worklist entry"),
        (PHOTOGRAPH, STEP, "It is a worklist entry"),
        ("1.2.840.10008.5.1.4.31", {}, "It is a worklist entry"),
        (None, STEP, "It is a worklist entry"),
        (DCMTK_FILE, {"QueryRetrieveLevel": "IMAGE", "SOPClassUID": PHOTOGRAPH}, "It is a query"),
        (DCMTK_FILE, {}, "It has no SOP class and no content"),
    ],
)
def test_a_worklist_entry_or_a_query_makes_no_patient(tmp_path, capsys, sop_class, values, reason):
    entry = encode(dataset(AccessionNumber="A1", PatientName="Other^Otto", PatientID="W1", **values), False, True)
    start = part10.header(sop_class, "2.25.2", ExplicitVRLittleEndian) if sop_class else b""
    (tmp_path / "entry.wl").write_bytes(start + entry)
    save(image(QueryRetrieveLevel="IMAGE", **STEP), tmp_path)
    call_command("import", tmp_path)
    assert f"entry.wl: {reason}" in capsys.readouterr().out
    assert Patient.objects.get().patient_id == "P1"
