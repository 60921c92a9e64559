"""One bad object never stops the work on the others, and a store that is away is not taken for damage."""

import errno
import io
import os

import pytest
from django.core.management import CommandError, call_command

from forum.archive.errors import FileWithheld, StoreAway, Unavailable
from forum.archive.storage import files, stores
from forum.imaging.dataset import BytesSource
from forum.maintenance import scrub, verification
from forum.maintenance.models import Damage, Run
from tests.support import faulty_bucket
from tests.support.faulty_bucket import CUT_SHORT, GLACIER, HUNG_UP
from tests.support.objects import image
from tests.support.stored import file_of, put, row_of, run_jobs


@pytest.fixture(scope="module")
def _bucket():
    """Yield one server for all tests, because making a boto3 client for each would take longer than the tests."""
    with pytest.MonkeyPatch.context() as monkeypatch, faulty_bucket.serving(monkeypatch) as made:
        # So that boto3 checks what it reads, which is the harder case.
        monkeypatch.setenv("AWS_RESPONSE_CHECKSUM_VALIDATION", "when_supported")
        made.knows_crc32 = True
        yield made
    stores.at.cache_clear()


@pytest.fixture
def s3(_bucket, settings):
    _bucket.objects, _bucket.faults, _bucket.outage = {}, {}, None
    settings.STORAGE_URL = _bucket.url
    return _bucket


def key_of(instance):
    return f"objects/{row_of(instance).path}"


def read(key, whole=True):
    with stores.current().opened(key, whole) as source:
        return source.read(0, source.size)


def failing(command, *arguments):
    """Run a command that must fail, and return all that it said."""
    output = io.StringIO()
    with pytest.raises(CommandError) as raised:
        call_command(command, *arguments, stdout=output)
    return f"{output.getvalue()}{raised.value}"


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize(
    ("fault", "kind", "cause"),
    [
        (GLACIER, FileWithheld, "cold storage"),
        ((403, "AccessDenied"), FileWithheld, "AccessDenied|403"),
        ((400, "KMS.DisabledException"), FileWithheld, "KMS|400"),
        ((500, "InternalError"), Unavailable, "InternalError|500"),
        ((416, "InvalidRange"), Unavailable, "cut short"),
        (CUT_SHORT, Unavailable, "cut short"),
        (HUNG_UP, Unavailable, "ConnectionClosed"),
    ],
)
def test_the_fault_of_one_object_is_named(s3, fault, kind, cause, whole):
    stores.current().put("objects/a", BytesSource(b"pixels"))
    s3.faults["objects/a"] = fault
    with pytest.raises(Unavailable, match=cause) as raised:
        read("objects/a", whole)
    assert type(raised.value) is kind


@pytest.mark.parametrize(
    "outage", [(503, "ServiceUnavailable"), (403, "InvalidAccessKeyId"), (404, "NoSuchBucket"), (404, ""), HUNG_UP]
)
def test_a_bucket_that_is_away_is_no_damage(archive, s3, outage):
    row = row_of(put(image()))
    s3.outage = outage
    for quick in (True, False):
        with pytest.raises(StoreAway):
            verification.problem_of(row, quick)
    assert not Damage.objects.exists()


def test_a_bucket_that_is_away_for_a_moment_is_no_damage(s3):
    stores.current().put("objects/a", BytesSource(b"pixels"))
    s3.outage = [(500, "InternalError")] * 2
    assert read("objects/a") == b"pixels"


@pytest.mark.parametrize("frames", [1, 5])
def test_a_flipped_bit_stops_nothing_and_is_repaired(archive, s3, tmp_path, frames):
    flipped = put(image(1024, 1024, frames), image())
    key = key_of(flipped)
    good = s3.objects[key]
    call_command("backup", tmp_path / "before")
    damaged = s3.flip_a_bit(key)
    assert "2 files checked, 1 problem" in failing("verify")
    assert "does not match the bucket's checksum" in Damage.objects.get().problem
    assert "2 files, of which 1 were copied" in failing("backup", tmp_path / "after")
    call_command("verify", "--repair", "--backup", tmp_path / "before")
    assert (s3.objects[key], s3.objects[f"lost+found/{key}"]) == (good, damaged)
    assert not Damage.objects.exists()


def test_an_object_that_the_bucket_cannot_read_at_all_is_repaired(archive, s3, tmp_path):
    key = key_of(put(image()))
    call_command("backup", tmp_path / "b")
    s3.faults[key] = (500, "InternalError")
    call_command("verify", "--repair", "--backup", tmp_path / "b")
    assert read(key) == (tmp_path / "b" / key).read_bytes()


def test_a_resend_restores_a_flipped_object(device, s3):
    one = put(image())
    s3.flip_a_bit(key_of(one))
    assert device.store(one) == [0]
    assert device.fetch(one).PixelData == one.PixelData


@pytest.mark.parametrize("fault", [GLACIER, (403, "AccessDenied")])
def test_a_withheld_object_is_reported_and_left_alone(archive, s3, tmp_path, fault):
    withheld, flipped = put(image()), put(image())
    call_command("backup", tmp_path / "b")
    stores.current().put("objects/orphan.dcm", BytesSource(b"x"))
    s3.faults = {key_of(withheld): fault, "objects/orphan.dcm": fault}
    s3.flip_a_bit(key_of(flipped))
    scrub.SCRUB.wake()
    run_jobs()
    assert "2 files read" in Run.objects.get(kind=Run.SCRUB).summary
    assert Damage.objects.get().path == row_of(flipped).path
    s3.requests.clear()
    assert withheld.SOPInstanceUID in failing("verify", "--repair", "--backup", tmp_path / "b")
    changed = {key for method, key, _ in s3.requests if method in ("PUT", "DELETE") and "objects/" in key}
    assert changed == {key_of(flipped), f"lost+found/{key_of(flipped)}"}


def test_an_orphan_that_may_not_be_deleted_stays(s3):
    stores.current().put("objects/locked.dcm", BytesSource(b"x"))
    s3.undeletable.add("objects/locked.dcm")
    assert not verification.set_aside("objects/locked.dcm")
    assert "objects/locked.dcm" in s3.objects


def fail_for(monkeypatch, call, path, number):
    """Make a system call fail for one file or folder, until another takes its place."""
    real, stat, inode = getattr(os, call), os.stat, path.stat().st_ino

    def faulty(target, *arguments, **options):
        if (isinstance(target, int) or target in (path, str(path))) and stat(target).st_ino == inode:
            raise OSError(number, os.strerror(number), str(target))
        return real(target, *arguments, **options)

    monkeypatch.setattr(os, call, faulty)


@pytest.mark.parametrize("call", ["open", "pread"])
def test_a_file_on_a_bad_sector_is_repaired(archive, tmp_path, monkeypatch, call):
    one = put(image(), image())
    call_command("backup", tmp_path / "b")
    fail_for(monkeypatch, call, file_of(one), errno.EIO)
    said = failing("verify")
    assert "Input/output error" in said and "2 files checked, 1 problem" in said
    call_command("verify", "--repair", "--backup", tmp_path / "b")
    with files.open_intact(row_of(one)):
        assert not Damage.objects.exists()


def test_a_forbidden_file_is_left_alone(archive, tmp_path, monkeypatch):
    path = file_of(put(image(), image()))
    call_command("backup", tmp_path / "b")
    inode = path.stat().st_ino
    fail_for(monkeypatch, "open", path, errno.EACCES)
    assert "Permission denied" in failing("verify", "--repair", "--backup", tmp_path / "b")
    assert path.stat().st_ino == inode and not Damage.objects.exists()


def test_running_out_of_descriptors_is_no_damage(archive, monkeypatch):
    one = put(image())
    fail_for(monkeypatch, "open", file_of(one), errno.EMFILE)
    with pytest.raises(StoreAway):
        verification.problem_of(row_of(one))


def test_a_folder_lists_and_measures_what_it_can(tmp_path, monkeypatch, caplog):
    store = stores.Folder(tmp_path)
    for key in ("objects/1/a", "objects/2/b"):
        store.put(key, BytesSource(b"x"))
    fail_for(monkeypatch, "scandir", tmp_path / "objects/1", errno.EIO)
    assert list(store.keys("objects/")) == ["objects/2/b"]
    assert "objects/1 cannot be listed" in caplog.text
    fail_for(monkeypatch, "scandir", tmp_path / "objects", errno.EACCES)
    with pytest.raises(StoreAway):
        list(store.keys("objects/"))
    fail_for(monkeypatch, "stat", tmp_path / "objects/2/b", errno.EIO)
    with pytest.raises(Unavailable, match="Input/output error"):
        store.size_of("objects/2/b")
