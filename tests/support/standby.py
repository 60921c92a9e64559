"""A PostgreSQL standby on loopback."""

import shutil
import tempfile
from pathlib import Path

from tests.support.processes import LOOPBACK
from tests.support.servers import Postgresql


class Standby(Postgresql):
    """A PostgreSQL server that replicates `primary` until it is promoted."""

    def __init__(self, primary):
        super().__init__()
        self._primary = primary

    def __enter__(self):
        self._folder, self._owner = Path(tempfile.mkdtemp(prefix="forum-standby-")), self._primary._owner
        if self._owner:
            shutil.chown(self._folder, self._owner)
        source = ["-h", LOOPBACK, "-p", str(self._primary.port), "-U", "forum"]
        self._run("pg_basebackup", *source, "--write-recovery-conf", "--checkpoint=fast", "--no-sync")
        self.start()
        return self

    def promote(self):
        self._run("pg_ctl", "-w", "promote")
