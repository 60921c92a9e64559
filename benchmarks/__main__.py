"""Runs the benchmarks for `make bench`. A ratio is Orthanc's time over ours, so above 1 we are faster."""

import argparse
import subprocess
import tempfile
from pathlib import Path

from benchmarks import dimse, large, media, offloading, resources, shortcuts, web, worklist
from benchmarks.servers import RECEIVER, tool
from tests.support.processes import free_port, listening_tool


def main() -> int:
    """Run the chosen benchmarks and print their figures. Return the exit status, which is 1 if a target is missed."""
    parser = argparse.ArgumentParser(prog="benchmarks", description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--folder", type=Path, default=Path("build"), help="on the disk to measure; needs 4 GB")
    parser.add_argument("--only", nargs="+", metavar="PART", help="such as dimse or web")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    port = free_port()
    receiver = [tool("storescp"), "--ignore", "-aet", RECEIVER, port]
    missed = 0
    with (
        tempfile.TemporaryDirectory(dir=options.folder.absolute()) as name,
        listening_tool(receiver, port, stderr=subprocess.DEVNULL),
    ):
        folder = Path(name)
        parts = {
            "dimse": lambda: dimse.compare(folder, port, options.rounds),
            "web": lambda: web.compare(folder, port, options.rounds),
            "web-memory": lambda: web.memory(folder, port),
            "resources": lambda: resources.measure(folder, port),
            "large": lambda: large.measure(folder, port),
            "vna": lambda: offloading.measure(folder, port),
            "media": lambda: media.measure(folder),
            "worklist": lambda: worklist.measure(folder, port),
            "shortcuts": lambda: shortcuts.measure(folder),
        }
        for part in options.only or parts:
            for figure in parts[part]():
                print(figure, flush=True)
                if not figure.is_met:
                    missed += 1
    return 1 if missed else 0


raise SystemExit(main())
