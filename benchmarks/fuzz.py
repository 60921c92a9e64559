"""Runs atheris on one of our parsers for `make fuzz`. It saves a failing input in the folder, and exits non-zero."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import atheris

parser = argparse.ArgumentParser(prog="benchmarks.fuzz", description=__doc__)
parser.add_argument("target", help="pdus, headers, text, multipart, metadata, streams, mllp or hl7")
parser.add_argument("--seconds", type=int, default=600)
parser.add_argument("--folder", type=Path, default=Path("build/fuzz"))
options = parser.parse_args()
corpus = options.folder / options.target
corpus.mkdir(parents=True, exist_ok=True)
os.environ.update(
    DJANGO_SETTINGS_MODULE="forum.settings",
    FORUM_DATA_DIR=tempfile.mkdtemp(dir=options.folder),
    FORUM_DATABASE_URL="",
    FORUM_STORAGE_URL="",
)
with atheris.instrument_imports(include=["forum", "worklist", "dicomweb", "dimse_gateway"]):
    import django

    django.setup()
    from forum.db.upgrade import migrate
    from tests.support.fuzzing import TARGETS

migrate()
function, seeds = TARGETS[options.target]
for number, seed in enumerate(seeds()):
    (corpus / f"seed-{number}").write_bytes(seed)
flags = [f"-max_total_time={options.seconds}", f"-artifact_prefix={corpus}-", "-timeout=10", "-max_len=4096"]
atheris.Setup([sys.argv[0], *flags, str(corpus)], function)
atheris.Fuzz()
