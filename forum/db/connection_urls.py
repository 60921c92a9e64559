"""Parses the URLs of the database and the bucket.

People paste passwords into them without percent-encoding, and a PostgreSQL URL may list several hosts. `urlsplit`
takes neither. Errors never quote the URL, since it holds a secret.
"""

import re
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

import dj_database_url

_POSTGRESQL_SCHEMES = ("postgresql", "postgres", "pgsql")
_HIGHEST_PORT = 65_535

# Credentials as the standard has them: they end at the last @ before the path.
_STANDARD_CREDENTIALS = r"(?:(?P<user>[^/?#:]*)(?::(?P<secret>[^/?#]*))?@)?"
# Credentials whose secret may hold anything. They end at the first @ that leaves a well-formed rest.
_PASTED_CREDENTIALS = r"(?P<user>[^/?#:]*):(?P<secret>.*?)@"
_QUERY = r"(?:\?(?P<query>\w+=[^#]*))?"

_HOST = r"(?:\[[^\[\]/?#@,]+\]|[^\[\]/?#@,:]*)(?::[0-9]*)?"
_HOSTS = rf"(?P<hosts>{_HOST}(?:,{_HOST})*)"
_BUCKET = r"(?P<bucket>[A-Za-z0-9][\w.-]{2,})"

# The patterns for what follows `://`. The first that fits is taken, and the last is the most tolerant.
_DATABASE_PATTERNS = (
    rf"{_STANDARD_CREDENTIALS}{_HOSTS}(?P<rest>/[^?#@]+{_QUERY})",
    rf"{_PASTED_CREDENTIALS}{_HOSTS}(?P<rest>/[^?#@]+{_QUERY})",
    rf"{_STANDARD_CREDENTIALS}{_HOSTS}(?P<rest>(?:[/?#].*)?)",
)
_BUCKET_PATTERNS = (
    rf"{_STANDARD_CREDENTIALS}{_BUCKET}(?P<prefix>/[^?#]*)?{_QUERY}",
    rf"{_PASTED_CREDENTIALS}{_BUCKET}(?P<prefix>/[^?#@]*)?{_QUERY}",
    rf"{_STANDARD_CREDENTIALS}(?P<bucket>[\w.-]+|arn:[^/?#@]+)(?P<prefix>/[^?#]*)?(?:\?(?P<query>[^#]*))?(?:#.*)?",
)


@dataclass(frozen=True)
class BucketLocation:
    """Where an S3 bucket is, and the credentials for it."""

    name: str
    # Empty, or ending in a slash.
    prefix: str
    endpoint: str | None
    region: str | None
    access_key: str | None
    secret: str | None = field(repr=False)


def parse_database(url: str) -> dict[str, Any]:
    """Return Django's settings for the database at a URL. Raise `ValueError` if the URL is malformed."""
    scheme, address = _split_scheme(url)
    if scheme not in _POSTGRESQL_SCHEMES:
        return dict(dj_database_url.parse(url))
    parts = _first_match(_DATABASE_PATTERNS, address)
    hosts, ports = zip(*(_host_and_port(host) for host in parts["hosts"].split(",")), strict=True)
    # libpq takes a port for each host, or one for all.
    port = ",".join(ports) if any(ports[:-1]) else ports[-1]
    return {
        **dj_database_url.parse(f"{scheme}://host{parts['rest']}"),
        "USER": unquote(parts["user"] or ""),
        "PASSWORD": unquote(parts["secret"] or ""),
        "HOST": ",".join(hosts),
        "PORT": int(port) if port.isdecimal() else port,
    }


def parse_bucket(url: str) -> BucketLocation:
    """Parse `s3://[key:secret@]bucket[/prefix][?endpoint_url=…&region=…]`. Raise `ValueError` if it is malformed."""
    scheme, address = _split_scheme(url)
    if scheme != "s3":
        raise ValueError("The scheme is not s3.")
    parts = _first_match(_BUCKET_PATTERNS, address)
    if parts["user"] and parts["secret"] is None:
        raise ValueError("The key has no secret.")
    options = dict(parse_qsl(parts["query"] or ""))
    endpoint = options.get("endpoint_url") or options.get("endpoint")
    if endpoint and not urlsplit(endpoint).hostname:
        raise ValueError("The endpoint is not a URL.")
    folder = unquote(parts["prefix"] or "").strip("/")
    return BucketLocation(
        name=parts["bucket"],
        prefix=f"{folder}/" if folder else "",
        endpoint=endpoint,
        region=options.get("region"),
        access_key=parts["user"] and unquote(parts["user"]),
        secret=parts["secret"] and unquote(parts["secret"]),
    )


def _split_scheme(url: str) -> tuple[str, str]:
    """Return the scheme and what follows `://`, without the line ends that an environment file may leave."""
    scheme, _, address = re.sub(r"[\t\r\n]", "", url).partition("://")
    return scheme.strip().lower(), address


def _first_match(patterns: tuple[str, ...], address: str) -> re.Match[str]:
    """Return the match of the first pattern that fits the whole address. Raise `ValueError` if none does."""
    for pattern in patterns:
        match = re.fullmatch(pattern, address)
        if match:
            return match
    raise ValueError("The URL is malformed.")


def _host_and_port(text: str) -> tuple[str, str]:
    """Split `name:port` or `[IPv6]:port`. The port may be empty, and the name a socket's folder."""
    if text.startswith("["):
        host, _, port = text[1:].partition("]")
        port = port.removeprefix(":")
    else:
        host, _, port = text.partition(":")
    if port and int(port) > _HIGHEST_PORT:
        raise ValueError("The port is out of range.")
    return unquote(host), port
