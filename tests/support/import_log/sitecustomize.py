"""Makes each Python process note at its exit where it imported the project from.

It takes effect when this folder is on PYTHONPATH.
"""

import atexit
import json
import os
import sys
from pathlib import Path

PACKAGES = ("forum", "worklist", "dicomweb", "dimse_gateway", "vna")


@atexit.register
def note_imports():
    files = [sys.modules[name].__file__ for name in PACKAGES if name in sys.modules]
    with Path(os.environ["FORUM_TEST_IMPORT_LOG"]).open("a") as log:
        log.write(json.dumps({"command": sys.orig_argv, "files": files}) + "\n")
