"""Measures a VNA pass over 1,000 due instances, among few and among many that are not due."""

import sqlite3
import time
from contextlib import closing
from pathlib import Path

from benchmarks import data, large, servers
from benchmarks.dimse import client, timed
from benchmarks.report import Figure
from tests.support import orthanc
from tests.support.processes import LOOPBACK

DUE = 1000


def _pass_among(count: int, folder: Path, objects: Path, receiver_port: int) -> float:
    """Return the seconds that `forum vna run` takes to offload the due instances, among `count` in all."""
    with (
        servers.forum_archive(folder, receiver_port) as archive,
        orthanc.running(servers.tool("Orthanc"), folder / "vna", "VNA", archive.dicom_port) as vna,
    ):
        database = archive.data / "index.sqlite3"
        others = count - DUE
        states = ("waiting", "candidate", "offloaded")
        copies = (others, lambda pk: {"instance_id": pk, "state": states[pk % 3], "since": "2999-01-01 00:00:00"})
        large.fill(archive, large.tables(others) | {"vna_copy": copies})
        timed(client("storescu", archive.dicom_port, *sorted(objects.iterdir())))
        archive.forum("node", "add", "VNA", "--host", LOOPBACK, "--port", vna.port)
        # The workers would run the pass before the clock has started.
        workers = archive.child("qcluster")
        stopped = [workers, *workers.children(recursive=True)]
        for process in stopped:
            process.suspend()
        try:
            archive.forum("vna", "configure", "--node", "VNA", "--delay-days", 0, "--delete-after-days", 0)
            with closing(sqlite3.connect(database)) as connection, connection:
                connection.execute("UPDATE vna_vnasettings SET last_key = ?", [others])
            start = time.perf_counter()
            archive.forum("vna", "run")
            seconds = time.perf_counter() - start
        finally:
            for process in stopped:
                process.resume()
        if len(vna.keys()) != DUE or list(archive.data.glob("objects/**/*.dcm")):
            raise SystemExit("The pass did not offload every due instance.")
    return seconds


def measure(folder: Path, receiver_port: int) -> list[Figure]:
    """Compare the time of a pass among 200,000 instances with that among 20,000."""
    objects = data.made(folder) / "small"
    few, many = (_pass_among(count, folder / f"vna-{count}", objects, receiver_port) for count in (20_000, 200_000))
    name = "VNA pass over 1,000: among 200,000 over 20,000"
    return [Figure(name, many / few, "×", under=1.3, detail=f"{few:.1f} s and {many:.1f} s")]
