"""The releases that an archive can be upgraded from. `python -m tests.support.releases FOLDER` installs them."""

import subprocess
import sys
import tempfile
import zipfile
from io import BytesIO
from pathlib import Path

from tests.support.processes import CHECKOUT

RELEASES = [
    "f298729d6377449ffd0cce2465dcd4a85d3f0fb0",
]


def source_of(commit):
    """Return the commit's files as a ZIP."""
    result = subprocess.run(["git", "archive", "--format=zip", commit], cwd=CHECKOUT, capture_output=True)
    if result.returncode:
        raise LookupError(f"Release {commit} cannot be read. Is this a shallow clone? {result.stderr.decode()}")
    return zipfile.ZipFile(BytesIO(result.stdout))


def python_of(commit, folder):
    """Return the path of the Python in which this release is installed."""
    return folder / commit / "bin" / "python"


def is_installed(commit, folder):
    return (folder / commit / "installed").exists()


def install(commit, folder):
    """Install the release in an environment of its own, with the package versions that it was tested with."""
    with tempfile.TemporaryDirectory() as source:
        source_of(commit).extractall(source)
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder / commit], check=True)
        pip = [python_of(commit, folder), "-I", "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        # Compiling every module takes longer than installing, and the tests import only a part of them.
        subprocess.run([*pip, "--no-compile", "-c", "constraints.txt", "."], cwd=source, check=True)
    (folder / commit / "installed").touch()


def main():
    folder = Path(sys.argv[1]).resolve()
    for commit in RELEASES:
        if not is_installed(commit, folder):
            install(commit, folder)
        print(f"Release {commit[:7]} is installed.")


if __name__ == "__main__":
    main()
