"""Runs the benchmarks for `make bench`. A ratio is Orthanc's time over ours, so above 1 we are faster."""

import argparse
import subprocess
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

from benchmarks import dimse, large, media, offloading, resources, shortcuts, web, worklist
from benchmarks.report import Figure
from benchmarks.servers import RECEIVER, tool
from tests.support.processes import free_port, listening_tool


def main() -> int:
    """Run the chosen benchmarks and print their figures. Return the exit status, which is 1 if a target is missed."""
    port = free_port()
    parts: dict[str, Callable[[Path], Iterable[Figure]]] = {
        "dimse": lambda folder: dimse.compare(folder, port, options.rounds),
        "web": lambda folder: web.compare(folder, port, options.rounds),
        "web-memory": lambda folder: web.memory(folder, port),
        "resources": lambda folder: resources.measure(folder, port),
        "large": lambda folder: large.measure(folder, port),
        "vna": lambda folder: offloading.measure(folder, port),
        "media": media.measure,
        "worklist": lambda folder: worklist.measure(folder, port),
        "shortcuts": shortcuts.measure,
    }
    parser = argparse.ArgumentParser(prog="benchmarks", description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="for the parts dimse and web")
    parser.add_argument("--folder", type=Path, default=Path("build"), help="on the disk to measure; needs 4 GB")
    parser.add_argument("--only", nargs="+", choices=parts, metavar="PART", help=f"any of {', '.join(parts)}")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    receiver = [tool("storescp"), "--ignore", "-aet", RECEIVER, port]
    missed = 0
    with listening_tool(receiver, port, stderr=subprocess.DEVNULL):
        for part in options.only or parts:
            # A folder for each part, so that the parts' gigabytes do not add up.
            with tempfile.TemporaryDirectory(dir=options.folder.absolute()) as folder:
                for figure in parts[part](Path(folder)):
                    print(figure, flush=True)
                    if not figure.is_met:
                        missed += 1
    return 1 if missed else 0


raise SystemExit(main())
