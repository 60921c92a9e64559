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


@dataclass
class Child:
    name: str
    arguments: Sequence[str]
    # Listening sockets belong to the supervisor, so callers queue during a restart and are not refused.
    descriptors: Sequence[int] = ()
    process: subprocess.Popen[bytes] | None = None
    started_at: float = 0
    delay: float = 0
    due_at: float = 0

    def tend(self, now: float) -> None:
        if self.process and (code := self.process.poll()) is not None:
            healthy = now - self.started_at > HEALTHY_SECONDS
            self.delay = 0 if healthy else min(LONGEST_DELAY, self.delay * 2 + 0.25)
            self.process, self.due_at = None, now + self.delay
            logger.error("The %s ended with status %d, and will be restarted.", self.name, code)
        if not self.process and now >= self.due_at:
            self.started_at = now
            self.process = subprocess.Popen(
                self.arguments,
                stdin=subprocess.DEVNULL,
                pass_fds=self.descriptors,
                preexec_fn=parent_process.end_with_parent,
            )


class Supervisor:
    def __init__(self, children: Sequence[Child]) -> None:
        self.children = children
        self._stopping = False
        self._woken, wake = os.pipe()
        os.set_blocking(wake, False)
        signal.set_wakeup_fd(wake)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            # `nohup` ignores SIGHUP, and means it.
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, self._ask_to_stop)

    def _ask_to_stop(self, *_: object) -> None:
        self._stopping = True

    def run(self) -> None:
        try:
            while not self._stopping:
                now = time.monotonic()
                for child in self.children:
                    child.tend(now)
                waits = [child.due_at - now for child in self.children if not child.process]
                if select.select([self._woken], [], [], min(waits, default=None))[0]:
                    os.read(self._woken, 256)
        finally:
            self._stop_children()

    def _stop_children(self) -> None:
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
