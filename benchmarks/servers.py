"""Starts the two archives under test, each on a new folder, with a client and a receiver registered."""

import json
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.support.processes import LOOPBACK, Archive, free_port, listening_tool, system_tool

CALLED = "CZMA"
CLIENT = "BENCH"
RECEIVER = "RECEIVER"


@dataclass(frozen=True)
class Doors:
    """How to reach an archive: its DIMSE port, its DICOMweb URL, and the header with which curl logs in."""

    port: int
    web: str
    authorization: str = "Authorization:"


def tool(name: str) -> str:
    """Return the path of a system program, or exit with advice on what to install."""
    path = system_tool(name)
    if not path:
        raise SystemExit(f"The benchmarks need {name}: apt-get install curl dcmtk orthanc orthanc-dicomweb postgresql")
    return str(path)


@contextmanager
def forum_archive(folder: Path, receiver_port: int, database_url: str = "") -> Iterator[Archive]:
    """Run an archive of ours in this folder for the length of the block, and yield it."""
    archive = Archive(folder, database_url)
    archive.forum("node", "add", CLIENT)
    archive.forum("node", "add", RECEIVER, "--host", LOOPBACK, "--port", receiver_port)
    try:
        yield archive.start()
    finally:
        archive.stop()


def doors_of(archive: Archive) -> Doors:
    """Create an administrator's token, and return how to reach the archive with it."""
    token = archive.forum("token", "create", "bench", "--role", "admin").stdout.strip()
    return Doors(archive.dicom_port, archive.url("/dicomweb"), f"Authorization: Bearer {token}")


@contextmanager
def forum(folder: Path, receiver_port: int) -> Iterator[Doors]:
    """Run an archive of ours in this folder, and yield how to reach it."""
    with forum_archive(folder, receiver_port) as archive:
        yield doors_of(archive)


@contextmanager
def orthanc(folder: Path, receiver_port: int) -> Iterator[Doors]:
    """Run Orthanc in this folder, and yield how to reach it.

    It keeps its defaults, except that it has a thread for each of the 20 devices, and refuses unknown callers.
    """
    port, http_port = free_port(), free_port()
    configuration = {
        "StorageDirectory": str(folder / "data"),
        "IndexDirectory": str(folder / "data"),
        "SyncStorageArea": True,
        "HttpPort": http_port,
        "Plugins": ["/usr/share/orthanc/plugins/libOrthancDicomWeb.so"],
        "DicomAet": CALLED,
        "DicomPort": port,
        "DicomThreadsCount": 20,
        "DicomAlwaysAllowEcho": False,
        "DicomAlwaysAllowStore": False,
        "DicomCheckModalityHost": True,
        "DicomModalities": {"client": [CLIENT, LOOPBACK, 1], "receiver": [RECEIVER, LOOPBACK, receiver_port]},
    }
    folder.mkdir(parents=True)
    (folder / "orthanc.json").write_text(json.dumps(configuration))
    with listening_tool([tool("Orthanc"), folder / "orthanc.json"], http_port, stderr=subprocess.DEVNULL):
        yield Doors(port, f"http://{LOOPBACK}:{http_port}/dicom-web")
