"""Translates boto3's errors into the archive's.

A message holds only an error's code or class, because boto3's own texts may quote keys and addresses.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus

from boto3.exceptions import Boto3Error
from botocore import exceptions
from urllib3.exceptions import HTTPError

from forum.archive.errors import FileLost, FileWithheld, StoreAway, Unavailable

# boto3 lets some of urllib3's errors through while a body is read.
ERRORS = (exceptions.ClientError, exceptions.BotoCoreError, Boto3Error, HTTPError)

_CUT_SHORT = (exceptions.IncompleteReadError, exceptions.ResponseStreamingError)
_MAY_BE_OF_ONE_OBJECT = (
    exceptions.ClientError,
    exceptions.FlexibleChecksumError,
    exceptions.IncompleteReadError,
    exceptions.HTTPClientError,
    HTTPError,
)


def _code(error: Exception) -> str:
    """Return the bucket's name for the error. An answer without a body, as to HEAD, has only its status."""
    if isinstance(error, exceptions.ClientError):
        return str(error.response.get("Error", {}).get("Code") or _status(error))
    return type(error).__name__


def _status(error: Exception) -> int:
    """Return the HTTP status, or 0 if the error is not an answer of the bucket's."""
    if isinstance(error, exceptions.ClientError):
        return int(error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0))
    return 0


def is_no_such_key(error: Exception) -> bool:
    """Return whether the bucket itself says that it lacks the object. A bare 404 may also be about the bucket."""
    return _code(error) == "NoSuchKey"


def is_cold(error: Exception) -> bool:
    """Return whether the object is in cold storage, such as Glacier."""
    return _code(error) == "InvalidObjectState"


def is_of_whole_bucket(error: Exception) -> bool:
    """Return whether no single object can have caused the error, as when there is no connection."""
    return not isinstance(error, _MAY_BE_OF_ONE_OBJECT)


def of_whole_bucket(error: Exception) -> StoreAway:
    """Return the `StoreAway` to raise for an error that concerns the whole bucket."""
    if isinstance(error, exceptions.ClientError):
        return StoreAway(f"The bucket refuses: {_code(error)}.")
    return StoreAway(f"The bucket cannot be reached: {_code(error)}.")


def of_one_object(error: Exception) -> Unavailable:
    """Return the archive's error to raise for one object, given that the bucket serves others."""
    code = _code(error)
    status = _status(error)
    if code in ("NoSuchKey", "404"):
        return FileLost("Its file is missing.")
    if is_cold(error):
        return FileWithheld("Its file is in cold storage, such as Glacier. Restore it in the bucket to read it.")
    if isinstance(error, exceptions.FlexibleChecksumError):
        return Unavailable("Its file is damaged: it does not match the bucket's checksum.")
    if isinstance(error, _CUT_SHORT) or status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
        return Unavailable(f"Its file is cut short: {code}.")
    is_refusal = HTTPStatus.BAD_REQUEST <= status < HTTPStatus.INTERNAL_SERVER_ERROR
    if is_refusal or code == "SlowDown" or code.startswith("KMS."):
        return FileWithheld(f"The bucket refuses access to its file: {code}.")
    return Unavailable(f"The bucket cannot read its file: {code}.")


@contextmanager
def as_store_away() -> Iterator[None]:
    """Turn any error of boto3's into `StoreAway`."""
    try:
        yield
    except ERRORS as error:
        raise of_whole_bucket(error) from None
