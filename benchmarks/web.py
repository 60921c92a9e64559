"""Times DICOMweb with curl, on Orthanc's plug-in and on us. Each job checks its own result."""

import json
import statistics
import subprocess
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from shutil import copyfileobj

from pydicom import dcmread

from benchmarks import data, dimse, resources, servers
from benchmarks.report import Figure
from benchmarks.servers import Doors, tool
from tests.support.objects import save

_AS_STORED = 'Accept: multipart/related; type="{}"; transfer-syntax=*'


def _curl(doors: Doors, path: str, *options: object) -> tuple[float, int, bytes]:
    """Make a request, and return the seconds by curl's own clock, the size of the answer, and the answer.

    The answer is empty if the options send it elsewhere.
    """
    command = [tool("curl"), "-sS", "--fail", "--noproxy", "*", "-H", doors.authorization, "-H", "Expect:"]
    command += ["-w", "%{stderr}%{time_total} %{size_download}", *map(str, options), doors.web + path]
    done = subprocess.run(command, capture_output=True, check=True)
    seconds, size = done.stderr.split()
    return float(seconds), int(size), done.stdout


def _listing(path: str, count: int, doors: Doors) -> float:
    """Return the seconds to fetch a JSON list, which must have `count` items.

    It is the median of five runs, since one takes little longer than the machine's own jitter.
    """
    runs = [_curl(doors, path, "-H", "Accept: application/dicom+json") for _ in range(5)]
    assert all(len(json.loads(answer)) == count for *_, answer in runs), f"{path} did not give {count} results."
    return statistics.median(seconds for seconds, *_ in runs)


def _download(path: str, media_type: str, at_least: int, doors: Doors) -> float:
    """Return the seconds to download something as it is stored. It must be more than `at_least` bytes."""
    seconds, size, _ = _curl(doors, path, "-H", _AS_STORED.format(media_type), "-o", "/dev/null")
    assert size > at_least, f"{path} gave {size} bytes."
    return seconds


def _body(paths: Iterable[Path], target: Path) -> Path:
    """Write these files to `target` as the multipart body of a STOW request, and return `target`."""
    with target.open("wb") as body:
        for path in paths:
            body.write(b"--BOUNDARY-OF-PARTS\r\nContent-Type: application/dicom\r\n\r\n")
            with path.open("rb") as file:
                copyfileobj(file, body)
            body.write(b"\r\n")
        body.write(b"--BOUNDARY-OF-PARTS--\r\n")
    return target


def _stow(body: Path, count: int, doors: Doors) -> float:
    """Return the seconds to post a multipart body, from which `count` instances must be stored."""
    kind = 'Content-Type: multipart/related; type="application/dicom"; boundary=BOUNDARY-OF-PARTS'
    seconds, _, answer = _curl(
        doors, "/studies", "-X", "POST", "-T", body, "-H", kind, "-H", "Accept: application/dicom+json"
    )
    assert len(json.loads(answer)["00081199"]["Value"]) == count, "Not all were stored."
    return seconds


def _url(path: Path) -> str:
    """Return the WADO path of the instance in this file."""
    header = dcmread(path, stop_before_pixels=True)
    return f"/studies/{header.StudyInstanceUID}/series/{header.SeriesInstanceUID}/instances/{header.SOPInstanceUID}"


def compare(folder: Path, receiver_port: int, rounds: int) -> list[Figure]:
    """Time STOW, QIDO and WADO on Orthanc and on us, and return the ratios."""
    objects = data.made(folder)
    photographs = sorted((objects / "photographs").iterdir())
    cube = min((objects / "cubes").iterdir())
    study = f"/studies/{data.PHOTOGRAPH_STUDY}"
    series = _url(photographs[0]).partition("/instances")[0]
    work: dict[str, tuple[float, Callable[[Doors], float]]] = {
        "STOW of 100 photographs of 1 MB": (1, partial(_stow, _body(photographs, folder / "body"), 100)),
        "QIDO returning 1,000 studies": (5, partial(_listing, "/studies?PatientID=D*", 1000)),
        "metadata of a series of 100": (3, partial(_listing, f"{series}/metadata", 100)),
        "one frame of a 64 MB cube": (
            3,
            partial(_download, f"{_url(cube)}/frames/64", "application/octet-stream", 1 << 19),
        ),
        "download of the 100 photographs": (1, partial(_download, study, "application/dicom", 100 << 20)),
    }

    def prepare(doors: Doors) -> None:
        dimse.store(objects / "cubes", *(objects / "devices").iterdir())(doors)
        _listing("/studies?PatientID=nobody", 0, doors)

    return dimse.in_turn(folder / "web", receiver_port, rounds, work, prepare)


def memory(folder: Path, receiver_port: int) -> list[Figure]:
    """Measure how far the archive's memory grows while DICOMweb takes and sends a study of 1 GB."""
    cubes = [save(data.cube("LARGE", 512, StudyInstanceUID="2.25.1"), folder / "study") for _ in range(4)]
    body = _body(cubes, folder / "study" / "body")
    with servers.forum_archive(folder / "web-memory", receiver_port) as archive:
        doors = servers.doors_of(archive)
        time.sleep(3)  # Lets start-up end in every process.
        jobs = [
            partial(_stow, body, 4, doors),
            partial(_download, "/studies/2.25.1", "application/dicom", 1 << 30, doors),
        ]
        return [resources.growth("growth while DICOMweb takes and sends 1 GB", archive, jobs)]
