"""An S3-compatible bucket as the store."""

import io
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

import boto3
from boto3.exceptions import Boto3Error
from boto3.s3.transfer import TransferConfig
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from django.conf import settings

from forum.archive.errors import FileLost, StoreAway
from forum.imaging.dataset import CHUNK_SIZE, BytesSource, FileSource, Source

PART_SIZE = 16 << 20
IN_MEMORY = 4 << 20
# The least that a read by range asks for, since parsers read a few bytes at a time.
BLOCK_SIZE = 256 << 10

_CONFIG = Config(
    connect_timeout=5, read_timeout=30, retries={"mode": "standard", "total_max_attempts": 2}, max_pool_connections=64
)
_PARTS = TransferConfig(multipart_threshold=PART_SIZE, multipart_chunksize=PART_SIZE, use_threads=False)


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except ClientError as error:
        if (code := error.response.get("Error", {}).get("Code")) in ("NoSuchKey", "404"):
            raise FileLost("Its file is missing.") from None
        raise StoreAway(f"The bucket refuses: {code}.") from None
    except (BotoCoreError, Boto3Error) as error:
        raise StoreAway(f"The bucket cannot be reached: {type(error).__name__}.") from None


class _Reader(io.RawIOBase):
    def __init__(self, source: Source) -> None:
        self._source, self._at = source, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = (0, self._at, self._source.size)[whence] + offset
        return self._at

    def read(self, size: int | None = -1) -> bytes:
        data = self._source.read(self._at, self._source.size if size is None or size < 0 else size)
        self._at += len(data)
        return data


class _Ranges:
    def __init__(self, client: Any, named: dict[str, str]) -> None:
        self._client, self._named = client, named
        self._start, self._block = 0, b""
        with _translated():
            self.size = int(client.head_object(**named)["ContentLength"])

    def read(self, offset: int, length: int) -> bytes:
        if (end := min(offset + length, self.size)) <= offset:
            return b""
        if offset < self._start or end > self._start + len(self._block):
            with _translated():
                answer = self._client.get_object(
                    **self._named, Range=f"bytes={offset}-{max(end, offset + BLOCK_SIZE) - 1}"
                )
                self._start, self._block = offset, answer["Body"].read()
        return self._block[offset - self._start : end - self._start]


class Bucket:
    """`s3://[key:secret@]bucket[/prefix][?endpoint_url=…&region=…]`. The rest comes from boto3's settings."""

    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        options = dict(parse_qsl(parts.query))
        self._name, self._prefix = parts.netloc.rpartition("@")[2], f"{unquote(parts.path).strip('/')}/".lstrip("/")
        self._client = boto3.session.Session().client(
            "s3",
            endpoint_url=options.get("endpoint_url") or options.get("endpoint"),
            region_name=options.get("region"),
            aws_access_key_id=parts.username and unquote(parts.username),
            aws_secret_access_key=parts.password and unquote(parts.password),
            config=_CONFIG,
        )

    def _named(self, key: str) -> dict[str, str]:
        return {"Bucket": self._name, "Key": self._prefix + key}

    def put(self, key: str, source: Source) -> None:
        with _translated():
            if source.size <= IN_MEMORY:
                self._client.put_object(Body=source.read(0, source.size), **self._named(key))
            else:
                self._client.upload_fileobj(_Reader(source), Config=_PARTS, **self._named(key))

    @contextmanager
    def opened(self, key: str, whole: bool = True) -> Iterator[Source]:
        if not whole:
            yield _Ranges(self._client, self._named(key))
            return
        with _translated():
            answer = self._client.get_object(**self._named(key))
            small = answer["Body"].read() if answer["ContentLength"] <= IN_MEMORY else None
        if small is not None:
            yield BytesSource(small)
            return
        with tempfile.TemporaryFile(dir=settings.DATA_DIR) as file:
            try:
                with _translated():
                    file.writelines(answer["Body"].iter_chunks(CHUNK_SIZE))
                file.flush()
            except OSError as error:
                raise StoreAway(f"There is no room to fetch it: {error.strerror}.") from None
            yield FileSource(file.fileno())

    def size_of(self, key: str) -> int | None:
        with suppress(FileLost):
            return _Ranges(self._client, self._named(key)).size
        return None

    def remove(self, key: str) -> None:
        with _translated():
            self._client.delete_object(**self._named(key))

    def keys(self, folder: str) -> Iterator[str]:
        with _translated():
            for page in self._client.get_paginator("list_objects_v2").paginate(
                Bucket=self._name, Prefix=self._prefix + folder
            ):
                yield from (entry["Key"].removeprefix(self._prefix) for entry in page.get("Contents", ()))
