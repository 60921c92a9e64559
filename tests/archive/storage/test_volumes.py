"""The data folder's parts may be on volumes of their own."""

import errno
import os
import shutil
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from django.core.management import CommandError, call_command

from forum.archive.errors import OutOfSpace
from forum.archive.ingest import Intake
from forum.archive.models import StorageSettings
from forum.archive.storage import files, folders, stores, volumes
from forum.maintenance.status import Space
from tests.support.indexes import dump, forum, put_back
from tests.support.objects import file_bytes, image
from tests.support.stored import TESTER, file_of, put, row_of

YEAR = "objects/2031"


@pytest.fixture
def data(archive, settings, tmp_path, monkeypatch):
    """Yield a new data folder, and make the store take today for a day in 2031."""
    settings.DATA_DIR = tmp_path / "data"
    settings.DATA_DIR.mkdir()
    monkeypatch.setattr(folders, "today", lambda: f"{YEAR}/12/31")
    stores.at.cache_clear()
    yield settings.DATA_DIR
    stores.at.cache_clear()


@pytest.fixture
def volume(tmp_path):
    """Yield an empty folder on another file system than the data folder's."""
    if not os.access("/dev/shm", os.W_OK) or Path("/dev/shm").stat().st_dev == tmp_path.stat().st_dev:
        pytest.skip("There is no second file system at /dev/shm.")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        yield Path(folder)


def link(place, volume):
    place.parent.mkdir(exist_ok=True)
    place.symlink_to(volume)


def files_in(*tops):
    found = [Path(parent, name) for top in tops for parent, _, names in os.walk(top) for name in names]
    return [path for path in found if path.name != ".position"]


def store_without_copying(one, *tops):
    """Store an object, and check that the file into which it arrived is the one that is kept."""
    intake = Intake(TESTER, "refuse")
    with intake.receive() as incoming:
        incoming.write(file_bytes(one))
        (growing,) = [path.stat() for path in files_in(*tops) if path.suffix == ".dcm"]
        assert not list(stores.current().keys(stores.OBJECTS))
        intake.store(incoming)
    assert os.path.samestat(file_of(one).stat(), growing)


@pytest.mark.parametrize("place", ["objects", YEAR, "incoming"])
def test_objects_are_stored_across_volumes(data, volume, device, place):
    link(data / place, volume)
    store_without_copying(large := image(512, 512), data, volume)
    others = [image(), image(512, 512)]
    assert device.store(*others, large) == [0, 0, 0x0111]
    assert all(device.fetch(one).PixelData == one.PixelData for one in (large, *others))
    paths = sorted(f"objects/{row_of(one).path}" for one in (large, *others))
    assert list(stores.current().keys(stores.OBJECTS)) == paths
    assert len(files_in(data, volume)) == 3


def test_objects_are_stored_across_bind_mounts_of_one_file_system(data, monkeypatch):
    def rename(source, target):
        if source.is_relative_to(data / "objects") != target.is_relative_to(data / "objects"):
            raise OSError(errno.EXDEV, os.strerror(errno.EXDEV))
        source.replace(target)

    monkeypatch.setattr(Path, "rename", rename)
    store_without_copying(image(512, 512), data)


def test_an_object_that_arrives_over_new_year_stays_on_its_volume(data, volume, monkeypatch):
    link(data / "objects/2032", volume)
    intake, one = Intake(TESTER, "refuse"), image(512, 512)
    with intake.receive() as incoming:
        incoming.write(file_bytes(one))
        monkeypatch.setattr(folders, "today", lambda: "objects/2032/01/01")
        intake.store(incoming)
    assert file_of(one).read_bytes() == file_bytes(one)


def test_the_file_and_its_folder_are_synced_on_the_other_volume(data, volume, monkeypatch):
    link(data / "objects", volume)
    put(image(512, 512))
    synced = []
    monkeypatch.setattr(stores, "sync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    path = file_of(put(image(512, 512)))
    assert synced == [path.stat().st_ino, path.parent.stat().st_ino]


@pytest.mark.parametrize("place", ["objects", YEAR])
def test_litter_is_swept_and_a_volumes_own_files_are_no_orphans(data, volume, place):
    link(data / place, volume)
    with Intake(TESTER, "refuse").receive() as arriving:
        arriving.write(bytes(200_000))
        (growing,) = files_in(volume)
        litter = shutil.copy(growing, growing.with_name("cut-off.dcm"))
        strangers = [volume / "lost+found/#1234", volume / ".snapshot/copy.dcm"]
        for path in strangers:
            path.parent.mkdir()
            path.touch()
        call_command("verify")
        files.sweep()
        assert not litter.exists() and set(files_in(volume)) == {growing, *strangers}


def test_a_snapshot_of_the_data_folder_is_behind_the_volume_of_its_objects(data, tmp_path):
    (tmp_path / "volume").mkdir()
    link(data / "objects", tmp_path / "volume")
    forum("node", "list")
    put(image())
    database, snapshot = dump(tmp_path / "dump"), shutil.copytree(data, tmp_path / "snapshot", symlinks=True)
    later = put(image())
    shutil.rmtree(data)
    shutil.copytree(snapshot, data, symlinks=True)
    put_back(database)
    with pytest.raises(CommandError, match="forum catchup"):
        forum("verify", "--repair")
    forum("catchup")
    assert "2 files checked, 0 problems" in forum("verify") and file_of(later).exists()


def test_a_second_name_for_a_year_makes_no_orphans(data):
    put(image())
    (data / "objects/current").symlink_to(data / YEAR)
    assert len(list(stores.current().keys(stores.OBJECTS))) == 1


@pytest.mark.parametrize("place", ["objects", YEAR])
def test_space_is_that_of_the_objects_volume(data, volume, monkeypatch, place):
    link(data / place, volume)
    assert Space.now().capacity == shutil.disk_usage(volume).total
    statvfs, free_mb = os.statvfs, {}

    def with_less_room(path):
        is_objects = os.stat(path).st_dev == volume.stat().st_dev  # noqa: PTH116 (It may be a descriptor.)
        blocks = free_mb["objects" if is_objects else "scratch"]
        return os.statvfs_result((1 << 20, 1 << 20, 1 << 20, blocks, blocks, *statvfs(path)[5:]))

    monkeypatch.setattr(os, "statvfs", with_less_room)
    StorageSettings(min_free_mb=3000).save()
    free_mb.update(objects=5000, scratch=500)
    put(image())
    assert Space.now().free == 5000 << 20
    free_mb.update(objects=2000, scratch=5000)
    with pytest.raises(OutOfSpace, match="less than 3,000 MB"):
        put(image())
    free_mb.update(objects=5000, scratch=0)
    with pytest.raises(OutOfSpace, match="scratch"):
        put(image())


@pytest.fixture
def mounts(tmp_path, monkeypatch):
    """Replace Linux's table of mounts, and return a function that writes its rows."""
    if sys.platform != "linux":
        pytest.skip("Only Linux has this table.")
    monkeypatch.setattr(volumes, "_MOUNT_TABLE", tmp_path / "mounts")
    return lambda *rows: (tmp_path / "mounts").write_text("".join(f"source {row} rw 0 0\n" for row in rows))


def test_a_network_file_system_is_found_by_its_deepest_mount(mounts, tmp_path):
    assert volumes.network_filesystem("/srv/nas") == ""
    mounts(
        "/srv/nas/local ext4",
        "/ ext4",
        "/srv/nas autofs",
        "/srv/nas nfs4",
        "/srv/nas/local ext4",
        r"/srv/eye\040clinic cifs",
        "/srv/ssh fuse.sshfs",
        "/srv/pool fuse.mergerfs",
    )
    (tmp_path / "link").symlink_to("/srv/nas/forum")
    expected = {
        "/srv/nas/forum/index.sqlite3": "nfs4",
        tmp_path / "link": "nfs4",
        "/srv/nas2": "",
        "/srv/nas/local/forum": "",
        "/srv/eye clinic/forum": "cifs",
        "/srv/ssh": "fuse.sshfs",
        "/srv/pool": "",
    }
    assert {path: volumes.network_filesystem(path) for path in expected} == expected


def test_only_sqlite_on_a_network_file_system_is_warned_of(mounts, monkeypatch):
    connection = SimpleNamespace(vendor="sqlite", settings_dict={"NAME": "/srv/forum/index.sqlite3"})
    monkeypatch.setattr(volumes, "connection", connection)
    mounts("/ ext4", "/srv/forum/objects nfs")
    assert volumes.database_warning() == ""
    mounts("/ ext4", "/srv smb3")
    assert "network file system (smb3)" in volumes.database_warning()
    connection.vendor = "postgresql"
    assert volumes.database_warning() == ""
