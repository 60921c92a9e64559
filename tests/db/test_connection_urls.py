from pathlib import Path
from urllib.parse import quote

import dj_database_url
import pytest
from django.core.exceptions import ImproperlyConfigured

from forum import environment
from forum.db.connection_urls import parse_bucket, parse_database

SECRETS = ["wJalr/K7MDENG/bPx+Rf", "/lead", "trail/", "123/45", "a@b", "p@ss/word", "a:b", "a#b", "a?b", "a?b=c", "[a]"]
SECRETS += ["a/b+c@d:e#f?g", "a/b@cde/f", "a@bcd#e", "a@bcd?e", "100%", "a,b", "a&b=c d", "Zoë"]


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://forum:password@db.example/forum",
        "postgres://forum@db:5433/forum?sslmode=verify-full&sslrootcert=/etc/ca.pem&connect_timeout=3",
        "pgsql://me@server:p@s:s@db/forum",
        "POSTGRESQL://u:p%2F%40@[::1]:5432/eye%20clinic",
        "postgresql://u:p@[fe80::1%25eth0]/forum",
        "postgresql:///forum",
        "postgresql://u:p@/forum?host=/run/postgresql&port=5433",
        "postgresql://%2Frun%2Fpostgresql/forum",
        "postgresql://db:5432/forum?user=me@server&password=a@b/c",
        "postgresql://u:p@db/my@forum",
        "postgresql://u:p@db/forum?currentSchema=eyes#note",
        "postgresql://?service=forum",
        "postgresql://u:p@one,two:5433/forum",
        "postgresql://u:p@db:/forum\r\n",
        "sqlite:////var/lib/forum/index.sqlite3",
    ],
)
def test_a_standard_database_url_is_read_as_dj_database_url_reads_it(url):
    assert parse_database(url) == dj_database_url.parse(url)


@pytest.mark.parametrize(
    ("hosts", "host", "port"),
    [
        ("h1:5432,h2:5433", "h1,h2", "5432,5433"),
        ("h1:5433,h2", "h1,h2", "5433,"),
        ("h1,h2", "h1,h2", ""),
        ("[2001:db8::1]:5432,[::1]:5433,10.0.0.1:5434", "2001:db8::1,::1,10.0.0.1", "5432,5433,5434"),
        ("%2Frun%2Fpostgresql:5432,h2:5433", "/run/postgresql,h2", "5432,5433"),
    ],
)
def test_a_database_url_may_list_hosts(hosts, host, port):
    config = environment.database(Path(), f"postgres://u:p@{hosts}/db?target_session_attrs=read-write&sslmode=require")
    assert [config[name] for name in ("USER", "PASSWORD", "HOST", "PORT", "NAME")] == ["u", "p", host, port, "db"]
    assert config["OPTIONS"].items() >= {"target_session_attrs": "read-write", "sslmode": "require"}.items()


@pytest.mark.parametrize("secret", SECRETS)
def test_a_secret_may_be_pasted_or_encoded(secret):
    for written in (secret, quote(secret, safe="")):
        for query in ("", "?sslmode=require"):
            config = parse_database(f"postgresql://u:{written}@h1:1,h2:2/db{query}")
            assert (config["USER"], config["PASSWORD"], config["HOST"], config["NAME"]) == ("u", secret, "h1,h2", "db")
        for rest, prefix in (("", ""), ("/a/b/", "a/b/"), ("/a?endpoint_url=https://s3.example/", "a/")):
            found = parse_bucket(environment.storage_url(f"s3://key:{written}@eyes{rest}"))
            assert (found.access_key, found.secret, found.name, found.prefix) == ("key", secret, "eyes", prefix)
            assert secret not in repr(found)


@pytest.mark.parametrize("credentials", ["", "key:secret@"])
def test_a_prefix_may_hold_an_at_sign(credentials):
    found = parse_bucket(f"s3://{credentials}eyes/clinic@north?region=eu-1")
    assert (found.name, found.prefix, found.region) == ("eyes", "clinic@north/", "eu-1")


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://u:hunter2@db:port/forum",
        "postgresql://u:hunter2@db:99999/forum",
        "postgresql://u:hunter2/forum",
        "mysql://u:hunter2@db/forum",
        "s3://key:hunter2/x",
        "s3://key:hunter2@",
        "s3://hunter2@eyes",
        "s3://key:hunter2@eyes?endpoint_url=s3.example",
    ],
)
def test_a_bad_url_is_refused_without_being_quoted(url):
    with pytest.raises(ImproperlyConfigured, match="must look like") as raised:
        environment.storage_url(url) if url.startswith("s3") else environment.database(Path(), url)
    assert "hunter2" not in str(raised.value)
