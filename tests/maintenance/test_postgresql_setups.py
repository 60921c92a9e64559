"""Tests PostgreSQL as hospitals run it: behind a pooler, and with a standby."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path

import psycopg
import pytest
from django.db import close_old_connections
from django.db.utils import ConnectionHandler
from django.test.utils import CaptureQueriesContext

from forum import environment
from forum.db import pool, prepared
from forum.db.upgrade import _MIGRATION_LOCK, migrate
from forum.nodes.models import Node
from tests.support import pgbouncer, servers
from tests.support.objects import image
from tests.support.peers import Device
from tests.support.processes import LOOPBACK, Archive, wait_until
from tests.support.standby import Standby

pytestmark = pytest.mark.xdist_group("postgresql setups")

MIGRATION = """from django.db import migrations
class Migration(migrations.Migration):
    dependencies = {}
    operations = [migrations.RunSQL({!r})]
"""


def directly(server, database="forum"):
    return psycopg.connect(f"postgresql://forum@{LOOPBACK}:{server.port}/{database}", autocommit=True)


@pytest.fixture
def using(django_db_blocker):
    """Return a context manager in which the ORM uses the database at a URL, with the product's settings."""

    @contextmanager
    def use(url):
        connection = ConnectionHandler({"default": environment.database(Path(), url)})["default"]
        with django_db_blocker.unblock(), closing(connection), pool.using(connection):
            yield connection

    return use


@pytest.fixture(scope="module")
def server():
    """Yield a server with the database `forum`, whose time zone is not the one that Django sets."""
    if not servers.postgresql_programs():
        pytest.skip("PostgreSQL is not installed.")
    with servers.Postgresql() as made:
        with directly(made, "postgres") as connection:
            connection.execute("CREATE DATABASE forum")
            connection.execute("ALTER DATABASE forum SET timezone = 'Asia/Tokyo'")
        yield made


@pytest.fixture(scope="module")
def pooled(server, tool, tmp_path_factory):
    """Yield an archive behind the guide's PgBouncer, whose first two commands competed to migrate it."""
    with pgbouncer.as_documented(tool.path("pgbouncer"), server.port) as url, directly(server) as direct:
        archive = Archive(tmp_path_factory.mktemp("pooled"), url)

        def locks():
            return direct.execute("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'").fetchone()[0]

        with ThreadPoolExecutor() as threads, direct.transaction():
            direct.execute("SELECT pg_advisory_xact_lock(%s)", [_MIGRATION_LOCK])
            token = threads.submit(archive.forum, "token", "create", "emr", "--role", "admin")
            node = threads.submit(archive.forum, "node", "add", "DEVICE")
            wait_until(lambda: locks() == 3 or token.done() or node.done(), "both to wait for the lock", 90)
            assert locks() == 3
        node.result()
        assert locks() == 0
        archive.url_of_database, archive.token = url, token.result().stdout.strip()
        yield archive
        archive.stop()


@pytest.mark.own_database
def test_an_archive_runs_behind_pgbouncer(pooled, tmp_path):
    device, one = Device(pooled.start().dicom_port), image()
    assert device.store(one, *(image() for _ in range(7))) == [0] * 8
    assert len(device.find("STUDY")) == 8 and device.fetch(one).PixelData == one.PixelData
    assert json.load(pooled.get("/api/v1/patients/", Authorization=f"Bearer {pooled.token}"))["count"] == 1
    assert "8 files" in pooled.forum("backup", tmp_path / "backup").stdout
    pooled.stop()
    assert "ERROR" not in pooled.output


def test_with_nothing_to_migrate_no_lock_is_taken(pooled, using):
    with using(pooled.url_of_database) as ours, CaptureQueriesContext(ours) as queries:
        migrate()
    assert queries and not [query for query in queries if "advisory" in query["sql"]]


def test_nothing_depends_on_keeping_a_server_connection(pooled, using):
    moment, process_ids = datetime(2026, 1, 5, 10, 15, tzinfo=UTC), set()
    with using(pooled.url_of_database), ExitStack() as stack:
        Node.objects.bulk_create(Node(ae_title=f"NODE{number}", last_contact_at=moment) for number in range(8))
        for node in Node.objects.filter(ae_title__startswith="NODE").iterator(chunk_size=1):
            ((process_id, stated),) = prepared.rows("SELECT pg_backend_pid(), %s::timestamptz", moment)
            assert node.last_contact_at == stated == moment
            process_ids.add(process_id)
            # Another client's open transaction takes the server connection that we have just used.
            stack.enter_context(psycopg.connect(pooled.url_of_database)).execute("SELECT 1")
    assert len(process_ids) == 8


def test_an_upgrade_passes_through_a_pool_of_one(pooled, server, tool, using, settings, tmp_path, monkeypatch):
    """Apply one migration that leaves a foreign key's check pending, and a second that alters that table."""
    create = "CREATE TABLE new (id int PRIMARY KEY, parent int REFERENCES new INITIALLY DEFERRED)"
    (package := tmp_path / "next_version").mkdir()
    (package / "__init__.py").touch()
    (package / "first.py").write_text(MIGRATION.format([], f"{create}; INSERT INTO new VALUES (1, 1)"))
    (package / "second.py").write_text(MIGRATION.format([("forum", "first")], "ALTER TABLE new ADD more int"))
    monkeypatch.syspath_prepend(tmp_path)
    settings.MIGRATION_MODULES = {"forum": "next_version"}
    with pgbouncer.as_documented(tool.path("pgbouncer"), server.port, pool_size=1) as url, using(url):
        migrate()
        assert prepared.rows("SELECT id, more FROM new") == [(1, None)]
        prepared.rows("DELETE FROM django_migrations WHERE app = 'forum'")


def test_a_url_with_two_hosts_follows_a_failover(postgresql, using):
    def port_written_to():
        return prepared.rows("INSERT INTO visits VALUES (inet_server_port()) RETURNING port")[0][0]

    with directly(postgresql, "postgres") as direct:
        direct.execute("CREATE TABLE visits (port int)")
    with Standby(postgresql) as standby:
        first, second = (f"{LOOPBACK}:{one.port}" for one in (postgresql, standby))
        with using(f"postgresql://forum:p/w@{second},{first}/postgres?target_session_attrs=read-write"):
            assert port_written_to() == postgresql.port
        with using(f"postgresql://forum:p/w@{first},{second}/postgres?target_session_attrs=read-write") as ours:
            assert port_written_to() == postgresql.port
            postgresql.crash()
            try:
                standby.promote()
                # As at the start of a request or a job.
                close_old_connections()
                ours.close_if_health_check_failed()
                assert port_written_to() == standby.port
            finally:
                postgresql.start()
