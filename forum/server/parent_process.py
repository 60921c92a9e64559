"""Ties a process to its parent, so that no orphan keeps a port or goes on running jobs."""

import ctypes
import os
import signal
import sys

_PR_SET_PDEATHSIG = 1


def end_with_parent() -> None:
    """Have the kernel kill this process when its parent ends. Do nothing on systems other than Linux.

    A sudden end is safe: nothing is acknowledged before it is on disk.
    """
    if sys.platform == "linux":
        parent = os.getppid()
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        # No signal comes if the parent ended just before that call.
        if os.getppid() != parent:
            os._exit(1)
