"""Tests that the import page and `forum import` say what to do about a bad file, and name no path on the server."""

import errno
import gzip
import io
import os
import shutil
import tempfile
import zipfile
from pathlib import Path

import pytest
from django.core.management import CommandError, call_command
from django.db import OperationalError

from forum.archive.models import Instance, StorageSettings
from forum.db import writer
from tests.support.objects import file_bytes, image, pdf_bytes
from tests.support.stations import picture
from tests.support.stored import put, register


def zipped(**members):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return packed.getvalue()


def encrypted_zip():
    data = bytearray(zipped(secret=b"anything"))
    flags = data.index(b"PK\1\2") + 8
    data[flags] |= 1
    return bytes(data)


def encrypted_pdf():
    """Return a PDF whose encryption dictionary no empty password opens."""
    lock = b"/Encrypt << /Filter /Standard /V 1 /R 2 /P -4 /O <%s> /U <%s> >> /Root" % (b"ab" * 32, b"cd" * 32)
    return pdf_bytes(["red"]).replace(b"/Root", lock)


BAD_FILES = {
    "cut DICOM": (lambda: file_bytes(image())[:-9], "damaged or incomplete", "Export it again"),
    "only a preamble": (lambda: file_bytes(image())[:132], "damaged or incomplete", "Export it again"),
    "text": (lambda: b"Dear colleague", "not a DICOM", "Save or print it as a PDF"),
    "empty": (lambda: b"", "It is empty", "Export it again"),
    "encrypted ZIP": (encrypted_zip, "needs a password", "Unpack the ZIP first"),
    "ZIP in a ZIP": (lambda: zipped(inner=zipped(one=b"1")), "ZIP inside a ZIP", "Unpack the outer one"),
    "cut ZIP": (lambda: zipped(one=b"1")[:-30], "cut off", "download the ZIP again"),
    "damaged member": (lambda: zipped(one=b"words").replace(b"words", b"w0rds"), "damaged in its ZIP", "ZIP again"),
    "gzip": (lambda: gzip.compress(b"1"), "not as a ZIP", "Unpack it"),
    "HEIC": (lambda: b"\0\0\0\x18ftypheic\0\0\0\0mif1heic", "HEIC photo", "Save it as JPEG"),
    "WebP": (lambda: picture("WEBP"), "WebP picture", "Save it as JPEG"),
    "letter": (lambda: zipped(**{"[Content_Types].xml": b"", "logo.png": picture("PNG")}), "office", "as a PDF"),
    "broken picture": (lambda: picture("PNG")[:60], "damaged", "Export it again"),
    "broken PDF": (lambda: b"%PDF-1.4 cut", "PDF is damaged", "Export it again"),
    "encrypted PDF": (encrypted_pdf, "needs a password", "print it to a new PDF"),
}


@pytest.fixture
def upload(administrator, settings):
    """Return a function that sends a file to an import page, and returns the results, which must name no path."""

    def send(data, url="/import/"):
        response = administrator.generic("POST", f"{url}?name=file&batch=2.25.1", data, "application/octet-stream")
        assert str(settings.DATA_DIR).strip("/") not in response.text and "incoming" not in response.text
        return response.json()["results"]

    return send


@pytest.mark.parametrize("kind", BAD_FILES)
def test_a_bad_file_is_explained_with_what_to_do(upload, tmp_path, capsys, kind):
    make, problem, advice = BAD_FILES[kind]
    patient = register()
    (result,) = upload(make(), f"/patients/{patient.pk}/import/")
    (tmp_path / "file").write_bytes(make())
    with pytest.raises(CommandError):
        call_command("import", tmp_path / "file", patient_id=patient.patient_id)
    for text in (result["text"], capsys.readouterr().out):
        assert problem in text and advice in text
    assert result["failed"] and not Instance.objects.exists()


def test_a_picture_without_a_patient_and_a_changed_copy(upload):
    assert "Import it into the patient's record" in upload(picture())[0]["text"]
    put(image(SOPInstanceUID="2.25.7"))
    assert "What is stored was kept" in upload(file_bytes(image(SOPInstanceUID="2.25.7")))[0]["text"]


def test_a_disc_with_missing_files(upload, tmp_path):
    put(image(), image())
    call_command("export", tmp_path / "disc")
    (result,) = upload((tmp_path / "disc" / "DICOMDIR").read_bytes())
    assert result["failed"] and "whole folder into a ZIP" in result["text"]
    next((tmp_path / "disc").glob("DICOM/*/I0000001")).unlink()
    stored, missing = upload(Path(shutil.make_archive(tmp_path / "packed", "zip", tmp_path, "disc")).read_bytes())
    assert stored["text"].startswith("Already there") and missing["failed"]
    assert "I0000001: The DICOMDIR lists it, but it is not there. Copy the whole disc again" in missing["text"]


def refuse_new_files(monkeypatch, number, suffix):
    """Make the system refuse to create files. A folder's mode would not do, since the tests may run as root."""
    real = os.open

    def refuse(path, flags, *arguments, **options):
        if flags & os.O_CREAT and str(path).endswith(suffix):
            raise OSError(number, os.strerror(number), str(path))
        return real(path, flags, *arguments, **options)

    monkeypatch.setattr(os, "open", refuse)


def break_database(monkeypatch):
    def fail(*_):
        raise OperationalError(f"unable to open {tempfile.gettempdir()}/index")

    monkeypatch.setattr(writer, "run", fail)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda _: StorageSettings(min_free_mb=2_000_000_000).save(), "free"),
        (lambda patch: refuse_new_files(patch, errno.ENOSPC, ".dcm"), "disk is full"),
        (lambda patch: refuse_new_files(patch, errno.EROFS, ".dcm"), "cannot write to its storage: Read-only"),
        (lambda patch: refuse_new_files(patch, errno.EACCES, ""), "cannot write to its storage: Permission denied"),
        (break_database, "cannot write to its database"),
    ],
)
def test_a_fault_of_the_store_is_not_blamed_on_the_file(upload, monkeypatch, tmp_path, fault, words):
    put(image())
    data = zipped(one=file_bytes(image()), two=file_bytes(image()))
    (tmp_path / "exams.zip").write_bytes(data)
    call_command("thumbnails")  # A process takes its lock on the data folder once.
    with monkeypatch.context() as patch:
        fault(patch)
        (result,) = upload(data)
        with pytest.raises(CommandError, match=f"{words}.* run this again"):
            call_command("import", tmp_path / "exams.zip")
    assert words in result["text"] and "Ask an administrator" in result["text"] and result["retry"]
    assert Instance.objects.count() == 1
