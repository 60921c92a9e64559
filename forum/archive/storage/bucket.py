"""An S3-compatible bucket as the store."""

import base64
import hashlib
import io
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any, TypeVar

import boto3
import botocore.session
from boto3.s3.transfer import TransferConfig
from botocore.config import Config
from botocore.exceptions import FlexibleChecksumError, IncompleteReadError
from django.conf import settings

from forum.archive.errors import FileLost, StoreAway
from forum.archive.storage import bucket_errors
from forum.archive.storage.keys import StorageKey
from forum.db import connection_urls
from forum.imaging.dataset import CHUNK_SIZE, BytesSource, FileSource, Source

T = TypeVar("T")

PART_SIZE = 16 << 20
IN_MEMORY = 4 << 20
# The least that a read by range asks for, since parsers read a few bytes at a time.
BLOCK_SIZE = 256 << 10
# The store's mark, which is small and in every archive's bucket. Reading it shows whether the bucket is there.
_PROBE_KEY = "store"

_CONFIG = Config(
    connect_timeout=5, read_timeout=30, retries={"mode": "standard", "total_max_attempts": 2}, max_pool_connections=64
)
# The other transfer client would bypass `_add_content_md5`.
_PARTS = TransferConfig(
    multipart_threshold=PART_SIZE, multipart_chunksize=PART_SIZE, use_threads=False, preferred_transfer_client="classic"
)
# By default boto3 sends CRC32 headers and trailers, which many S3-compatible stores refuse. These replace only its
# defaults, so the operator's environment and AWS config file still win. Each is the name in that file, the
# environment variable, the default, and a conversion.
_CHECKSUM_DEFAULTS = {
    name: (name, f"AWS_{name.upper()}", "when_required", None)
    for name in ("request_checksum_calculation", "response_checksum_validation")
}


def _new_client(location: connection_urls.BucketLocation) -> Any:
    session = boto3.session.Session(botocore_session=botocore.session.Session(session_vars=_CHECKSUM_DEFAULTS))
    client = session.client(
        "s3",
        endpoint_url=location.endpoint,
        region_name=location.region,
        aws_access_key_id=location.access_key,
        aws_secret_access_key=location.secret,
        config=_CONFIG,
    )
    # An upload has one checksum, since some stores refuse two.
    if client.meta.config.request_checksum_calculation == "when_required":
        for operation in ("PutObject", "UploadPart"):
            client.meta.events.register(f"before-parameter-build.s3.{operation}", _add_content_md5)
    return client


def _add_content_md5(params: dict[str, Any], **_: object) -> None:
    """Add Content-MD5 to an upload. It is the one checksum that every store knows, and Object Lock demands one."""
    body = params["Body"]
    start = body.tell()
    digest = hashlib.md5(usedforsecurity=False)
    while chunk := body.read(CHUNK_SIZE):
        digest.update(chunk)
    body.seek(start)
    params["ContentMD5"] = base64.b64encode(digest.digest()).decode()


class _SourceAsFile(io.RawIOBase):
    """A `Source` with the interface of a file, which boto3 needs for an upload in parts."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._source.size}
        self._position = origins[whence] + offset
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        if size is None or size < 0:
            size = self._source.size
        data = self._source.read(self._position, size)
        self._position += len(data)
        return data


class _RangeSource:
    """A `Source` that fetches only the parts of an object that are read, and keeps the last block."""

    def __init__(self, size: int, fetch: Callable[[int, int], bytes]) -> None:
        self.size = size
        self._fetch = fetch
        self._block_start = 0
        self._block = b""

    def read(self, offset: int, length: int) -> bytes:
        end = min(offset + length, self.size)
        if end <= offset:
            return b""
        if offset < self._block_start or end > self._block_start + len(self._block):
            self._block = self._fetch(offset, min(max(end, offset + BLOCK_SIZE), self.size))
            self._block_start = offset
        return self._block[offset - self._block_start : end - self._block_start]


class Bucket:
    """A store in an S3-compatible bucket. `Store` describes its methods.

    The URL is `s3://[key:secret@]bucket[/prefix][?endpoint_url=…&region=…]`. The rest comes from boto3's settings.
    """

    def __init__(self, url: str) -> None:
        location = connection_urls.parse_bucket(url)
        self._name = location.name
        self._prefix = location.prefix
        self._client = _new_client(location)

    def _address(self, storage_key: StorageKey) -> dict[str, str]:
        """Return the arguments that name an object to boto3."""
        return {"Bucket": self._name, "Key": self._prefix + storage_key}

    def put(self, key: StorageKey, source: Source) -> None:
        # A refused write is never blamed on the object: a full or read-only bucket still answers reads.
        with bucket_errors.as_store_away():
            if source.size <= IN_MEMORY:
                self._client.put_object(Body=io.BytesIO(source.read(0, source.size)), **self._address(key))
            else:
                self._client.upload_fileobj(_SourceAsFile(source), Config=_PARTS, **self._address(key))

    @contextmanager
    def opened(self, key: StorageKey, whole: bool = True) -> Iterator[Source]:
        def fetch_range(start: int, end: int) -> bytes:
            return self._request(key, lambda: self._get_range(key, start, end))

        if whole:
            with ExitStack() as stack:
                yield self._request(key, lambda: self._download(key, stack))
        else:
            yield _RangeSource(self._size(key), fetch_range)

    def size_of(self, key: StorageKey) -> int | None:
        with suppress(FileLost):
            return self._size(key)
        return None

    def remove(self, key: StorageKey) -> None:
        with suppress(FileLost):
            self._request(key, lambda: self._client.delete_object(**self._address(key)))

    def keys(self, folder: str) -> Iterator[StorageKey]:
        with bucket_errors.as_store_away():
            paginator = self._client.get_paginator("list_objects_v2")
            for page in paginator.paginate(Bucket=self._name, Prefix=self._prefix + folder):
                for entry in page.get("Contents", ()):
                    yield entry["Key"].removeprefix(self._prefix)

    def _size(self, storage_key: StorageKey) -> int:
        answer = self._request(storage_key, lambda: self._client.head_object(**self._address(storage_key)))
        return int(answer["ContentLength"])

    def _download(self, storage_key: StorageKey, stack: ExitStack) -> Source:
        """Fetch a whole object into memory, or into a temporary file that `stack` closes."""
        answer = self._client.get_object(**self._address(storage_key))
        with closing(answer["Body"]) as body:
            if answer["ContentLength"] <= IN_MEMORY:
                return BytesSource(body.read())
            try:
                file = stack.enter_context(tempfile.TemporaryFile(dir=settings.DATA_DIR))  # noqa: SIM115
                file.writelines(body.iter_chunks(CHUNK_SIZE))
                file.flush()
            except bucket_errors.ERRORS:
                # Some of these are also OSErrors, and must not be taken for a full disk.
                raise
            except OSError as error:
                raise StoreAway(f"There is no room to fetch it: {error.strerror}.") from None
            return FileSource(file.fileno())

    def _get_range(self, storage_key: StorageKey, start: int, end: int) -> bytes:
        """Fetch an object's bytes from `start` up to, but not including, `end`."""
        answer = self._client.get_object(**self._address(storage_key), Range=f"bytes={start}-{end - 1}")
        chunks = []
        # Some stores send the whole object's checksum with a part of it, so boto3 raises after the last chunk.
        with closing(answer["Body"]) as body, suppress(FlexibleChecksumError):
            for chunk in body.iter_chunks(CHUNK_SIZE):
                chunks.append(chunk)
        data = b"".join(chunks)
        if len(data) != end - start:
            raise IncompleteReadError(actual_bytes=len(data), expected_bytes=end - start)
        return data

    def _request(self, storage_key: StorageKey, request: Callable[[], T], may_retry: bool = True) -> T:
        """Make a request about one object, and return its answer.

        If it fails, raise `StoreAway` where the whole bucket is at fault, and otherwise that object's own error.
        """
        try:
            return request()
        except bucket_errors.ERRORS as error:
            fault = bucket_errors.of_one_object(error)
            if bucket_errors.is_no_such_key(error):
                raise fault from None
            if bucket_errors.is_of_whole_bucket(error):
                raise bucket_errors.of_whole_bucket(error) from None
        self._check_that_it_answers()
        if may_retry and not isinstance(fault, FileLost):
            # The bucket may have been away for a moment, and come back just before the check.
            return self._request(storage_key, request, may_retry=False)
        if storage_key == _PROBE_KEY and not isinstance(fault, FileLost):
            raise StoreAway(f"The bucket's file `{_PROBE_KEY}` cannot be read. {fault}")
        raise fault

    def _check_that_it_answers(self) -> None:
        """Raise `StoreAway` unless the bucket gives a proper answer about another object."""
        try:
            self._client.get_object(**self._address(_PROBE_KEY))["Body"].read()
        except bucket_errors.ERRORS as error:
            if not bucket_errors.is_no_such_key(error) and not bucket_errors.is_cold(error):
                raise bucket_errors.of_whole_bucket(error) from None
