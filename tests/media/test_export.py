import io
import zipfile
from datetime import timedelta

import pytest
from django.core.management import CommandError, call_command
from django.utils import timezone
from pydicom import dcmread, examples
from pydicom.encaps import encapsulate
from pydicom.fileset import FileSet
from pydicom.uid import JPEG2000Lossless, RLELossless

from forum.archive import recycle_bin
from forum.archive.identity import corrections
from forum.archive.models import Binned, Instance
from forum.jobs.models import Job
from forum.media import burning, writers
from forum.media.models import Burner
from tests.support.objects import dataset, errors_in, image, pdf_document, sibling
from tests.support.stored import TESTER, file_of, patient_of, put, row_of, run_jobs

ROOT = "1.2.840.10008.5.1.4.1.1."


def export(*arguments):
    call_command("export", *map(str, arguments), stdout=(output := io.StringIO()))
    return output.getvalue()


def read(folder):
    return [one.load() for one in FileSet(folder / "DICOMDIR")]


def test_each_kind_gets_its_record_with_the_defaults(archive, tool, tmp_path):
    bare = dict.fromkeys(("PatientName", "StudyDate", "StudyTime", "Modality", "SeriesNumber", "InstanceNumber"))
    first = put(image(**bare), pdf_document(["red"])[0])
    shown = dataset(
        SeriesInstanceUID="2.25.1",
        ReferencedImageSequence=[dataset(ReferencedSOPClassUID=first.SOPClassUID, ReferencedSOPInstanceUID="2.25.2")],
    )
    for number in ("88.11", "88.59", "11.1", "66", "78.2", "80.1"):
        put(image(SOPClassUID=ROOT + number, PixelData=None, ReferencedSeriesSequence=[shown]))
    export(tmp_path / "out")
    records = dcmread(tmp_path / "out" / "DICOMDIR").DirectoryRecordSequence
    kinds = [
        "IMAGE",
        "ENCAP DOC",
        "SR DOCUMENT",
        "KEY OBJECT DOC",
        "PRESENTATION",
        "RAW DATA",
        "MEASUREMENT",
        "MEASUREMENT",
    ]
    assert [one.DirectoryRecordType for one in records if "ReferencedFileID" in one] == kinds
    patient, study, series, instance = records[:4]
    assert (patient.PatientName, study.StudyID, study.StudyDate) == (
        "NO NAME",
        "ABSENT",
        f"{timezone.localdate():%Y%m%d}",
    )
    assert (series.Modality, series.SeriesNumber, instance.InstanceNumber) == ("OT", 0, 0)
    assert errors_in(tool, (tmp_path / "out" / "DICOMDIR").read_bytes(), tmp_path) == []
    assert len(read(tmp_path / "out")) == 8


@pytest.mark.parametrize("profile", ["STD-GEN-CD", "STD-GEN-DVD-JPEG"])
def test_a_disc_is_read_by_xorriso_and_imports_unchanged(archive, tool, tmp_path, profile):
    first = image(PatientName="<b>Müller^Zoë")
    put(first, sibling(first), pdf_document(["red"], PatientName=first.PatientName)[0])
    before = dict(Instance.objects.values_list("uid", "content_hash"))
    export(tmp_path / "disc.iso", "--patient-id", "P1", "--profile", profile)
    tool("xorriso", "-osirrox", "on", "-indev", tmp_path / "disc.iso", "-extract", "/", tmp_path / "disc")
    assert first in read(tmp_path / "disc")
    assert (b"NSR0" in (tmp_path / "disc.iso").read_bytes()[:65536]) == ("DVD" in profile)
    index = (tmp_path / "disc" / "index.html").read_text()
    assert (
        "&lt;b&gt;Müller, Zoë" in index and index.count("<img") == len(list(tmp_path.glob("disc/PREVIEW/*/*.JPG"))) == 3
    )

    recycle_bin.delete(patient_of(first), list(Instance.objects.values_list("pk", flat=True)), TESTER)
    recycle_bin.purge(list(Binned.objects.values_list("pk", flat=True)), TESTER)
    call_command("import", tmp_path / "disc", "--patient-id", "P1", stdout=(output := io.StringIO()))
    assert output.getvalue() == "3 stored, 0 skipped.\n"
    assert dict(Instance.objects.values_list("uid", "content_hash")) == before


def test_a_profile_decompresses_or_says_that_it_cannot(archive, tmp_path):
    packed = image()
    pixels = packed.PixelData
    packed.compress(RLELossless, generate_instance_uid=False)
    put(
        packed,
        image(syntax=JPEG2000Lossless, PixelData=encapsulate([b"scrambled!"])),
        examples.get_path("jpeg2k").read_bytes(),
    )
    assert "which STD-GEN-CD does not allow" in export(tmp_path / "cd", "--profile", "std-gen-cd")
    assert [one.file_meta.TransferSyntaxUID.is_compressed for one in read(tmp_path / "cd")] == [False, True, False]
    assert read(tmp_path / "cd")[0].PixelData == pixels
    assert export(tmp_path / "dvd").startswith("3 instances as STD-GEN-DVD-J2K")


def test_what_does_not_fit_goes_on_further_discs(archive, tmp_path):
    put(first := image(700, 700), *(sibling(first, rows=700, columns=700) for _ in range(4)))
    export(tmp_path / "d.iso", "--capacity-mb", 3)
    export(tmp_path / "d", "--capacity-mb", 3)
    assert [len(read(tmp_path / name)) for name in ("d", "d-2", "d-3")] == [2, 2, 1]
    assert [path.stat().st_size <= 3 << 20 for path in tmp_path.glob("*.iso")] == [True] * 3


def test_a_disc_holds_a_limited_number_of_instances(archive, tmp_path, monkeypatch):
    monkeypatch.setattr("forum.media.filesets.MAX_ON_A_DISC", 2)
    put(image(), image(), image())
    export(tmp_path / "d.iso")
    assert sorted(path.name for path in tmp_path.glob("*.iso")) == ["d-2.iso", "d.iso"]


def test_the_command_overwrites_nothing_and_names_what_is_lost(archive, tmp_path):
    file_of(put(image(), image())).unlink()
    with pytest.raises(CommandError, match="1 instances were left out"):
        export(tmp_path / "a.zip")
    with pytest.raises(CommandError, match="already exists"):
        export(tmp_path / "a.zip")
    with pytest.raises(CommandError, match="There is no study"):
        export(tmp_path / "b", "--study", "2.25.1")


def test_downloads_from_the_record(administrator, tmp_path):
    own, other = put(image()), put(image(PatientID="P2"))
    corrections.edit(patient_of(own), {"name": "Neu^Zoë"}, TESTER)
    url, chosen = f"/patients/{patient_of(own).pk}/export/", {"d": [row_of(own).pk, row_of(other).pk]}
    zipfile.ZipFile(io.BytesIO(administrator.post(url, chosen).getvalue())).extractall(tmp_path)
    assert [one.PatientName for one in read(tmp_path)] == ["Neu^Zoë"]
    assert administrator.post(url, chosen | {"iso": ""}).getvalue()[32769:32774] == b"CD001"
    burner = Burner.objects.create(name="Robot", folder=tmp_path / "robot", as_folders=True)
    administrator.post(url, chosen | {"burner": burner.pk})
    run_jobs()
    assert "Check that its share is connected" in administrator.get("/exchange/discs/").text
    (tmp_path / "robot").mkdir()
    run_jobs(waiting_too=True)
    assert [len(read(folder)) for folder in (tmp_path / "robot").iterdir()] == [1]


@pytest.mark.parametrize(("trigger", "discs"), [("delay", 2), ("daily", 1), ("full", 1)])
def test_a_rule_waits_for_its_moment(archive, tmp_path, trigger, discs):
    earlier = timezone.localtime() - timedelta(hours=1)
    Burner.objects.create(
        name="Robot",
        folder=tmp_path,
        trigger=trigger,
        time=earlier.time(),
        capacity_mb=2 if trigger == "full" else None,
    )

    def written():
        burning.RULES.wake()
        for _ in range(3):
            run_jobs(waiting_too=True)
        return len(list(tmp_path.glob("*.iso")))

    put(image(700, 700))
    assert written() == 0
    put(image(700, 700, PatientID="P2"))
    Instance.objects.update(received_at=earlier)
    Burner.objects.update(last_at=earlier - timedelta(minutes=1))
    assert written() == discs


def test_an_error_without_a_number_is_told_in_its_own_words(archive, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("The share has gone.")

    put(image())
    monkeypatch.setattr(writers, "to_images", fail)
    with pytest.raises(CommandError, match="could not be written: The share has gone"):
        export(tmp_path / "disc.iso")
    burning.order(Burner.objects.create(name="Robot", folder=str(tmp_path)), Instance.objects.all(), "test")
    run_jobs()
    assert Job.objects.get(kind=burning.DISC).last_error.endswith(": The share has gone.")
