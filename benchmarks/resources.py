"""Measures the CPU and memory that all the archive's processes use, at rest and under a very large object."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import psutil
from pynetdicom.dsutils import encode

from benchmarks import data, servers
from benchmarks.dimse import client, timed
from benchmarks.report import Figure
from benchmarks.servers import CLIENT, RECEIVER
from tests.support.objects import image, save
from tests.support.processes import Archive
from tests.support.wire import RawPeer

IDLE_SECONDS = 10


def _cpu_seconds(processes: Sequence[psutil.Process]) -> float:
    all_times = (process.cpu_times() for process in processes)
    return sum(times.user + times.system for times in all_times)


def _memory(processes: Sequence[psutil.Process]) -> int:
    """Return the processes' resident memory in bytes."""
    return sum(process.memory_info().rss for process in processes)


def _stores(peer: RawPeer) -> bool:
    """Send a new image over this association, and return whether it was stored."""
    instance = image()
    return peer.store(encode(instance, False, True), instance.SOPInstanceUID).Status == 0


def _disk(folder: Path) -> Iterator[Figure]:
    """Time the bare writing and syncing of files, which no archive that syncs each object can beat."""
    folder = folder / "disk"
    folder.mkdir()
    descriptor = os.open(folder, os.O_RDONLY)
    for size, count in ((8 << 10, 1000), (64 << 20, 4)):
        content = os.urandom(size)
        start = time.perf_counter()
        for number in range(count):
            with (folder / f"{size}-{number}").open("wb", buffering=0) as file:
                file.write(content)
                os.fsync(file.fileno())
            os.fsync(descriptor)
        yield Figure(f"the disk alone: {count:,} synced files of {size >> 10:,} kB", time.perf_counter() - start, "s")
    os.close(descriptor)


def measure(folder: Path, receiver_port: int) -> list[Figure]:
    """Measure CPU use at rest, 200 associations at once, memory while 1 GB goes in and out, and the bare disk."""
    large = save(data.cube("LARGE", frames=2048, StudyInstanceUID="2.25.1"), folder / "large")
    with servers.forum_archive(folder / "resources", receiver_port) as archive:
        port = archive.dicom_port
        with ExitStack() as stack:
            peers = [stack.enter_context(RawPeer(port, CLIENT).associate()) for _ in range(50)]
            time.sleep(3)
            processes = archive.processes()
            before = _cpu_seconds(processes)
            time.sleep(IDLE_SECONDS)
            idle = (_cpu_seconds(processes) - before) / IDLE_SECONDS * 100
            assert all(peer.echo() == 0 for peer in peers), "An idle association was dropped."

        with ExitStack() as stack:
            peers = [stack.enter_context(RawPeer(port, CLIENT).associate()) for _ in range(200)]
            with ThreadPoolExecutor(len(peers)) as pool:
                held = sum(pool.map(_stores, peers))
        query = ["-k", "QueryRetrieveLevel=STUDY", "-k", "StudyInstanceUID=2.25.1"]
        send = partial(timed, client("storescu", port, large))
        retrieve = partial(timed, client("movescu", port, "-S", "-aem", RECEIVER, *query))
        transfers = growth("growth while 1 GB goes in and out", archive, [send, retrieve])
    return [
        Figure("CPU with 50 idle associations", idle, "%", under=2, detail="of one core"),
        transfers,
        Figure("associations at once, each storing", held, "", at_least=200),
        *_disk(folder),
    ]


def growth(name: str, archive: Archive, jobs: list[Callable[[], float]]) -> Figure:
    """Run two jobs, one that sends data in and one that fetches it, and return how far the archive's memory grew."""
    processes = archive.processes()
    resting = peak = _memory(processes)
    with ThreadPoolExecutor(1) as pool:
        transfers = pool.submit(lambda: [job() for job in jobs])
        while not transfers.done():
            peak = max(peak, _memory(processes))
            time.sleep(0.01)
    detail = "in {:.1f} s, out {:.1f} s".format(*transfers.result())
    return Figure(name, (peak - resting) / 1e6, "MB", under=50, detail=detail)
