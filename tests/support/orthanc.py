"""A real Orthanc that knows only the archive, and answers HTTP only on this machine."""

import io
import json
import subprocess
import urllib.request
from contextlib import contextmanager

from pydicom import dcmread

from tests.support.objects import file_bytes
from tests.support.processes import LOOPBACK, free_port, http, listening_tool


class Orthanc:
    """A client of a running Orthanc's REST API."""

    def __init__(self, port, http_port):
        self.port, self.http_port = port, http_port

    def rest(self, path, data=None, method=None):
        request = urllib.request.Request(f"http://{LOOPBACK}:{self.http_port}{path}", data, method=method)
        return http.open(request, timeout=30).read()

    def put(self, *instances):
        for instance in instances:
            self.rest("/instances", file_bytes(instance))

    def keys(self):
        """Return Orthanc's own IDs of the instances that it holds."""
        return json.loads(self.rest("/instances"))

    def instances(self):
        return [dcmread(io.BytesIO(self.rest(f"/instances/{key}/file"))) for key in self.keys()]


@contextmanager
def running(program, folder, title, archive_port, callers=("CZMA",), **more):
    """Run Orthanc with this AE title, and yield a client of it. `more` adds to its configuration."""
    made = Orthanc(free_port(), free_port())
    configuration = {
        "StorageDirectory": str(folder),
        "SyncStorageArea": False,
        "HttpPort": made.http_port,
        "DicomAet": title,
        "DicomPort": made.port,
        "DefaultEncoding": "Utf8",
        "DicomAlwaysAllowEcho": False,
        "DicomAlwaysAllowStore": False,
        "DicomCheckModalityHost": True,
        "DicomModalities": {caller: [caller, LOOPBACK, archive_port] for caller in callers},
    }
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "orthanc.json").write_text(json.dumps(configuration | more))
    with listening_tool([program, folder / "orthanc.json"], made.http_port, stderr=subprocess.DEVNULL) as process:
        yield made
        process.kill()
