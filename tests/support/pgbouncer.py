"""Runs PgBouncer on loopback, set up from the text of docs/hosts.md."""

import os
import re
import shutil
import subprocess
import tempfile
import textwrap
from contextlib import contextmanager
from pathlib import Path

from tests.support.processes import CHECKOUT, free_port, listening_tool


def _block(language):
    """Return the first code block in this language from the guide's section on PgBouncer."""
    section = (CHECKOUT / "docs/hosts.md").read_text().partition("### PgBouncer")[2]
    return textwrap.dedent(re.search(rf"```{language}\n(.*?) *```", section, re.DOTALL)[1])


@contextmanager
def as_documented(program, database_port, pool_size=None):
    """Run PgBouncer in front of the database `forum`, and yield its URL.

    Only ports and paths differ from the guide, and the pool size if one is given.
    """
    port = free_port()
    with tempfile.TemporaryDirectory(prefix="forum-pgbouncer-") as folder:
        ours = {"5432": database_port, "6432": port, "/etc/pgbouncer": folder, "/run/postgresql": folder}

        def adapted(text):
            return re.sub("|".join(ours), lambda found: str(ours[found[0]]), text)

        config = adapted(_block("ini"))
        if pool_size:
            config += f"default_pool_size = {pool_size}\n"
        Path(folder, "pgbouncer.ini").write_text(config)
        Path(folder, "userlist.txt").write_text(_block("text"))
        # It refuses to run as root.
        owner = "postgres" if os.geteuid() == 0 else None
        if owner:
            shutil.chown(folder, owner)
        command = [program, Path(folder, "pgbouncer.ini")]
        with listening_tool(command, port, user=owner, cwd="/", stderr=subprocess.DEVNULL):
            yield adapted(_block("sh")).strip().removeprefix("export FORUM_DATABASE_URL=")
