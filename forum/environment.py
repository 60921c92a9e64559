"""Reads the FORUM_ environment variables. A bad value raises a one-line error that names the variable."""

import os
import secrets
import ssl
import stat
import tempfile
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import SplitResult, urlsplit
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import platformdirs
import tzlocal
from django.core.exceptions import ImproperlyConfigured

from forum.db import connection_urls

_SQLITE = "django.db.backends.sqlite3"
_POSTGRESQL = "django.db.backends.postgresql"


def data_dir() -> Path:
    """Return the data folder, after creating it if it is missing and closing it to all but its owner."""
    folder = Path(os.environ.get("FORUM_DATA_DIR") or platformdirs.user_data_dir("forum-archive"))
    folder = folder.expanduser().absolute()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        is_ours = status.st_uid == os.geteuid()
        is_open_to_others = status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
        # A sticky folder, such as /tmp, is meant to be shared.
        is_sticky = status.st_mode & stat.S_ISVTX
        if is_ours and is_open_to_others and not is_sticky:
            folder.chmod(0o700)
    except OSError as error:
        raise ImproperlyConfigured(f"FORUM_DATA_DIR: cannot use {folder}: {error.strerror}.") from None
    return folder


def secret_key(folder: Path) -> str:
    """Return Django's SECRET_KEY from the file `secret` in the data folder, which the first start creates."""
    path = folder / "secret"
    try:
        if not path.exists():
            with tempfile.NamedTemporaryFile("w", dir=folder) as draft:
                draft.write(secrets.token_urlsafe(48))
                draft.flush()
                os.fsync(draft.fileno())
                # A link fails where a rename would overwrite: of two first starts, one secret wins.
                with suppress(FileExistsError):
                    os.link(draft.name, path)
        return path.read_text().strip()
    except OSError as error:
        raise ImproperlyConfigured(f"FORUM_DATA_DIR: cannot use {path}: {error.strerror}.") from None


def database(folder: Path, url: str) -> dict[str, Any]:
    """Return Django's database settings for FORUM_DATABASE_URL. Without a URL, use SQLite in the data folder."""
    config: dict[str, Any] = {"ENGINE": _SQLITE, "NAME": str(folder / "index.sqlite3")}
    if url:
        try:
            config = connection_urls.parse_database(url)
        except (ValueError, KeyError):
            config = {}
    options: dict[str, Any]
    if config.get("ENGINE") == _POSTGRESQL:
        # Keep-alives notice a server that has vanished.
        options = {"connect_timeout": 10, "keepalives_idle": 30, "keepalives_interval": 10, "keepalives_count": 3}
        # Nothing may outlive a transaction, since a pooler gives the next one another connection. Django already
        # prepares no statements, and PgBouncer carries its time zone over.
        config["DISABLE_SERVER_SIDE_CURSORS"] = True
    elif config.get("ENGINE") == _SQLITE and config["NAME"] != ":memory:":
        options = {
            "init_command": "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; PRAGMA fullfsync=ON",
            "transaction_mode": "IMMEDIATE",
            "timeout": 30,
        }
    else:
        raise ImproperlyConfigured("FORUM_DATABASE_URL must look like postgresql://user:password@host/name.")
    # Opening a connection takes longer than most requests do.
    config |= {"CONN_MAX_AGE": None, "CONN_HEALTH_CHECKS": True}
    return config | {"OPTIONS": options | config.get("OPTIONS", {})}


def time_zone() -> str:
    """Return the name of the clinic's time zone: FORUM_TIME_ZONE, or else this machine's."""
    name = os.environ.get("FORUM_TIME_ZONE")
    if not name:
        try:
            return tzlocal.get_localzone_name() or "UTC"
        except (ZoneInfoNotFoundError, ValueError):
            raise ImproperlyConfigured("This machine's time zone is unclear: set FORUM_TIME_ZONE.") from None
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ImproperlyConfigured(f"FORUM_TIME_ZONE: {name!r} is not a zone like Europe/Berlin.") from None
    return name


def public_url() -> SplitResult | None:
    """Return FORUM_PUBLIC_URL in its parts, or None if it is not set."""
    text = os.environ.get("FORUM_PUBLIC_URL")
    if not text:
        return None
    with suppress(ValueError):
        url = urlsplit(text.rstrip("/"))
        if url.scheme in ("http", "https") and url.hostname:
            return url
    raise ImproperlyConfigured("FORUM_PUBLIC_URL must look like https://archive.example.org.")


def storage_url(url: str) -> str:
    """Return FORUM_STORAGE_URL unchanged, after checking that it names a bucket and that boto3 is installed.

    An empty URL is valid, and means that files are kept in the data folder.
    """
    if not url:
        return ""
    try:
        connection_urls.parse_bucket(url)
    except ValueError:
        raise ImproperlyConfigured(
            "FORUM_STORAGE_URL must look like s3://bucket/prefix, or s3://key:secret@bucket?endpoint_url=https://host."
        ) from None
    if not find_spec("boto3"):
        raise ImproperlyConfigured(
            "FORUM_STORAGE_URL needs boto3: in a clone, run pip install -c constraints.txt '.[s3]'"
        )
    return url


def tls_files() -> tuple[str, str, str]:
    """Return the paths of our certificate, its private key, and the authorities that we trust.

    Each may be empty. The files are loaded once here, so that an unusable one stops the start.
    """
    certificate = os.environ.get("FORUM_TLS_CERT", "")
    private_key = os.environ.get("FORUM_TLS_KEY", "")
    authorities = os.environ.get("FORUM_TLS_CA", "")
    try:
        if certificate:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, private_key or None, password="")
        if authorities:
            ssl.create_default_context(cafile=authorities)
    except OSError as error:
        reason = error.strerror
        if isinstance(error, ssl.SSLError):
            reason = "each must be a PEM file, and the key the certificate's, without a password"
        raise ImproperlyConfigured(f"FORUM_TLS_CERT, FORUM_TLS_KEY or FORUM_TLS_CA cannot be used: {reason}.") from None
    return certificate, private_key, authorities
