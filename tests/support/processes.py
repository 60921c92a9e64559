"""Runs the real `forum` command, and DCMTK's tools, as child processes on loopback."""

import os
import re
import secrets
import shutil
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

CHECKOUT = Path(__file__).resolve().parents[2]
LOOPBACK = "127.0.0.1"
# Whatever proxy the environment names, these requests stay on this machine.
http = urllib.request.build_opener(urllib.request.ProxyHandler({}))
# Below the ports that the system picks by itself, for outgoing calls and for servers on port 0.
_PORTS = range(20_000, 32_768)
_port_claims = []


def wait_until(condition, what="the condition", seconds=30):
    """Call `condition` until its result is true, and return that result. Raise `TimeoutError` after `seconds`."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds} s in vain for {what}.")
        time.sleep(0.02)
    return result


def free_port():
    """Return a TCP port that nothing listens on, and that no other test gets while this process lives."""
    for _ in range(100):
        port = secrets.choice(_PORTS)
        # Holding the UDP port of the same number tells the other workers that this one is taken.
        claim = socket.socket(type=socket.SOCK_DGRAM)
        try:
            claim.bind((LOOPBACK, port))
            with socket.socket() as probe:
                probe.bind((LOOPBACK, port))
        except OSError:
            claim.close()
        else:
            _port_claims.append(claim)
            return port
    raise OSError("No free port was found.")


@contextmanager
def reserved_port():
    """Keep a port for a peer that is sometimes down. Calls are refused while no server listens on it."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((LOOPBACK, 0))
        yield holder.getsockname()[1]


def is_listening(port):
    with suppress(OSError), socket.create_connection((LOOPBACK, port), timeout=1):
        return True
    return False


def system_tool(name):
    """Return the path of a system program, or None if it is not installed.

    Python scripts are passed over, because pynetdicom installs some with the names of DCMTK's tools.
    """
    for folder in [*os.get_exec_path(), "/usr/sbin"]:
        if (found := shutil.which(name, path=folder)) and not re.match(
            rb"#!.*python|#!/bin/sh\n.*python", Path(found).read_bytes()[:300]
        ):
            return found
    return None


def tool_environment():
    """Return the environment for DCMTK's tools, which turns off Nagle's algorithm in them."""
    return os.environ | {"TCP_NODELAY": "1"}


@contextmanager
def listening_tool(arguments, port, **options):
    """Start a program, wait until it listens on the port, and yield its process. End it afterwards."""
    process = subprocess.Popen([*map(str, arguments)], env=tool_environment(), **options)
    try:
        wait_until(lambda: is_listening(port), f"{arguments[0]} to listen")
        yield process
    finally:
        process.terminate()
        process.wait()


class Archive:
    """An archive that runs as real `forum` processes, on a data folder of its own.

    With a `sqlite_template`, the first command finds a migrated database, unless a test has put one there.
    """

    def __init__(self, folder, database_url="", python=sys.executable, storage_url="", sqlite_template=None):
        folder = folder.absolute()
        self.python = python
        self.data = folder / "data"
        self.log = folder / "serve.log"
        self.environment = os.environ | {"FORUM_DATA_DIR": str(self.data), "FORUM_DATABASE_URL": database_url}
        self.environment["FORUM_STORAGE_URL"] = storage_url
        self.environment |= {"AWS_EC2_METADATA_DISABLED": "true", "NO_PROXY": LOOPBACK}
        # Or each of its many processes would compile the project anew.
        self.environment.pop("PYTHONDONTWRITEBYTECODE", None)
        # Another Python runs what it has installed, even from inside the checkout. Ours runs this checkout in every
        # child process, even if its environment was made for another one.
        self.environment["PYTHONSAFEPATH"] = "1"
        self.environment["PYTHONPATH"] = str(CHECKOUT) if python == sys.executable else ""
        self._sqlite_template = sqlite_template
        self._copying = threading.Lock()
        self.process = None
        self.http_port = self.dicom_port = self.hl7_port = 0
        folder.mkdir(parents=True, exist_ok=True)

    def _copy_template(self):
        """Copy the SQLite template into the data folder, if this is the first command and it has no database.

        It is copied this late because tests fill the data folder beforehand, and only once because they delete
        databases.
        """
        with self._copying:
            template, self._sqlite_template = self._sqlite_template, None
            database = self.data / "index.sqlite3"
            if template and not self.environment["FORUM_DATABASE_URL"] and not database.exists():
                self.data.mkdir(exist_ok=True)
                template.copy_to(database)

    def forum(self, *arguments, check=True):
        """Run a `forum` command, and return the finished process. With `check`, it must succeed."""
        self._copy_template()
        command = [self.python, "-m", "forum", *map(str, arguments)]
        result = subprocess.run(command, env=self.environment, capture_output=True, text=True, timeout=600)
        assert not check or result.returncode == 0, result.stdout + result.stderr
        return result

    def python_in(self, code):
        """Run code in `forum shell`, where the models are already imported, and return what it prints."""
        return self.forum("shell", "--verbosity", 0, "--command", code).stdout.strip()

    def start(self, checks=True):
        """Start `forum serve`, note its ports, and return this archive. With `checks`, it must also be healthy."""
        self._copy_template()
        ports = [
            "--http-port",
            str(self.http_port),
            "--dicom-port",
            str(self.dicom_port),
            "--hl7-port",
            str(self.hl7_port),
        ]
        with self.log.open("w") as log:
            command = [self.python, "-m", "forum", "serve", *ports]
            # gunicorn imports from its working directory first, whatever PYTHONSAFEPATH says.
            self.process = subprocess.Popen(command, cwd=self.log.parent, env=self.environment, stdout=log, stderr=log)
        wait_until(lambda: "Data " in self.output or self.process.poll() is not None, "the archive to start", 90)
        assert self.process.poll() is None, self.output
        self.http_port = int(re.search(r"Web .*:(\d+)", self.output)[1])
        self.dicom_port = int(re.search(r"DICOM .*:(\d+)", self.output)[1])
        self.hl7_port = int(re.search(r"HL7 .*:(\d+)", self.output)[1])
        assert not checks or self.get("/healthz").status == 200
        return self

    @property
    def output(self):
        """All that `forum serve` has printed since it last started."""
        return self.log.read_text()

    def url(self, path):
        return f"http://{LOOPBACK}:{self.http_port}{path}"

    def get(self, path, **headers):
        return http.open(urllib.request.Request(self.url(path), headers=headers), timeout=60)

    def processes(self):
        root = psutil.Process(self.process.pid)
        return [root, *root.children(recursive=True)]

    def child(self, word):
        """Return the child of `forum serve` whose command line has this word, or None."""
        children = psutil.Process(self.process.pid).children()
        with suppress(psutil.Error):
            return next((child for child in children if word in child.cmdline()), None)

    def kill(self):
        """Kill all of the archive's processes without warning, and wait until they are gone."""
        everything = self.processes()
        for process in everything:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait()
        wait_until(lambda: not any(map(is_alive, everything)), "the processes to end")

    def stop(self):
        if self.process and self.process.poll() is None:
            self.process.terminate()
            self.process.wait(30)


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False
