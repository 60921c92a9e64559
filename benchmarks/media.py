"""Exporting ten times as many instances."""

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
    """Seconds, and the peak of memory in MB."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "forum", "export", out, "--patient-id", patient_id]
    process, peak = psutil.Popen(list(map(str, command)), env=archive.environment, stdout=subprocess.DEVNULL), 0
    # Sampled, because the kernel's own peak for a child starts at its parent's.
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    if process.returncode:
        raise SystemExit("The export failed.")
    return time.perf_counter() - start, peak / 2**20


def measure(folder: Path) -> list[Figure]:
    archive, counts = Archive(folder / "media"), (1000, 10_000)
    for count in counts:
        for _ in range(count // 100):
            one = image(84, 84, PatientID=str(count))
            for _ in range(100):
                one.SOPInstanceUID = one.file_meta.MediaStorageSOPInstanceUID = new_uid()
                save(one, folder / "media" / "in")
    archive.forum("import", folder / "media" / "in")
    figures = []
    for form, ending in (("a folder", ""), ("a ZIP", ".zip"), ("an ISO", ".iso")):
        (few, low), (many, high) = (_export(archive, folder / "media" / f"{n}{ending}", str(n)) for n in counts)
        figures += [
            Figure(
                f"export as {form}: 10,000 over 1,000",
                many / few,
                "×",
                under=12,
                detail=f"{few:.1f} s and {many:.1f} s",
            ),
            Figure(f"export as {form}: growth of memory", high - low, "MB", under=50, detail=f"from {low:.0f} MB"),
        ]
    if len(zipfile.ZipFile(folder / "media" / "10000.zip").namelist()) != 20_002:
        raise SystemExit("The ZIP lacks files.")
    return figures
