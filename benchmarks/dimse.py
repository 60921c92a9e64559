"""DIMSE work, timed on Orthanc and on us with the same DCMTK clients. Each job checks its own result."""

import os
import statistics
import subprocess
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from benchmarks import data, servers
from benchmarks.report import Figure
from benchmarks.servers import CALLED, CLIENT, RECEIVER, Doors, tool
from tests.support.processes import LOOPBACK, tool_environment

FIND_KEYS = "StudyInstanceUID PatientName PatientBirthDate StudyDate StudyTime AccessionNumber StudyDescription"


def client(name: str, port: int, *arguments: object) -> list[str]:
    return [tool(name), "-aet", CLIENT, "-aec", CALLED, LOOPBACK, str(port), *map(str, arguments)]


def timed(*commands: Sequence[str]) -> float:
    """Runs the commands at once. DCMTK's exit code is 0 only if every object was stored."""
    os.sync()
    start = time.perf_counter()
    for process in [subprocess.Popen(command, env=tool_environment()) for command in commands]:
        if process.wait():
            raise SystemExit(f"This failed: {process.args!r:.200}")
    return time.perf_counter() - start


def _expect(command: Sequence[str], text: str, count: int) -> None:
    output = subprocess.run([*command, "-v"], env=tool_environment(), capture_output=True, check=True)
    if (found := (output.stdout + output.stderr).count(text.encode())) != count:
        raise SystemExit(f"Expected {count} of {text!r}, and got {found}.")


def store(*folders: Path) -> Callable[[Doors], float]:
    return lambda doors: timed(*(client("storescu", doors.port, *sorted(folder.iterdir())) for folder in folders))


def _find(doors: Doors) -> float:
    keys = ["QueryRetrieveLevel=STUDY", "PatientID=D*", "ModalitiesInStudy", *FIND_KEYS.split()]
    command = client("findscu", doors.port, "-S", *(part for key in keys for part in ("-k", key)))
    seconds = timed([*command, "-q"])
    _expect(command, "(Pending)", 1000)
    return seconds


def _move(doors: Doors) -> float:
    keys = ["-k", "QueryRetrieveLevel=STUDY", "-k", f"StudyInstanceUID={data.PHOTOGRAPH_STUDY}"]
    command = client("movescu", doors.port, "-S", "-aem", RECEIVER, *keys)
    seconds = timed(command)
    _expect(command, "Final Move Response (Success)", 1)
    return seconds


def compare(folder: Path, receiver_port: int, rounds: int) -> list[Figure]:
    objects = data.made(folder)
    work = {
        "store 4 OCT cubes of 64 MB": (2.0, store(objects / "cubes")),
        "store 100 photographs of 1 MB": (1.3, store(objects / "photographs")),
        "store 1,000 objects of 8 kB, ten to a study": (1.0, store(objects / "small")),
        "20 devices at once, 50 new patients each": (1.0, store(*(objects / "devices").iterdir())),
        "C-FIND returning 1,000 studies": (2.0, _find),
        "C-MOVE of the 100 photographs": (1.3, _move),
    }
    return in_turn(folder / "dimse", receiver_port, rounds, work, lambda doors: timed(client("echoscu", doors.port)))


def in_turn(
    folder: Path,
    receiver_port: int,
    rounds: int,
    work: dict[str, tuple[float, Callable[[Doors], float]]],
    prepare: Callable[[Doors], object],
) -> list[Figure]:
    seconds: dict[tuple[str, object], list[float]] = defaultdict(list)
    for number in range(rounds):
        for server in (servers.orthanc, servers.forum)[:: -1 if number % 2 else 1]:
            home = folder / f"{server.__name__}-{number}"
            with server(home, receiver_port) as doors:
                prepare(doors)
                time.sleep(2)  # Lets start-up end in every process.
                for name, (_, job) in work.items():
                    seconds[name, server].append(job(doors))
            # Small files stay until the end: ext4 makes files slowly for a while after many were deleted.
            for path in home.rglob("*"):
                if path.stat().st_size > 500_000:
                    path.unlink()
    figures = []
    for name, (target, _) in work.items():
        theirs, ours = seconds[name, servers.orthanc], seconds[name, servers.forum]
        ratios = [one / other for one, other in zip(theirs, ours, strict=True)]
        times = f"Orthanc {statistics.median(theirs):.3f} s, ours {statistics.median(ours):.3f} s"
        detail = f"{times}; ratios {min(ratios):.2f} to {max(ratios):.2f}"
        figures.append(Figure(name, statistics.median(ratios), "×", at_least=target, detail=detail))
    return figures
