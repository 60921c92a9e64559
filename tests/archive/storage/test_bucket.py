"""Tests what we send to a bucket, against a server that refuses what S3-compatible stores refuse."""

import os

import pytest

from forum.archive.errors import StoreAway
from forum.archive.storage.bucket import IN_MEMORY, PART_SIZE, Bucket
from forum.imaging.dataset import BytesSource
from tests.support import faulty_bucket

# From memory, streamed, and in parts.
SIZES = (100, IN_MEMORY + 1, PART_SIZE + 1)


@pytest.fixture
def s3(monkeypatch):
    with faulty_bucket.serving(monkeypatch) as made:
        yield made


def uploads(s3):
    return [headers for method, _, headers in s3.requests if method == "PUT"]


def test_uploads_carry_content_md5_and_no_newer_checksum(s3):
    store = Bucket(s3.url)
    for size in SIZES:
        store.put("a", BytesSource(data := os.urandom(size)))
        for whole in (True, False):
            with store.opened("a", whole) as source:
                assert source.read(0, size) == data
    assert ["Content-MD5" in headers for headers in uploads(s3)] == [True] * 4

    s3.garbles_uploads = True
    for size in SIZES:
        with pytest.raises(StoreAway, match="BadDigest"):
            store.put("b", BytesSource(bytes(size)))
    assert list(s3.objects) == ["a"] and not s3.parts


@pytest.mark.parametrize("place", ["environment", "config file"])
def test_the_operators_checksum_setting_wins(s3, monkeypatch, tmp_path, place):
    if place == "environment":
        monkeypatch.setenv("AWS_REQUEST_CHECKSUM_CALCULATION", "when_supported")
    else:
        (tmp_path / "config").write_text("[default]\nrequest_checksum_calculation = when_supported\n")
        monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    store = Bucket(s3.url)
    with pytest.raises(StoreAway, match="InvalidArgument"):
        store.put("a", BytesSource(b"pixels"))
    s3.knows_crc32 = True
    store.put("a", BytesSource(b"pixels"))
    assert "x-amz-checksum-crc32" in uploads(s3)[-1] and "Content-MD5" not in uploads(s3)[-1]


def test_a_pasted_secret_signs_requests_and_is_never_shown(s3):
    s3.secret = "a/b+c@d:e#f?g"
    store = Bucket(f"s3://key:{s3.secret}@eyes/clinic?{s3.endpoint}")
    store.put("a", BytesSource(b"pixels"))
    assert s3.objects == {"a": b"pixels"}
    s3.secret = "another"
    with pytest.raises(StoreAway) as raised:
        store.size_of("a")
    assert str(raised.value) == "The bucket refuses: SignatureDoesNotMatch."
