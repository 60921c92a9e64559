import io
import sqlite3
import threading

import pytest
from django.core.management import CommandError, call_command
from prometheus_client.parser import text_string_to_metric_families

from forum.archive import recycle_bin
from forum.archive.ingest import Intake
from forum.archive.models import Binned
from forum.maintenance import database_copy, scrub, verification
from tests.support.objects import image, save
from tests.support.peers import Device
from tests.support.stored import TESTER, damage, file_of, location, patient_of, put, row_of, run_jobs
from tests.support.web import Api


def test_it_finds_missing_altered_and_orphaned_files_and_repairs_them(device, tmp_path):
    missing, altered, _ = (put(image()) for _ in range(3))
    call_command("backup", tmp_path / "b")
    file_of(missing).unlink()
    damage(altered)
    file_of(altered).with_name("stray.dcm").write_bytes(b"x")
    with pytest.raises(CommandError, match="3 files checked, 3 problems"):
        call_command("verify", stdout=(output := io.StringIO()))
    assert all(word in output.getvalue() for word in ("missing", "damaged", "orphan", altered.SOPInstanceUID))
    call_command("verify", "--repair", "--backup", tmp_path / "b")
    call_command("verify")
    assert device.fetch(altered).PixelData == altered.PixelData
    assert len(list(location("../lost+found").rglob("*.dcm"))) == 2


def test_a_file_that_waits_for_its_row_is_no_orphan(archive):
    put(image())
    with Intake(TESTER, "refuse").receive() as incoming:
        incoming.write(b"x")
        incoming.finish()
        path, incoming.kept = location(incoming.make_durable()), True
        call_command("verify", "--repair")
        assert path.exists()
    call_command("verify", "--repair")
    assert not path.exists()


def test_a_file_that_was_set_aside_comes_back(device):
    verification.set_aside(f"objects/{row_of(one := put(image())).path}")
    call_command("verify", "--repair")
    assert device.fetch(one).PixelData == one.PixelData


def test_a_store_that_is_not_the_databases_is_refused_until_a_backup_fills_it(archive, tmp_path):
    one, mark = put(image()), location("../store")
    call_command("backup", tmp_path / "b")
    mark.unlink()
    call_command("verify")
    mark.unlink()
    file_of(one).unlink()
    with pytest.raises(CommandError, match="files are not in"):
        call_command("node", "list")
    call_command("verify", "--repair", "--backup", tmp_path / "b")
    call_command("verify")


def test_a_damaged_backup_points_to_the_one_before(installations, tmp_path):
    old, new = installations(), installations()
    old.forum("import", save(image(), tmp_path / "in"))
    for _ in range(2):
        old.forum("backup", tmp_path / "b")
    (tmp_path / "b/backup.sqlite3").write_bytes(b"x" * 5000)
    assert "Move it away to restore previous.sqlite3" in new.forum("restore", tmp_path / "b", check=False).stderr
    (tmp_path / "b/backup.sqlite3").unlink()
    assert "Restored 1 files" in new.forum("restore", tmp_path / "b").stdout


def test_it_repairs_from_the_vna(orthanc, device):
    orthanc("VNA")
    one = put(image())
    call_command("vna", "configure", "--node", "VNA", "--delay-days", 0)
    call_command("vna", "run")
    damage(one)
    call_command("verify", "--repair")
    call_command("verify")
    assert device.fetch(one).PixelData == one.PixelData


@pytest.mark.own_database
def test_it_finds_a_damaged_database(installations, tmp_path):
    archive = installations(database_url="")
    archive.forum("import", save(image(), tmp_path / "in"))
    with sqlite3.connect(database := archive.data / "index.sqlite3") as connection:
        (page,) = connection.execute("SELECT rootpage FROM sqlite_master WHERE name = 'study_date'").fetchone()
    connection.close()
    with database.open("r+b") as file:
        file.seek((page - 1) * 4096 + 3)
        file.write(bytes(2))
    result = archive.forum("verify", check=False)
    assert result.returncode and "The database is damaged" in result.stdout


def test_the_scrub_finds_damage_for_the_status_page_and_the_metrics(device, gateway, administrator):
    device.store(one := image(), image())
    gateway.settle()
    damage(one)
    scrub.SCRUB.wake()
    run_jobs()
    shown = administrator.get("/status/").text
    assert "1 file is damaged or missing" in shown and "2 files read" in shown and "Never</span>" not in shown
    families = text_string_to_metric_families(Api("integration").get("/metrics").text)
    figures = {sample.name: sample.value for family in families for sample in family.samples}
    assert (figures["forum_instances"], figures["forum_damaged_files"]) == (2, 1)


def test_a_backup_is_incremental_and_keeps_its_good_copy(archive, tmp_path):
    def backup():
        call_command("backup", tmp_path / "b", stdout=(output := io.StringIO()))
        return output.getvalue()

    first = put(image())
    backup()
    damage(first)
    put(image())
    assert "2 files, of which 1 were copied" in backup()
    damage(put(image()))
    with pytest.raises(CommandError, match="lacks files"):
        backup()
    with pytest.raises(CommandError, match="neither empty nor a backup"):
        call_command("backup", tmp_path)


def test_a_file_that_is_purged_during_a_backup_is_no_error(archive, tmp_path, monkeypatch):
    one, snapshot = put(image(), image()), database_copy.snapshot
    recycle_bin.delete(patient_of(one), [row_of(one).pk], TESTER)

    def snapshot_then_purge(path):
        snapshot(path)
        recycle_bin.purge(list(Binned.objects.values_list("pk", flat=True)), TESTER)

    monkeypatch.setattr(database_copy, "snapshot", snapshot_then_purge)
    call_command("backup", tmp_path / "b")
    assert len(list((tmp_path / "b").rglob("*.dcm"))) == 1


def test_a_backup_under_load_restores_with_its_settings(installations, tmp_path):
    running, restored, stop = installations(), installations(), threading.Event()
    running.forum("node", "add", "DEVICE")
    token = running.forum("token", "create", "emr", "--role", "integration").stdout.strip()
    device, first = Device(running.start().dicom_port), image()
    device.store(first)

    def load():
        while not stop.is_set():
            device.store(image())

    (loader := threading.Thread(target=load)).start()
    running.forum("backup", tmp_path / "b")
    stop.set()
    loader.join()
    assert "Stop the archive" in running.forum("restore", tmp_path / "b", check=False).stderr
    restored.forum("restore", tmp_path / "b")
    assert "has data" in restored.forum("restore", tmp_path / "b", check=False).stderr
    restored.forum("verify")
    again = Device(restored.start().dicom_port)
    assert again.fetch(first).PixelData == first.PixelData and again.store(image(PatientID="NEW")) == [0]
    assert restored.get("/api/v1/patients/", Authorization=f"Bearer {token}").status == 200
    assert (restored.data / "secret").read_text() == (running.data / "secret").read_text()
