"""An index that is behind, or has been moved away from, refuses everything but recovery."""

import shutil
import sqlite3
import subprocess
from contextlib import closing

import psycopg
import pytest
from django.core.management import CommandError

from forum.archive import ingest, recycle_bin
from forum.archive.errors import OutOfSpace, StoreAway
from forum.archive.identity import corrections, eyes, reassignment
from forum.archive.models import Binned, Instance, Patient
from forum.archive.storage import live_index, positions, store_marks, stores
from forum.jobs import queue
from forum.maintenance import journal
from forum.maintenance.models import Run
from tests.support import servers
from tests.support.indexes import dump, forum, lose_database, places, put_back
from tests.support.objects import file_bytes, image, save, sibling
from tests.support.peers import Device
from tests.support.processes import wait_until
from tests.support.stored import TESTER, all_files, file_of, location, patient_of, put, register, row_of, run_jobs
from tests.support.wire import rejection


def stored(one):
    put(image(PatientID="P2"))


def reassigned(one):
    reassignment.reassign(
        patient_of(one), [row_of(one).pk], reassignment.Destination(register(patient_id="P2")), TESTER
    )


def given_another_eye(one):
    eyes.change(patient_of(one), [row_of(one).pk], "L", TESTER)


def replaced(one):
    put(sibling(one, SOPInstanceUID=one.SOPInstanceUID), duplicates="replace")


def lost_and_sent_again(one):
    file_of(one).unlink()
    put(one)


def purged(one):
    recycle_bin.delete(patient_of(one), [row_of(one).pk], TESTER)
    recycle_bin.purge([Binned.objects.get().pk], TESTER)


def stored_and_deleted(one):
    new = put(image())
    recycle_bin.delete(patient_of(new), [row_of(new).pk], TESTER)


@pytest.fixture
def one(archive):
    forum("node", "list")
    return put(image())


@pytest.mark.parametrize(
    "since", [stored, reassigned, given_another_eye, replaced, lost_and_sent_again, purged, stored_and_deleted]
)
def test_an_older_index_refuses_every_command_until_it_has_caught_up(one, since, tmp_path):
    older = dump(tmp_path / "dump")
    since(one)
    forum("node", "list")
    before, files, entries = places(), all_files(), list(journal.numbered(stores.current()))
    put_back(older)
    for command in (["node", "list"], ["verify", "--repair"], ["backup", tmp_path / "b"], ["serve"], ["resume"]):
        with pytest.raises(CommandError, match=r"out of date.*`forum catchup`"):
            forum(*command)
    assert (all_files(), list(journal.numbered(stores.current()))) == (files, entries)
    forum("catchup")
    assert places() == before
    forum("verify")


def test_a_copy_that_lacks_nothing_is_not_behind(one, tmp_path):
    put_back(dump(tmp_path / "dump"))
    forum("verify")


def test_a_file_that_a_crash_left_does_not_put_the_index_behind(one):
    file_of(one).with_name("f" * 32 + ".dcm").write_bytes(file_bytes(image()))
    forum("node", "list")


def test_the_same_copy_can_catch_up_twice(one, tmp_path):
    older = dump(tmp_path / "dump")
    for patient_id in ("P2", "P3"):
        new = put(image(PatientID=patient_id))
        corrections.edit(patient_of(new), {"name": "Neu^Zoë"}, TESTER)
        before = places()
        put_back(older)
        forum("catchup")
        assert places() == before


def test_the_index_that_another_has_replaced_is_no_longer_live(one, tmp_path):
    older = dump(tmp_path / "older")
    put(image(PatientID="P3"), image(PatientID="P4"))
    newer = dump(tmp_path / "newer")
    put_back(older)
    forum("catchup")
    reassigned(one)
    before = places()
    put_back(newer)
    with pytest.raises(CommandError, match="out of date"):
        forum("node", "list")
    # Its keys may name other patients than the journal's do.
    with pytest.raises(CommandError, match="rebuilt since"):
        forum("catchup")
    lose_database()
    forum("rebuild")
    assert places() == before


@pytest.mark.parametrize("lost", [["live-index"], ["position"], ["live-index", "position"]])
def test_marks_that_are_missing_or_damaged_are_written_again(one, lost):
    for name in lost:
        location(f"../{name}").write_bytes(b"\xff" * 70)
    forum("node", "list")
    put(image())
    assert store_marks.read()[1:] == live_index.of_database()[1:3]


def test_the_journal_alone_shows_that_an_index_of_the_first_format_is_behind(one, tmp_path):
    older = dump(tmp_path / "dump")
    reassigned(one)
    put_back(older)
    for name in ("live-index", "position"):
        location(f"../{name}").unlink()
    with pytest.raises(CommandError, match="out of date"):
        forum("node", "list")


def test_catching_up_misses_the_newest_entries_of_the_journal(one, tmp_path):
    older = dump(tmp_path / "dump")
    reassigned(one)
    put_back(older)
    stores.current().remove(max(journal.numbered(stores.current()))[1])
    with pytest.raises(CommandError, match="catchup --despite-gaps"):
        forum("catchup")
    with pytest.raises(CommandError, match="has not finished"):
        forum("node", "list")
    forum("catchup", "--despite-gaps")
    forum("node", "list")


def test_an_index_that_is_put_back_under_the_running_archive_closes_every_door(
    one, gateway, emr, administrator, tmp_path, monkeypatch
):
    monkeypatch.setattr(ingest, "SECONDS_BETWEEN_CHECKS", 0)
    ran = []
    monkeypatch.setitem(queue.handlers, "test", ran.append)
    queue.add("test", "A job", {})
    older, intake = dump(tmp_path / "dump"), ingest.Intake(TESTER, "refuse")
    reassigned(one)
    put_back(older)
    with intake.receive() as incoming, pytest.raises(OutOfSpace, match="out of date"):
        incoming.write(file_bytes(image()))
        intake.store(incoming)
    for path in ("/", f"/patients/{patient_of(one).pk}/", "/api/v1/patients/", "/dicomweb/studies", "/healthz"):
        answer = administrator.get(path)
        assert answer.status_code == 503 and "Müller" not in answer.text
    assert rejection(gateway.port)
    assert "Out of service" in administrator.get("/", headers={"Accept": "text/html"}).text
    assert "207" in emr.send("ADT^A28", "PID|||N1||Neu^Nora")
    run_jobs()
    assert not ran and Instance.objects.count() == 1 and Patient.objects.count() == 1


def test_an_empty_mount_point_for_the_objects_is_refused(one, tmp_path):
    forum("backup", tmp_path / "b")
    shutil.move(location(""), tmp_path / "volume")
    try:
        location("").mkdir()
        with pytest.raises(CommandError, match="mount it"):
            forum("import", save(image(), tmp_path / "in"))
        with pytest.raises(CommandError, match="mount it"):
            forum("backup", tmp_path / "b")
        assert "mount it" in Run.objects.get(kind=Run.BACKUP).summary
    finally:
        location("").rmdir()
        shutil.move(tmp_path / "volume", location(""))
    forum("import", tmp_path / "in")


def test_a_file_that_outlived_its_purge_is_not_indexed_by_a_later_catchup(one):
    path = file_of(one)
    content = path.read_bytes()
    recycle_bin.delete(patient_of(one), [row_of(one).pk], TESTER)
    recycle_bin.purge([Binned.objects.get().pk], TESTER)
    path.write_bytes(content)
    forum("catchup")
    assert not Instance.objects.exists()


def test_an_older_copy_of_the_data_folder_is_refused_until_it_is_repaired(one, tmp_path, settings):
    older_position = (settings.DATA_DIR / "position").read_bytes()
    file_of(put(image())).unlink()
    forum("node", "list")
    (settings.DATA_DIR / "position").write_bytes(older_position)
    with pytest.raises(CommandError, match="is an older copy"):
        forum("import", save(image(), tmp_path / "in"))
    with pytest.raises(CommandError, match="1 problem"):
        forum("verify", "--repair")
    forum("import", tmp_path / "in")


def test_the_newer_of_two_databases_marks_the_store_when_it_starts(one, tmp_path, settings):
    older, older_position = dump(tmp_path / "dump"), (settings.DATA_DIR / "position").read_bytes()
    put(image())
    (settings.DATA_DIR / "position").write_bytes(older_position)
    forum("verify")
    put_back(older)
    with pytest.raises(CommandError, match="forum catchup"):
        forum("verify", "--repair")


def test_another_database_may_take_a_store_that_is_still_unused(archive, tmp_path):
    forum("node", "list")
    tried = dump(tmp_path / "dump")
    lose_database()
    forum("import", save(image(), tmp_path / "in"))
    put_back(tried)
    with pytest.raises(CommandError, match="out of date"):
        forum("node", "list")


def test_a_host_that_lacks_both_urls_does_not_start_a_new_archive(archive, bucket, settings, tmp_path):
    lose_database()
    settings.STORAGE_URL = bucket.url
    forum("backup", tmp_path / "b")
    lose_database()
    settings.STORAGE_URL = ""
    for command in (["import", save(image(), tmp_path / "in")], ["backup", tmp_path / "b"]):
        with pytest.raises(CommandError, match="Set FORUM_DATABASE_URL and FORUM_STORAGE_URL"):
            forum(*command)


@pytest.mark.own_database
def test_an_old_sqlite_file_is_refused_after_a_kill(installations, tmp_path):
    archive, first, second = installations(database_url=""), image(), image()
    archive.forum("node", "add", "DEVICE")
    device, database = Device(archive.start().dicom_port), archive.data / "index.sqlite3"
    device.store(first)
    with closing(sqlite3.connect(database)) as live, closing(sqlite3.connect(tmp_path / "old")) as copy:
        live.backup(copy)
    device.store(second)
    archive.kill()
    for path in archive.data.glob("index.sqlite3*"):
        path.unlink()
    shutil.copy(tmp_path / "old", database)
    assert "forum catchup" in archive.forum("serve", check=False).stderr
    archive.forum("catchup")
    assert "2 files checked, 0 problems" in archive.forum("verify").stdout


@pytest.mark.own_database
def test_last_nights_pg_dump_is_refused_with_the_files_in_a_bucket(installations, postgresql, bucket, tmp_path):
    url, programs = postgresql.new_database(), servers.postgresql_programs()
    archive = installations(url, bucket.url)
    archive.forum("import", save(image(), tmp_path / "first"))
    subprocess.run([programs / "pg_dump", "-f", tmp_path / "dump", url], check=True)
    archive.forum("import", save(image(), tmp_path / "second"))
    with psycopg.connect(url, autocommit=True) as database:
        database.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    subprocess.run([programs / "psql", "-q", "-f", tmp_path / "dump", url], check=True, capture_output=True)
    assert "forum catchup" in archive.forum("verify", "--repair", check=False).stderr
    archive.forum("catchup")
    assert "2 files checked, 0 problems" in archive.forum("verify").stdout


@pytest.mark.parametrize("moves_files", [False, True])
def test_the_index_that_was_left_by_a_move_refuses_everything(one, bucket, moves_files, tmp_path, settings):
    forum("backup", tmp_path / "b")
    backup, before = (tmp_path / "b/backup.sqlite3").read_bytes(), dump(tmp_path / "before")
    to_bucket = ["--storage-url", bucket.url] if moves_files else []
    forum("move", "--database-url", f"sqlite:///{tmp_path}/new", *to_bucket)
    for _ in ("the index that was left", "an older copy of it"):
        for command in (["import", save(image(), tmp_path / "in")], ["backup", tmp_path / "b"], ["catchup"]):
            with pytest.raises(CommandError, match="moved away"):
                forum(*command)
        put_back(before)
    assert (tmp_path / "b/backup.sqlite3").read_bytes() == backup

    put_back(tmp_path / "new")
    settings.STORAGE_URL = bucket.url if moves_files else ""
    assert "1 files checked" in forum("verify")

    put_back(before)
    settings.STORAGE_URL = ""
    forum("catchup", "--take-over")
    forum("import", tmp_path / "in")


@pytest.mark.parametrize("how", ["verify", "flag"])
def test_a_move_finishes_without_a_file_that_is_beyond_repair(one, device, bucket, how, settings):
    lost = put(image())
    file_of(lost).unlink()
    with pytest.raises(CommandError, match="--despite-damage"):
        forum("move", "--storage-url", bucket.url)
    if how == "verify":
        with pytest.raises(CommandError, match="1 problem"):
            forum("verify", "--repair")
    flags = ["--despite-damage"] if how == "flag" else []
    assert "left behind: 1" in forum("move", "--storage-url", bucket.url, *flags)
    settings.STORAGE_URL = bucket.url
    assert device.fetch(one).PixelData == one.PixelData and device.store(lost) == [0]
    forum("verify")


def test_a_bucket_that_was_away_takes_nothing_until_its_mark_is_seen(archive, bucket, settings, monkeypatch):
    def away(*_):
        raise StoreAway("The bucket cannot be reached.")

    settings.STORAGE_URL = bucket.url
    forum("node", "list")
    put(image())
    wait_until(lambda: positions.read(stores.current()).instance_key, "the position")
    keys = bucket.keys()
    settings.STORAGE_URL = bucket.url.replace("/clinic", "/clinik")
    with monkeypatch.context() as patch:
        patch.setattr(store_marks, "read_mark", away)
        forum("node", "list")
    with pytest.raises(OutOfSpace, match="files are not in that bucket"):
        put(image())
    assert bucket.keys() == keys
