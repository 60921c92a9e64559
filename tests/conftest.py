import os
import socket
import subprocess
import threading
import uuid
from pathlib import Path
from urllib.parse import urlsplit

import psycopg
import pytest
from hypothesis import HealthCheck, settings

from dimse_gateway.server import Server
from forum import writer
from forum.access.models import Role, User
from forum.archive.models import StorageSettings
from forum.nodes.models import Node
from tests.support.peers import Device, Receiver
from tests.support.processes import LOOPBACK, Archive, system_tool, tool_environment, wait_until

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("FORUM_TEST_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"Nothing may be skipped here: {report.longrepr}"
    return report


@pytest.fixture
def archive(transactional_db):
    """An empty archive in this process."""
    StorageSettings(min_free_mb=1).save()
    yield
    writer.finish()


@pytest.fixture(scope="session")
def _server(django_db_setup, django_db_blocker):
    with socket.create_server((LOOPBACK, 0)) as listener:
        server = Server(listener)
        server.port = listener.getsockname()[1]
        thread = threading.Thread(target=server.run)
        with django_db_blocker.unblock():
            thread.start()
            wait_until(lambda: not listener.getblocking(), "the gateway to start")
        yield server
        with django_db_blocker.unblock():
            server.stopping.set()
            thread.join()


@pytest.fixture
def gateway(_server, archive):
    """The DIMSE door of `archive`, on `.port`. It knows the node DEVICE."""
    Node.objects.create(ae_title="DEVICE")

    def settle():
        wait_until(lambda: _server.is_idle, "the associations to end")
        writer.finish()

    _server.settle = settle
    yield _server
    settle()


@pytest.fixture
def device(gateway):
    return Device(gateway.port)


@pytest.fixture
def receiver(archive):
    """Starts a node that listens, and registers it."""
    started = []

    def start(title="RECEIVER", **options):
        started.append(Receiver(title, **options))
        Node.objects.update_or_create(ae_title=title, defaults={"host": LOOPBACK, "port": started[-1].port})
        return started[-1]

    yield start
    for one in started:
        one.stop()


@pytest.fixture
def administrator(client, archive):
    client.force_login(User.objects.create_user("admin", role=Role.ADMIN))
    return client


@pytest.fixture(scope="session")
def samples():
    folder = Path(__file__).parents[2] / "shared" / "samples"
    if not folder.is_dir():
        pytest.skip("The public sample files are not in ../shared/samples.")
    return folder


@pytest.fixture(scope="session")
def tool():
    """Runs a program of a system package."""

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
def installation(tmp_path):
    """The real `forum` command, on a new data folder and a new database."""
    if not (url := os.environ.get("FORUM_TEST_DATABASE_URL")):
        made = Archive(tmp_path)
        yield made
        made.stop()
        return
    name = f"forum_{uuid.uuid4().hex}"
    with psycopg.connect(url, autocommit=True) as server:
        server.execute(f"CREATE DATABASE {name}")
        made = Archive(tmp_path, urlsplit(url)._replace(path=f"/{name}").geturl())
        yield made
        made.stop()
        server.execute(f"DROP DATABASE {name} WITH (FORCE)")
