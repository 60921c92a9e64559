"""Runs a PostgreSQL server and an S3 server of our own, on loopback."""

import os
import shutil
import subprocess
import sys
import tempfile
import uuid
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import boto3
import psycopg

from tests.support.processes import LOOPBACK, free_port, listening_tool


def postgresql_programs():
    """Return the folder with the newest installed PostgreSQL's programs, or None."""
    return max(Path("/usr/lib/postgresql").glob("*/bin"), key=lambda path: float(path.parent.name), default=None)


@contextmanager
def scratch_database(copy_of=""):
    """Yield the URL of a new database on the test run's PostgreSQL server, or an empty string on SQLite."""
    url = os.environ.get("FORUM_TEST_DATABASE_URL")
    if not url:
        yield ""
        return
    name = f"forum_{uuid.uuid4().hex}"
    template = urlsplit(copy_of).path.removeprefix("/") or "DEFAULT"
    with psycopg.connect(url, autocommit=True) as server:
        server.execute(f"CREATE DATABASE {name} TEMPLATE {template}")
    try:
        yield urlsplit(url)._replace(path=f"/{name}").geturl()
    finally:
        with psycopg.connect(url, autocommit=True) as server:
            server.execute(f"DROP DATABASE {name} WITH (FORCE)")


class Postgresql:
    """A PostgreSQL server in a temporary folder, which runs for the length of a `with` block."""

    def __init__(self, syncs=False):
        self.port, self._syncs, self._count = free_port(), syncs, 0

    def __enter__(self):
        self._folder = Path(tempfile.mkdtemp(prefix="forum-postgresql-"))
        # It refuses to run as root.
        self._owner = "postgres" if os.geteuid() == 0 else None
        if self._owner:
            shutil.chown(self._folder, self._owner)
        self._run("initdb", "-U", "forum", "-A", "trust", "-E", "UTF8", "--locale=C.UTF-8", "--no-sync")
        self.start()
        return self

    def __exit__(self, *_):
        self.crash()
        shutil.rmtree(self._folder)

    def _run(self, program, *arguments):
        command = [postgresql_programs() / program, "-D", self._folder, *arguments]
        subprocess.run(command, user=self._owner, cwd="/", check=True, stdout=subprocess.DEVNULL)

    def start(self):
        options = f"-p {self.port} -k {self._folder} -c listen_addresses={LOOPBACK} -c fsync={self._syncs}"
        self._run("pg_ctl", "-w", "-l", self._folder / "log", "-o", options, "start")

    def crash(self):
        self._run("pg_ctl", "-m", "immediate", "stop")

    def new_database(self):
        """Create an empty database, and return its URL."""
        self._count += 1
        with psycopg.connect(f"postgresql://forum@{LOOPBACK}:{self.port}/postgres", autocommit=True) as server:
            server.execute(f"CREATE DATABASE archive{self._count}")
        return f"postgresql://forum@{LOOPBACK}:{self.port}/archive{self._count}"


class Bucket:
    """An S3 server, from moto, with the bucket `eyes`. It runs for the length of a `with` block.

    Its URL has credentials in it, so that boto3 looks for none elsewhere.
    """

    def __enter__(self):
        self.port, self._stack = free_port(), ExitStack()
        command = [sys.executable, "-m", "moto.server", "-H", LOOPBACK, "-p", self.port]
        self.process = self._stack.enter_context(
            listening_tool(command, self.port, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        )
        keys = {"aws_access_key_id": "key", "aws_secret_access_key": "secret", "region_name": "us-east-1"}
        self.client = boto3.client("s3", endpoint_url=f"http://{LOOPBACK}:{self.port}", **keys)
        self.client.create_bucket(Bucket="eyes")
        self.url = self.url_through(self.port)
        return self

    def __exit__(self, *_):
        self._stack.close()

    def url_through(self, port):
        """Return the bucket's storage URL by way of this port, such as a relay's."""
        return f"s3://key:secret@eyes/clinic?endpoint_url=http://{LOOPBACK}:{port}&region=us-east-1"

    def keys(self):
        """Return the names of the objects in the bucket."""
        return [entry["Key"] for entry in self.client.list_objects_v2(Bucket="eyes").get("Contents", ())]
