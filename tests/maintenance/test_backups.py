"""Backups keep generations and say when they fail, and what is restored from one starts paused."""

import shutil
import sqlite3
from datetime import date, timedelta

import pytest
from django.core.management import CommandError
from django.db import connection
from django.utils import timezone

from dimse_gateway.link.models import File, Station
from dimse_gateway.link.watcher import WATCHING
from forum.access.models import User
from forum.access.roles import Role
from forum.archive import recycle_bin
from forum.archive.identity import reassignment
from forum.archive.models import Binned
from forum.archive.storage import volumes
from forum.jobs.models import Job
from forum.maintenance import backup_retention, backups, database_copy
from forum.nodes.models import Node
from tests.support.indexes import dump, forum, lose_database, places, put_back
from tests.support.objects import PHOTOGRAPH, image
from tests.support.stations import picture
from tests.support.stored import TESTER, location, patient_of, put, register, row_of, run_jobs
from tests.support.web import Api


def lose_everything():
    lose_database()
    for folder in ("objects", "journal"):
        for path in location(f"../{folder}").rglob("*.*"):
            path.unlink()
    for mark in ("store", "live-index", "position"):
        location(f"../{mark}").unlink()


def restore(folder, *options):
    lose_everything()
    # The data folder also holds the test database, so it does not count as empty.
    return forum("restore", folder, "--keep-files", *options)


def on_day(monkeypatch, day):
    monkeypatch.setattr(backups.timezone, "localdate", lambda *_: day)


def test_a_year_of_nightly_backups_keeps_days_weeks_and_months(tmp_path):
    (database := tmp_path / "database").write_bytes(b"rows")
    last = date(2027, 3, 10)
    backup_retention.add(tmp_path, database, date(2099, 1, 1))
    for day in (last - timedelta(back) for back in range(420, -1, -1)):
        backup_retention.add(tmp_path, database, day)
        backup_retention.thin_out(tmp_path, day)
    daily = [f"2027-03-{day:02}" for day in range(10, 3, -1)]
    weekly = ["2027-02-28", "2027-02-21", "2027-02-14"]
    monthly = ["2027-01-31", "2026-12-31", "2026-11-30", "2026-10-31", "2026-09-30", "2026-08-31"]
    monthly += ["2026-07-31", "2026-06-30", "2026-05-31", "2026-04-30"]
    assert list(map(str, backup_retention.days_in(tmp_path))) == ["2099-01-01", *daily, *weekly, *monthly]


def test_an_older_generation_restores_with_the_images_and_corrections_that_came_after(archive, tmp_path, monkeypatch):
    def purge(one):
        recycle_bin.delete(patient_of(one), [row_of(one).pk], TESTER)
        recycle_bin.purge([Binned.objects.get().pk], TESTER)

    wrong, purged, folder = put(image()), put(image()), tmp_path / "b"
    forum("backup", folder)
    purge(purged)
    forum("node", "add", "REMOVED")
    on_day(monkeypatch, date(2040, 1, 2))
    forum("backup", folder)
    reassignment.reassign(
        patient_of(wrong), [row_of(wrong).pk], reassignment.Destination(register(patient_id="P2")), TESTER
    )
    put(image(PatientID="P3"))
    Node.objects.all().delete()
    on_day(monkeypatch, date(2040, 1, 3))
    forum("backup", folder)
    before = places()
    with pytest.raises(CommandError, match=r"no generation of 2040-01-01\. It has: 2040-01-03, 2040-01-02"):
        restore(folder, "--generation", "2040-01-01")
    forum("restore", folder, "--keep-files", "--generation", "2040-01-02")
    assert places() == before and "REMOVED" in forum("node", "list")
    forum("verify")


@pytest.mark.parametrize("how", ["empty", "missing", "link"])
def test_a_target_whose_backup_has_gone_is_refused_and_the_failure_shows(administrator, tmp_path, how):
    disk, folder = tmp_path / "disk", tmp_path / "disk/forum"
    put(image())
    forum("backup", folder)
    shutil.rmtree(disk)
    if how != "missing":
        folder.mkdir(parents=True)
    if how == "link":
        (folder := tmp_path / "link").symlink_to(disk / "forum")
    with pytest.raises(CommandError, match="Check that its disk is mounted"):
        forum("backup", f"{folder}/")
    assert not list(tmp_path.rglob("*.json")) and disk.exists() == (how != "missing")
    assert "held a backup, which is no longer there" in administrator.get("/status/").text
    metrics = Api("integration").get("/metrics").text
    assert (
        'forum_last_run_clean{kind="backup"} 0.0' in metrics and 'last_clean_run_timestamp_seconds{kind="b' in metrics
    )
    forum("backup", folder, "--start-anew")
    assert "did not succeed" not in administrator.get("/status/").text


def test_a_damaged_file_from_after_the_generation_is_not_taken_for_sound(archive, tmp_path, monkeypatch):
    put(image())
    on_day(monkeypatch, date(2040, 1, 2))
    forum("backup", tmp_path / "b")
    later = row_of(put(image()))
    on_day(monkeypatch, date(2040, 1, 3))
    forum("backup", tmp_path / "b")
    copy = tmp_path / "b/objects" / later.path
    copy.write_bytes(copy.read_bytes()[:-2] + b"??")
    with pytest.raises(CommandError, match="1 files of the backup are damaged"):
        restore(tmp_path / "b", "--generation", "2040-01-02")
    assert "1 files checked, 0 problems" in forum("verify")


@pytest.mark.parametrize("since", ["an image", "a correction", "a restore"])
def test_an_older_copy_of_the_whole_archive_leaves_the_newer_backup_alone(archive, settings, tmp_path, since):
    one, folder = put(image()), tmp_path / "b"
    forum("backup", folder)
    older = dump(tmp_path / "dump")
    marks = {name: (settings.DATA_DIR / name).read_bytes() for name in ("store", "live-index", "position")}
    if since == "an image":
        put(image())
    elif since == "a correction":
        recycle_bin.delete(patient_of(one), [row_of(one).pk], TESTER)
    else:
        restore(folder)
        forum("resume")
    forum("backup", folder)
    newer = (folder / backups.INDEX).read_bytes()

    put_back(older)
    for name, content in marks.items():
        (settings.DATA_DIR / name).write_bytes(content)
    with pytest.raises(CommandError, match="holds a newer database"):
        forum("backup", folder, "--start-anew")
    assert (folder / backups.INDEX).read_bytes() == newer
    forum("backup", tmp_path / "new")


def test_a_new_archive_with_the_same_secret_leaves_the_backup_alone_but_a_rebuilt_one_goes_on(archive, tmp_path):
    put(image())
    forum("backup", tmp_path / "b")
    lose_database()
    forum("rebuild")
    forum("backup", tmp_path / "b")
    lose_everything()
    with pytest.raises(CommandError, match="holds a newer database"):
        forum("backup", tmp_path / "b")


def test_a_full_target_fails_with_one_line(archive, tmp_path, monkeypatch):
    def full(path):
        raise sqlite3.OperationalError("database or disk is full")

    monkeypatch.setattr(database_copy, "snapshot", full)
    with pytest.raises(CommandError, match="database or disk is full"):
        forum("backup", tmp_path / "b")


def test_a_backup_that_breaks_off_is_on_record(administrator, tmp_path, monkeypatch):
    def snapshot(*_):
        assert "still running, or it was cut off" in administrator.get("/status/").text
        raise KeyboardInterrupt

    monkeypatch.setattr(database_copy, "snapshot", snapshot)
    with pytest.raises(KeyboardInterrupt):
        forum("backup", tmp_path / "b")
    assert "ended with KeyboardInterrupt" in administrator.get("/status/").text


def test_a_restored_archive_stores_and_answers_but_acts_on_nothing_outside(device, receiver, administrator, tmp_path):
    target, listener = receiver(), receiver("DEVICE")
    (camera := tmp_path / "camera").mkdir()
    station = Station.objects.create(name="Slit lamp", ae_title="SLIT", modality="OP", folder=camera, settle_seconds=0)
    WATCHING.wake()
    forum("forward", "add", "--to", "RECEIVER")
    old, binned = put(image()), put(image())
    recycle_bin.delete(patient_of(binned), [row_of(binned).pk], TESTER)
    device.ask_commitment([(PHOTOGRAPH, old.SOPInstanceUID)])
    Job.objects.filter(kind="commitment report").update(attempts=1, give_up_at=timezone.now())
    forum("backup", tmp_path / "b")
    assert "forum resume" in restore(tmp_path / "b")

    new = image()
    assert device.store(new) == [0] and device.fetch(old).PixelData == old.PixelData
    device.ask_commitment([(PHOTOGRAPH, new.SOPInstanceUID)])
    (camera / "eye.jpg").write_bytes(picture())
    administrator.get(f"/stations/{station.pk}/")
    administrator.post("/bin/purge/", {"b": Binned.objects.get().pk})
    run_jobs(waiting_too=True)
    assert not target.instances and len(listener.reports) == 1 and not File.objects.exists() and Binned.objects.exists()
    with pytest.raises(CommandError, match="forum resume"):
        forum("backup", tmp_path / "b")
    for path in ("/", "/status/", "/admin/", "/schedule/", f"/patients/{patient_of(old).pk}/view/?d={row_of(old).pk}"):
        assert "restored from a backup, and is paused" in administrator.get(path, follow=True).text
    assert "forum_paused 1.0" in Api("integration").get("/metrics").text

    assert "is paused" not in administrator.post("/status/resume/", follow=True).text
    run_jobs(waiting_too=True)
    assert len(target.instances) == 2 and len(listener.reports) == 2 and File.objects.exists()
    forum("backup", tmp_path / "b")


def test_only_an_administrator_resumes(archive, client, tmp_path):
    forum("backup", tmp_path / "b")
    restore(tmp_path / "b")
    assert "is paused" in client.get("/login/").text
    client.force_login(User.objects.create_user("doctor", role=Role.CLINICIAN))
    assert "resume</button>" not in client.get("/").text and client.post("/status/resume/").status_code == 403
    assert [forum("resume"), forum("resume")] == ["The archive has resumed.\n", "The archive was not paused.\n"]


def test_a_database_on_a_network_file_system_is_warned_of(administrator, monkeypatch):
    monkeypatch.setattr(volumes, "network_filesystem", lambda _: "nfs4")
    is_sqlite = connection.vendor == "sqlite"
    assert ("nfs4" in administrator.get("/status/").text, "nfs4" in forum("verify")) == (is_sqlite, is_sqlite)
