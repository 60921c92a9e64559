"""Keeps child processes running, and stops them on a signal."""

import logging
import os
import select
import signal
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass

from forum.server import parent_process

logger = logging.getLogger(__name__)

# A child that ran this long was healthy, so its next restart is immediate.
HEALTHY_SECONDS = 10
LONGEST_DELAY = 10
STOP_SECONDS = 8
_SHORTEST_DELAY = 0.25


@dataclass
class Child:
    """A process that the supervisor keeps running, and when to restart it."""

    name: str
    arguments: Sequence[str]
    # Listening sockets belong to the supervisor, so callers queue during a restart and are not refused.
    descriptors: Sequence[int] = ()
    process: subprocess.Popen[bytes] | None = None
    started_at: float = 0
    delay: float = 0
    due_at: float = 0

    def tend(self, now: float) -> None:
        """Start the process if it is not running and is due. One that keeps ending early waits longer each time."""
        exit_status = self.process.poll() if self.process else None
        if exit_status is not None:
            was_healthy = now - self.started_at > HEALTHY_SECONDS
            self.delay = 0 if was_healthy else min(LONGEST_DELAY, self.delay * 2 + _SHORTEST_DELAY)
            self.process = None
            self.due_at = now + self.delay
            logger.error("The %s ended with status %d, and will be restarted.", self.name, exit_status)
        if not self.process and now >= self.due_at:
            self.started_at = now
            self.process = subprocess.Popen(
                self.arguments,
                stdin=subprocess.DEVNULL,
                pass_fds=self.descriptors,
                preexec_fn=parent_process.end_with_parent,
            )


class Supervisor:
    """The loop that keeps the children running. Creating one installs the process's signal handlers."""

    def __init__(self, children: Sequence[Child]) -> None:
        self.children = children
        self._stopping = False
        # Each handled signal writes to this pipe, which wakes `run`. So SIGCHLD gets a handler that does nothing.
        self._wakeup_reader, wakeup_writer = os.pipe()
        os.set_blocking(wakeup_writer, False)
        signal.set_wakeup_fd(wakeup_writer)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            # Under `nohup`, SIGHUP is ignored and must stay so.
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, self._ask_to_stop)

    def _ask_to_stop(self, *_: object) -> None:
        self._stopping = True

    def run(self) -> None:
        """Start the children and restart any that ends, until a signal asks to stop. Then stop them all."""
        try:
            while not self._stopping:
                now = time.monotonic()
                for child in self.children:
                    child.tend(now)
                waits = [child.due_at - now for child in self.children if not child.process]
                readable, _, _ = select.select([self._wakeup_reader], [], [], min(waits, default=None))
                if readable:
                    os.read(self._wakeup_reader, 256)
        finally:
            self._stop_children()

    def _stop_children(self) -> None:
        """Ask every child to end, and kill those that still run after `STOP_SECONDS`."""
        running = [child.process for child in self.children if child.process]
        for process in running:
            process.terminate()
        deadline = time.monotonic() + STOP_SECONDS
        for process in running:
            try:
                process.wait(max(0, deadline - time.monotonic()))
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
