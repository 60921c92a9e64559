"""The `forum` command, which is also `manage.py`."""

import gc
import os
import sys
import tempfile

import django
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.core.management import execute_from_command_line, get_commands, load_command_class

from forum import __version__

DEMO_PREFIX = "forum-demo-"
_OUR_PACKAGES = ("forum", "worklist", "dicomweb", "dimse_gateway", "vna")


def main() -> None:
    """Run the `forum` command with the process's arguments. The demo gets a temporary data folder."""
    os.environ["DJANGO_SETTINGS_MODULE"] = "forum.settings"
    # numpy would otherwise start a thread for each core, in every process, for algebra that we never do.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    arguments = sys.argv[1:]
    if arguments in (["--version"], ["version"]):
        print(__version__)
        return
    if arguments[:1] == ["demo"]:
        # Before the settings are read, so that no real folder, database or bucket is ever touched.
        with tempfile.TemporaryDirectory(prefix=DEMO_PREFIX) as folder:
            os.environ.update(FORUM_DATA_DIR=folder, FORUM_DATABASE_URL="", FORUM_STORAGE_URL="", FORUM_PUBLIC_URL="")
            _run(arguments)
    else:
        _run(arguments)


def _run(arguments: list[str]) -> None:
    """Set Django up, and run the command that the arguments name. Without one, print the overview."""
    # Start-up makes little garbage, but looking for it would take a third of the start-up time.
    gc.disable()
    try:
        # The first use of a setting loads them all, so a bad environment variable fails here, with one line.
        _ = settings.INSTALLED_APPS
    except ImproperlyConfigured as error:
        sys.exit(f"forum: {error}")
    django.setup()
    gc.freeze()
    gc.enable()
    if arguments in ([], ["-h"], ["--help"]):
        print(_overview())
    else:
        execute_from_command_line(["forum", *arguments])


def _overview() -> str:
    """Return the help text that lists our own commands, without Django's."""
    ours = {name: app for name, app in get_commands().items() if app.split(".")[0] in _OUR_PACKAGES}
    lines = [f"  {name:<15}{load_command_class(app, name).help}" for name, app in sorted(ours.items())]
    closing = "`forum COMMAND --help` describes a command, and `forum help` lists Django's too."
    return "\n".join(["usage: forum COMMAND [options]", "", *lines, "", closing])
