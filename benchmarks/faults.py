"""Breaks a scratch archive under load for `make faults`, and measures what is lost and how soon service resumes."""

import argparse
import random
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from benchmarks.load import Load
from benchmarks.report import Figure
from tests.support import wire
from tests.support.peers import Receiver
from tests.support.processes import LOOPBACK, Archive, free_port, wait_until
from tests.support.servers import Bucket, Postgresql

OUTAGE_SECONDS = 10
# Breaks the archive several times, and returns the seconds until service resumed after each.
Fault = Callable[[Load], list[float]]


def _under_load(name: str, archive: Archive, fault: Fault) -> Iterator[Figure]:
    """Run a fault against a busy archive, and yield what was lost and how long service took to resume.

    Forwarding runs too, so that the job workers must also come back.
    """
    copies = Receiver("COPY")
    archive.forum("node", "add", "COPY", "--host", LOOPBACK, "--port", copies.port)
    archive.forum("forward", "add", "--to", "COPY")
    archive.python_in("from forum.archive.models import StorageSettings; StorageSettings(min_free_mb=0).save()")
    load = Load(archive)
    try:
        archive.start()
        with load:
            waits = fault(load)
        missing, total = load.lost()
        stored = int(archive.python_in("from forum.archive.models import Instance; print(Instance.objects.count())"))
        wait_until(
            lambda: len({copy.SOPInstanceUID for copy in copies.instances}) == stored, "everything to be forwarded", 400
        )
        problems = archive.forum("verify", check=False).stdout.splitlines()
    finally:
        archive.stop()
        copies.stop()
    orphans = sum("orphan" in line for line in problems)
    damaged = sum("orphan" not in line and "files checked" not in line for line in problems)
    detail = (
        f"of {total:,} acknowledged; {load.failures.total():,} requests failed; {orphans} unacknowledged files left"
    )
    yield Figure(f"{name}: lost or damaged", missing + damaged, "", under=1, detail=detail)
    yield Figure(
        f"{name}: longest until service resumed",
        max(waits),
        "s",
        under=90,
        detail=f"median {sorted(waits)[len(waits) // 2]:.1f} s",
    )


def _kills(load: Load, count: int) -> list[float]:
    """Kill a random process `count` times, and every tenth time the whole archive. Return the seconds to resume."""
    chance = random.Random(1)
    waits = []
    for number in range(1, count + 1):
        time.sleep(chance.random() / 2)
        if number % 10 == 0:
            # As a power cut would. The service manager then starts it again.
            start = time.monotonic()
            load.archive.kill()
            load.archive.start()
            waits.append(time.monotonic() - start + load.resumed())
            continue
        command = chance.choice(["dimse_gateway", "dimse_gateway", "gunicorn", "hl7_listener", "qcluster"])
        child = wait_until(lambda command=command: load.archive.child(command), command)
        with suppress(psutil.NoSuchProcess):
            chance.choice([child, *child.children(recursive=True)[:2]]).kill()
        waits.append(load.resumed())
    return waits


def _outage(begin: Callable[[], object], end: Callable[[], object]) -> Fault:
    """Return a fault that three times calls `begin`, waits for OUTAGE_SECONDS, and calls `end`."""

    def fault(load: Load) -> list[float]:
        waits = []
        for _ in range(3):
            time.sleep(2)
            failed = load.failures.total()
            begin()
            time.sleep(OUTAGE_SECONDS)
            if load.failures.total() == failed:
                raise SystemExit("The outage made no request fail.")
            end()
            waits.append(load.resumed())
        return waits

    return fault


def kills(folder: Path, count: int) -> Iterator[Figure]:
    """Measure an archive whose processes are killed `count` times."""
    yield from _under_load(f"{count} kills", Archive(folder), lambda load: _kills(load, count))


def disk(folder: Path) -> Iterator[Figure]:
    """Measure an archive whose disk fills up.

    The disk is a small file system that only this process and its children see.
    """
    mount = folder / "data"
    mount.mkdir(parents=True)
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=300m,mode=700", "tmpfs", mount], check=True)

    def fill() -> None:
        with suppress(OSError), (mount / "ballast").open("wb", buffering=0) as file:
            while True:
                file.write(bytes(1 << 16))

    try:
        yield from _under_load("full disk", Archive(folder), _outage(fill, (mount / "ballast").unlink))
    finally:
        subprocess.run(["umount", "--lazy", mount], check=True)


def database(folder: Path) -> Iterator[Figure]:
    """Measure an archive whose PostgreSQL server crashes and starts again."""
    with Postgresql(syncs=True) as server:
        yield from _under_load(
            "database restart", Archive(folder, server.new_database()), _outage(server.crash, server.start)
        )


class _Relay:
    """A TCP relay between the archive and a server, which can be cut and mended."""

    def __init__(self, target: int) -> None:
        self.port = free_port()
        self._target = target
        self._open: list[socket.socket] = []

    def mend(self) -> None:
        """Start to accept connections, for the first time or after a cut."""
        listener = socket.create_server((LOOPBACK, self.port))
        self._open.append(listener)
        threading.Thread(target=self._accept, args=[listener], daemon=True).start()

    def _accept(self, listener: socket.socket) -> None:
        """Connect each client to the server, with a thread for each direction, until the listener is closed."""
        with suppress(OSError):
            while True:
                client, _ = listener.accept()
                server = socket.create_connection((LOOPBACK, self._target))
                self._open += [client, server]
                for ends in ((client, server), (server, client)):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source: socket.socket, target: socket.socket) -> None:
        with suppress(OSError), source:
            while data := source.recv(1 << 16):
                target.sendall(data)
            target.shutdown(socket.SHUT_RDWR)

    def cut(self) -> None:
        """Close the listener and every open connection."""
        while self._open:
            with suppress(OSError), self._open.pop(0) as sock:
                sock.shutdown(socket.SHUT_RDWR)


def bucket(folder: Path) -> Iterator[Figure]:
    """Measure an archive that loses the connection to its bucket."""
    with Bucket() as server:
        relay = _Relay(server.port)
        relay.mend()
        yield from _under_load(
            "bucket away", Archive(folder, storage_url=server.url_through(relay.port)), _outage(relay.cut, relay.mend)
        )


def _stalling(load: Load) -> list[float]:
    """Leave requests unfinished on every port, and return the seconds that other clients then wait for service.

    The first time, the connections stay open for a while and then close. The second time they are reset.
    """
    archive = load.archive
    waits = []
    partial_store = wire.message(wire.STORE_CONTEXT, wire.store_command("2.25.1"), bytes(200_000))[:150_000]
    beginnings = (
        (archive.hl7_port, b"\x0bMSH|"),
        (archive.dicom_port, b"\1\0"),
        (archive.http_port, b"GET /healthz HTTP/1.1\r\n"),
    )
    for vanishes in (False, True):
        with ExitStack() as stack:
            for _ in range(20):
                peer = stack.enter_context(wire.RawPeer(archive.dicom_port).associate())
                unfinished = [(peer.socket, partial_store)]
                for port, data in beginnings:
                    unfinished.append((stack.enter_context(socket.create_connection((LOOPBACK, port))), data))
                for sock, data in unfinished:
                    sock.sendall(data)
                    # Lingering for no time makes closing reset the connection.
                    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", vanishes, 0))
            if not vanishes:
                time.sleep(1)
                waits.append(load.resumed())
        waits.append(load.resumed())
    return waits


def peers(folder: Path) -> Iterator[Figure]:
    """Measure an archive whose clients stall or vanish, and whose forwarding destinations never answer."""
    archive = Archive(folder)
    # It takes connections, and never answers.
    with socket.create_server((LOOPBACK, 0)) as mute:
        for number in range(8):
            archive.forum("node", "add", f"MUTE{number}", "--host", LOOPBACK, "--port", mute.getsockname()[1])
            archive.forum("forward", "add", "--to", f"MUTE{number}")
        yield from _under_load("peers that stall or vanish", archive, _stalling)


def _run_disk_unshared(folder: Path) -> int:
    """Run the disk fault in a process with mounts of its own, and return its exit status."""
    command = [sys.executable, "-m", "benchmarks.faults", "--only", "disk", "--folder", folder, "--unshared"]
    return subprocess.run(["unshare", "--map-root-user", "--mount", *command]).returncode


def main() -> int:
    """Run the chosen faults and print their figures. Return the exit status, which is 1 if a target is missed."""
    names = ["kills", "disk", "database", "bucket", "peers"]
    parser = argparse.ArgumentParser(prog="benchmarks.faults", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--folder", type=Path, default=Path("build"))
    parser.add_argument("--unshared", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    parts = {
        "kills": lambda folder: kills(folder, options.kills),
        "disk": disk,
        "database": database,
        "bucket": bucket,
        "peers": peers,
    }
    missed = 0
    for name in options.only:
        if name == "disk" and not options.unshared:
            missed += _run_disk_unshared(options.folder)
            continue
        folder = Path(tempfile.mkdtemp(prefix=f"faults-{name}-", dir=options.folder.absolute()))
        for figure in parts[name](folder):
            print(figure, flush=True)
            if not figure.is_met:
                missed += 1
    return 1 if missed else 0


raise SystemExit(main())
