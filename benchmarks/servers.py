"""The two archives under test, each on a new folder, with a client and a receiver registered."""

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
    port: int
    web: str
    authorization: str = "Authorization:"


def tool(name: str) -> str:
    if not (found := system_tool(name)):
        raise SystemExit(f"The benchmarks need {name}: apt-get install curl dcmtk orthanc orthanc-dicomweb postgresql")
    return str(found)


@contextmanager
def forum_archive(folder: Path, receiver_port: int, database_url: str = "") -> Iterator[Archive]:
    archive = Archive(folder, database_url)
    archive.forum("node", "add", CLIENT)
    archive.forum("node", "add", RECEIVER, "--host", LOOPBACK, "--port", receiver_port)
    try:
        yield archive.start()
    finally:
        archive.stop()


def doors_of(archive: Archive) -> Doors:
    token = archive.forum("token", "create", "bench", "--role", "admin").stdout.strip()
    return Doors(archive.dicom_port, archive.url("/dicomweb"), f"Authorization: Bearer {token}")


@contextmanager
def forum(folder: Path, receiver_port: int) -> Iterator[Doors]:
    with forum_archive(folder, receiver_port) as archive:
        yield doors_of(archive)


@contextmanager
def orthanc(folder: Path, receiver_port: int) -> Iterator[Doors]:
    """With its defaults, but for a thread for each of the 20 devices, and strangers shut out."""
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
