"""The fixtures that all tests share. `archive` runs in the test's own process, and `installation` in real ones."""

import gc
import os
import socket
import subprocess
import threading
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from django.conf import settings as django_settings
from django.contrib.contenttypes.management import create_contenttypes
from django.contrib.contenttypes.models import ContentType
from django.core.cache import cache
from django.db import connection
from django.db.models.signals import post_migrate
from django.test import TransactionTestCase
from hypothesis import HealthCheck, settings
from playwright.sync_api import expect

from dimse_gateway.server import Server
from forum.access import audit
from forum.access.models import User
from forum.access.roles import Role
from forum.archive.models import StorageSettings
from forum.db import writer
from forum.nodes.models import Node
from tests.support import migrated, objects, servers
from tests.support.emptying import empty_postgresql
from tests.support.emr import Emr
from tests.support.orthanc import running
from tests.support.peers import Device, Receiver
from tests.support.processes import LOOPBACK, Archive, free_port, system_tool, tool_environment, wait_until
from tests.support.web import Api, Chromium, Pages
from worklist.hl7 import server as hl7_server
from worklist.models import Procedure

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Run the long tests first, so that no worker begins one as the others finish."""

    def is_long(item):
        return "installations" in item.fixturenames or item.path.parent.name in ("simulation", "durability")

    if connection.vendor == "postgresql":
        items[:] = [item for item in items if not item.get_closest_marker("own_database")]
    items.sort(key=is_long, reverse=True)


def pytest_collection_finish():
    # What has been imported stays for good, so the garbage collector need not look at it again.
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Turn a skipped test into a failure if FORUM_TEST_NO_SKIPS is set."""
    report = yield
    if report.skipped and os.environ.get("FORUM_TEST_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"Nothing may be skipped here: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def _repeatable_pixels(request):
    """Seed the made-up pixels with the test's name, so that a failure can be repeated."""
    objects.noise.seed(request.node.name)


@pytest.fixture(scope="session")
def _quick_emptying(django_db_setup):
    """Shorten Django's emptying of the database after each test, which takes longer than most tests."""
    # It would make the permissions anew. Our roles use none.
    post_migrate.disconnect(dispatch_uid="django.contrib.auth.management.create_permissions")
    post_migrate.disconnect(create_contenttypes)
    with pytest.MonkeyPatch.context() as patch:
        if connection.vendor == "postgresql":
            patch.setattr(TransactionTestCase, "_fixture_teardown", lambda _: empty_postgresql())
        yield


@pytest.fixture(scope="session")
def _sqlite_template(tmp_path_factory, worker_id):
    """Return the migrated SQLite database that all workers copy."""
    own = tmp_path_factory.getbasetemp()
    shared = own if worker_id == "master" else own.parent
    return migrated.SqliteTemplate(shared / "sqlite-template")


@pytest.fixture(scope="session")
def _postgresql_template(tmp_path_factory):
    """Yield the URL of a migrated PostgreSQL database to copy, or an empty string on SQLite."""
    with migrated.postgresql_template(tmp_path_factory.mktemp("postgresql-template")) as url:
        yield url


@pytest.fixture(scope="session")
def _quick_backups(_sqlite_template):
    """Make backups in this process start from the SQLite template, which spares them a migration."""
    with pytest.MonkeyPatch.context() as patch:
        migrated.start_backups_from(_sqlite_template, patch)
        yield


@pytest.fixture
def archive(_quick_emptying, _quick_backups, transactional_db):
    """Set up an empty archive in this process."""
    StorageSettings(min_free_mb=1).save()
    Procedure.objects.all().delete()
    for folder in ("objects", "journal", "lost+found"):
        for path in (django_settings.DATA_DIR / folder).rglob("*.*"):
            path.unlink()
    for mark in ("store", "live-index", "position", "uses-bucket"):
        (django_settings.DATA_DIR / mark).unlink(missing_ok=True)
    audit._recent.clear()
    cache.clear()
    ContentType.objects.clear_cache()
    yield
    writer.finish()
    if connection.vendor == "sqlite":
        # Emptying the database puts it back.
        connection.cursor().execute("DROP TRIGGER audit_no_delete")


def _serving(server_class, django_db_blocker):
    """Run a server in a thread on a free loopback port, and yield it with that port as `.port`."""
    with socket.create_server((LOOPBACK, 0)) as listener:
        server = server_class(listener)
        server.port = listener.getsockname()[1]
        thread = threading.Thread(target=server.run)
        with django_db_blocker.unblock():
            thread.start()
            wait_until(lambda: not listener.getblocking(), "the server to start")
        yield server
        with django_db_blocker.unblock():
            server.stopping.set()
            thread.join()


@pytest.fixture(scope="session")
def _server(django_db_setup, django_db_blocker):
    yield from _serving(Server, django_db_blocker)


@pytest.fixture(scope="session")
def _hl7_server(django_db_setup, django_db_blocker):
    yield from _serving(hl7_server.Server, django_db_blocker)


@pytest.fixture
def emr(_hl7_server, archive):
    """Yield an EMR that sends to the HL7 listener of `archive`."""
    yield Emr(_hl7_server.port)
    wait_until(lambda: not _hl7_server.threads, "the connections to end")


@pytest.fixture
def gateway(_server, archive):
    """Yield the DIMSE server of `archive`, which listens on `.port` and knows the node DEVICE.

    `.settle()` waits until all associations have ended and their writes are done.
    """
    Node.objects.create(ae_title="DEVICE")
    _server.announce()

    def settle():
        wait_until(lambda: not _server.threads, "the associations to end")
        writer.finish()

    _server.settle = settle
    yield _server
    settle()


@pytest.fixture
def device(gateway):
    """Return an instrument that calls `gateway` as DEVICE."""
    return Device(gateway.port)


@pytest.fixture
def receiver(archive):
    """Yield a function that starts a `Receiver`, registers it as a node, and returns it."""
    started = []

    def start(title="RECEIVER", **options):
        started.append(Receiver(title, **options))
        Node.objects.update_or_create(ae_title=title, defaults={"host": LOOPBACK, "port": started[-1].port})
        return started[-1]

    yield start
    for one in started:
        one.stop()


@pytest.fixture
def orthanc(gateway, tool, tmp_path):
    """Yield a function that starts an Orthanc, registers it as a node, and returns it."""
    with ExitStack() as stack:

        def start(title="ORTHANC", **options):
            made = stack.enter_context(running(tool.path("Orthanc"), tmp_path / title, title, gateway.port, **options))
            made.node = Node.objects.create(ae_title=title, host=LOOPBACK, port=made.port)
            return made

        yield start


@pytest.fixture
def administrator(client, archive):
    """Return Django's test client, logged in as an administrator."""
    client.force_login(User.objects.create_user("admin", role=Role.ADMIN))
    return client


@pytest.fixture
def api(archive):
    """Return a REST client with a token of the integration role."""
    return Api(Role.INTEGRATION)


@pytest.fixture
def catalogue(archive):
    """Create the procedures OCT and FUNDUS, and return them."""
    exams = [("OCT", "OCT of the macula", "OPT"), ("FUNDUS", "Fundus photography", "OP")]
    return [Procedure.objects.create(code=code, name=name, modality=modality) for code, name, modality in exams]


@pytest.fixture(scope="session")
def _chromium(tool):
    with closing(Chromium(tool.path("chromium"))) as browser:
        yield browser


@pytest.fixture
def pages(live_server, archive, _chromium, monkeypatch):
    """Yield a Chromium session that is logged in as an administrator. An error in its console fails the test."""
    # Playwright keeps an event loop in this thread, which Django takes for async code.
    monkeypatch.setenv("DJANGO_ALLOW_ASYNC_UNSAFE", "1")
    # Four workers share two cores, so a page may take longer than Playwright's usual five seconds.
    expect.set_options(timeout=30_000)
    with _chromium.new_page() as page:
        session = Pages(page, live_server.url)
        session.log_in(User.objects.create_user("doctor", password="iris-lens-42", role=Role.ADMIN), "iris-lens-42")
        yield session
        # Under an event loop Django opens a second connection, which only code under that loop can close.
        connection.close()
        assert session.errors == []


@pytest.fixture(scope="session")
def samples():
    """Return the folder of public sample files, or skip the test if it is missing."""
    folder = Path(__file__).parents[2] / "shared" / "samples"
    if not folder.is_dir():
        pytest.skip("The public sample files are not in ../shared/samples.")
    return folder


@pytest.fixture(scope="session")
def tool():
    """Return a function that runs a system program, or skips the test if it is not installed.

    Its `.path(name)` only finds the program.
    """

    def path(name):
        return system_tool(name) or pytest.skip(f"{name} is not installed.")

    def run(name, *arguments, check=True, **options):
        command = [path(name), *map(str, arguments)]
        result = subprocess.run(
            command, env=tool_environment(), capture_output=True, text=True, errors="replace", timeout=120, **options
        )
        assert not check or result.returncode == 0, result.stdout + result.stderr
        return result

    run.path = path
    return run


@pytest.fixture
def new_database():
    """Yield a function that creates a PostgreSQL database and returns its URL, or an empty string on SQLite.

    The database is empty, unless `copy_of` names one to copy.
    """
    with ExitStack() as stack:
        yield lambda copy_of="": stack.enter_context(servers.scratch_database(copy_of))


@pytest.fixture
def installations(tmp_path, new_database, _sqlite_template, _postgresql_template):
    """Yield a function that makes an `Archive`, which runs the real `forum` command on a new data folder.

    It gets a new database unless one is given. A new database already has its tables. With `first_start` it has none,
    and the system picks the ports.
    """
    made = []

    def make(database_url=None, storage_url="", first_start=False):
        folder = tmp_path / f"host-{len(made)}" if made else tmp_path
        if database_url is None:
            database_url = new_database(copy_of="" if first_start else _postgresql_template)
        template = None if first_start else _sqlite_template
        archive = Archive(folder, database_url, storage_url=storage_url, sqlite_template=template)
        if not first_start:
            # A restart uses the same ports, and meanwhile the system could give away those that it had picked.
            archive.http_port, archive.dicom_port, archive.hl7_port = free_port(), free_port(), free_port()
        made.append(archive)
        return archive

    yield make
    for one in made:
        one.stop()


@pytest.fixture
def installation(installations):
    """Return one new `Archive`, which has not been started."""
    return installations()


@pytest.fixture
def bucket():
    """Yield a running S3 server with an empty bucket."""
    with servers.Bucket() as made:
        yield made


@pytest.fixture
def postgresql(tmp_path):
    """Yield a PostgreSQL server of this test's own, or skip the test if none is installed."""
    if not servers.postgresql_programs():
        pytest.skip("PostgreSQL is not installed.")
    with servers.Postgresql() as made:
        yield made
