"""Measures how the time and memory of an export grow with ten times as many instances."""

import subprocess
import sys
import time
import zipfile
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.report import Figure
from tests.support.objects import image, new_uid, save
from tests.support.processes import Archive


def _export(archive: Archive, out: Path, patient_id: str) -> tuple[float, float]:
    """Run `forum export` for one patient, and return its seconds and its peak memory in MB."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "forum", "export", out, "--patient-id", patient_id]
    process = psutil.Popen(list(map(str, command)), env=archive.environment, stdout=subprocess.DEVNULL)
    peak = 0
    # Sampled, because the kernel's own peak for a child starts at its parent's.
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    if process.returncode:
        raise SystemExit("The export failed.")
    return time.perf_counter() - start, peak / 2**20


def measure(folder: Path) -> list[Figure]:
    """Export 1,000 and 10,000 instances as a folder, a ZIP and an ISO, and compare their time and memory."""
    home = folder / "media"
    archive = Archive(home)
    # Each patient's ID is the number of their instances.
    for count in (1000, 10_000):
        for _ in range(count // 100):
            instance = image(84, 84, PatientID=str(count))
            for _ in range(100):
                instance.SOPInstanceUID = instance.file_meta.MediaStorageSOPInstanceUID = new_uid()
                save(instance, home / "in")
    archive.forum("import", home / "in")
    figures = []
    for form, ending in (("a folder", ""), ("a ZIP", ".zip"), ("an ISO", ".iso")):
        small_seconds, small_mb = _export(archive, home / f"1000{ending}", "1000")
        large_seconds, large_mb = _export(archive, home / f"10000{ending}", "10000")
        times = f"{small_seconds:.1f} s and {large_seconds:.1f} s"
        baseline = f"from {small_mb:.0f} MB"
        figures += [
            Figure(f"export as {form}: 10,000 over 1,000", large_seconds / small_seconds, "×", under=12, detail=times),
            Figure(f"export as {form}: growth of memory", large_mb - small_mb, "MB", under=50, detail=baseline),
        ]
    if len(zipfile.ZipFile(home / "10000.zip").namelist()) != 20_002:
        raise SystemExit("The ZIP lacks files.")
    return figures
