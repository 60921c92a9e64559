"""Measures what prepared SQL and the spare thread save.

A shortcut that misses its target should give way to the plain code.
"""

import json
from pathlib import Path

from benchmarks.report import Figure
from tests.support.processes import Archive


def measure(folder: Path) -> list[Figure]:
    """Run `shortcut_timing` in a new archive, and return how much slower the work is without each shortcut."""
    archive = Archive(folder / "shortcuts")
    archive.forum("node", "add", "BENCH")
    medians = json.loads(archive.python_in("from benchmarks import shortcut_timing; shortcut_timing.main()"))
    return [
        Figure(
            f"without the shortcut: {name}",
            plain / quick,
            "×",
            at_least=1.05,
            detail=f"{plain * 1000:.2f} ms against {quick * 1000:.2f} ms",
        )
        for name, (quick, plain) in medians.items()
    ]
