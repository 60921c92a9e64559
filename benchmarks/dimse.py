"""Times DIMSE work on Orthanc and on us, with the same DCMTK clients. Each job checks its own result."""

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
    """Return the command line that runs a DCMTK client, such as storescu, against this port."""
    return [tool(name), "-aet", CLIENT, "-aec", CALLED, LOOPBACK, str(port), *map(str, arguments)]


def timed(*commands: Sequence[str]) -> float:
    """Run the commands at the same time, and return the seconds until all have ended.

    Exit if one fails. DCMTK's exit code is 0 only if every object was stored.
    """
    os.sync()
    start = time.perf_counter()
    processes = [subprocess.Popen(command, env=tool_environment()) for command in commands]
    for process in processes:
        if process.wait():
            raise SystemExit(f"This failed: {process.args!r:.200}")
    return time.perf_counter() - start


def _expect(command: Sequence[str], text: str, count: int) -> None:
    """Run a DCMTK command verbosely, and exit unless its output has the text exactly `count` times."""
    output = subprocess.run([*command, "-v"], env=tool_environment(), capture_output=True, check=True)
    actual = (output.stdout + output.stderr).count(text.encode())
    if actual != count:
        raise SystemExit(f"Expected {count} of {text!r}, and got {actual}.")


def store(*folders: Path) -> Callable[[Doors], float]:
    """Return a job that sends these folders at the same time, each with its own storescu, and times that."""
    return lambda doors: timed(*(client("storescu", doors.port, *sorted(folder.iterdir())) for folder in folders))


def _find(doors: Doors) -> float:
    """Return the seconds for a C-FIND that matches 1,000 studies."""
    command = client("findscu", doors.port, "-S")
    for query_key in ["QueryRetrieveLevel=STUDY", "PatientID=D*", "ModalitiesInStudy", *FIND_KEYS.split()]:
        command += ["-k", query_key]
    seconds = timed([*command, "-q"])
    _expect(command, "(Pending)", 1000)
    return seconds


def _move(doors: Doors) -> float:
    """Return the seconds for a C-MOVE of the study with the 100 photographs."""
    query = ["-k", "QueryRetrieveLevel=STUDY", "-k", f"StudyInstanceUID={data.PHOTOGRAPH_STUDY}"]
    command = client("movescu", doors.port, "-S", "-aem", RECEIVER, *query)
    seconds = timed(command)
    _expect(command, "Final Move Response (Success)", 1)
    return seconds


def compare(folder: Path, receiver_port: int, rounds: int) -> list[Figure]:
    """Time C-STORE, C-FIND and C-MOVE on Orthanc and on us, and return the ratios."""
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
    """Run every job on a new Orthanc and a new archive of ours in each round, and return the median ratios.

    `work` maps a job's name to the ratio that it must reach and the function that times it. `prepare` runs first on
    each server, and is not timed. The two servers take turns at going first.
    """
    seconds: dict[tuple[str, object], list[float]] = defaultdict(list)
    for number in range(rounds):
        turns = (servers.forum, servers.orthanc) if number % 2 else (servers.orthanc, servers.forum)
        for server in turns:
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
        theirs = seconds[name, servers.orthanc]
        ours = seconds[name, servers.forum]
        ratios = [their_time / our_time for their_time, our_time in zip(theirs, ours, strict=True)]
        times = f"Orthanc {statistics.median(theirs):.3f} s, ours {statistics.median(ours):.3f} s"
        detail = f"{times}; ratios {min(ratios):.2f} to {max(ratios):.2f}"
        figures.append(Figure(name, statistics.median(ratios), "×", at_least=target, detail=detail))
    return figures
