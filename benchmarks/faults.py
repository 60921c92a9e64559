"""`make faults`: breaks an archive of its own under load, and counts what is lost and how soon service resumes."""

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
Fault = Callable[[Load], list[float]]


def _under_load(name: str, archive: Archive, fault: Fault) -> Iterator[Figure]:
    """Forwarding runs too, so that the workers must also come back."""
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
            lambda: len({one.SOPInstanceUID for one in copies.instances}) == stored, "everything to be forwarded", 400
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
    chance, waits = random.Random(1), []
    for number in range(1, count + 1):
        time.sleep(chance.random() / 2)
        if number % 10 == 0:
            # As a power cut would. The service manager then starts it again.
            start = time.monotonic()
            load.archive.kill()
            load.archive.start()
            waits.append(time.monotonic() - start + load.resumed())
            continue
        word = chance.choice(["dimse_gateway", "dimse_gateway", "gunicorn", "hl7_listener", "qcluster"])
        child = wait_until(lambda word=word: load.archive.child(word), word)
        with suppress(psutil.NoSuchProcess):
            chance.choice([child, *child.children(recursive=True)[:2]]).kill()
        waits.append(load.resumed())
    return waits


def _outage(begin: Callable[[], object], end: Callable[[], object]) -> Fault:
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
    yield from _under_load(f"{count} kills", Archive(folder), lambda load: _kills(load, count))


def disk(folder: Path) -> Iterator[Figure]:
    """On a small file system that only this process and its children see."""
    (mount := folder / "data").mkdir(parents=True)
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
    with Postgresql(syncs=True) as server:
        yield from _under_load(
            "database restart", Archive(folder, server.new_database()), _outage(server.crash, server.start)
        )


class _Relay:
    """Stands between the archive and a server, and can be cut."""

    def __init__(self, target: int) -> None:
        self.port, self._target, self._open = free_port(), target, list[socket.socket]()

    def mend(self) -> None:
        self._open.append(listener := socket.create_server((LOOPBACK, self.port)))
        threading.Thread(target=self._accept, args=[listener], daemon=True).start()

    def _accept(self, listener: socket.socket) -> None:
        with suppress(OSError):
            while pair := (listener.accept()[0], socket.create_connection((LOOPBACK, self._target))):
                self._open += pair
                for ends in (pair, pair[::-1]):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source: socket.socket, target: socket.socket) -> None:
        with suppress(OSError), source:
            while data := source.recv(1 << 16):
                target.sendall(data)
            target.shutdown(socket.SHUT_RDWR)

    def cut(self) -> None:
        while self._open:
            with suppress(OSError), self._open.pop(0) as sock:
                sock.shutdown(socket.SHUT_RDWR)


def bucket(folder: Path) -> Iterator[Figure]:
    with Bucket() as server:
        (relay := _Relay(server.port)).mend()
        yield from _under_load(
            "bucket away", Archive(folder, storage_url=server.url_through(relay.port)), _outage(relay.cut, relay.mend)
        )


def _stalling(load: Load) -> list[float]:
    archive, waits = load.archive, []
    half = wire.message(wire.STORE_CONTEXT, wire.store_command("2.25.1"), bytes(200_000))[:150_000]
    starts = (
        (archive.hl7_port, b"\x0bMSH|"),
        (archive.dicom_port, b"\1\0"),
        (archive.http_port, b"GET /healthz HTTP/1.1\r\n"),
    )
    for vanishes in (False, True):
        with ExitStack() as stack:
            for _ in range(20):
                peer = stack.enter_context(wire.RawPeer(archive.dicom_port).associate())
                sockets = [
                    (peer.socket, half),
                    *((stack.enter_context(socket.create_connection((LOOPBACK, port))), data) for port, data in starts),
                ]
                for sock, data in sockets:
                    sock.sendall(data)
                    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", vanishes, 0))
            if not vanishes:
                time.sleep(1)
                waits.append(load.resumed())
        waits.append(load.resumed())
    return waits


def peers(folder: Path) -> Iterator[Figure]:
    archive = Archive(folder)
    # It takes connections, and never answers.
    with socket.create_server((LOOPBACK, 0)) as mute:
        for number in range(8):
            archive.forum("node", "add", f"MUTE{number}", "--host", LOOPBACK, "--port", mute.getsockname()[1])
            archive.forum("forward", "add", "--to", f"MUTE{number}")
        yield from _under_load("peers that stall or vanish", archive, _stalling)


def main() -> int:
    names = ["kills", "disk", "database", "bucket", "peers"]
    parser = argparse.ArgumentParser(prog="benchmarks.faults", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--folder", type=Path, default=Path("build"))
    parser.add_argument("--unshared", action="store_true", help=argparse.SUPPRESS)
    options, missed = parser.parse_args(), 0
    options.folder.mkdir(parents=True, exist_ok=True)
    parts = {
        "kills": lambda folder: kills(folder, options.kills),
        "disk": disk,
        "database": database,
        "bucket": bucket,
        "peers": peers,
    }
    for name in options.only:
        if name == "disk" and not options.unshared:
            again = [
                sys.executable,
                "-m",
                "benchmarks.faults",
                "--only",
                name,
                "--folder",
                options.folder,
                "--unshared",
            ]
            missed += subprocess.run(["unshare", "--map-root-user", "--mount", *again]).returncode
            continue
        folder = Path(tempfile.mkdtemp(prefix=f"faults-{name}-", dir=options.folder.absolute()))
        for figure in parts[name](folder):
            print(figure, flush=True)
            missed += not figure.is_met
    return 1 if missed else 0


raise SystemExit(main())
