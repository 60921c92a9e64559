"""Reads the FORUM_ environment variables. A bad value gets one line that names the variable."""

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
    """Made if missing, and closed to all but its owner."""
    folder = Path(os.environ.get("FORUM_DATA_DIR") or platformdirs.user_data_dir("forum-archive"))
    folder = folder.expanduser().absolute()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # A sticky folder, such as /tmp, is everybody's.
        if (
            (state := folder.stat()).st_uid == os.geteuid()
            and state.st_mode & 0o077
            and not state.st_mode & stat.S_ISVTX
        ):
            folder.chmod(0o700)
    except OSError as error:
        raise ImproperlyConfigured(f"FORUM_DATA_DIR: cannot use {folder}: {error.strerror}.") from None
    return folder


def secret_key(folder: Path) -> str:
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
    if not (name := os.environ.get("FORUM_TIME_ZONE")):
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
    if not (text := os.environ.get("FORUM_PUBLIC_URL")):
        return None
    with suppress(ValueError):
        url = urlsplit(text.rstrip("/"))
        if url.scheme in ("http", "https") and url.hostname:
            return url
    raise ImproperlyConfigured("FORUM_PUBLIC_URL must look like https://archive.example.org.")


def storage_url(url: str) -> str:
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
    """Our certificate, its key, and the authorities that we trust. Each may be empty."""
    certificate, key, authorities = (os.environ.get(f"FORUM_TLS_{name}", "") for name in ("CERT", "KEY", "CA"))
    try:
        if certificate:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key or None, password="")
        if authorities:
            ssl.create_default_context(cafile=authorities)
    except OSError as error:
        reason = (
            "each must be a PEM file, and the key the certificate's, without a password"
            if isinstance(error, ssl.SSLError)
            else error.strerror
        )
        raise ImproperlyConfigured(f"FORUM_TLS_CERT, FORUM_TLS_KEY or FORUM_TLS_CA cannot be used: {reason}.") from None
    return certificate, key, authorities
