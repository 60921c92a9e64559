"""Ends a worker whose job hangs. A job that is working may take as long as it needs.

A job that waits for ever, on a dead mount or a lock, uses no processor time, while even a slow transfer uses some.
When its worker has ended, django-q2 starts another, and the job's lease runs out, so that it is tried again.
"""

import faulthandler
import time
from datetime import timedelta

LONGEST_STALL = timedelta(hours=1)
# The processor time, in seconds, that counts as work. It is well above the error of comparing two clocks.
_LEAST_WORK = 0.005
_STANDARD_ERROR = 2


class Watchdog:
    """A timer that ends this process once its other threads have done no work for `LONGEST_STALL`.

    Use it only from the thread that makes it, whose own work does not count.
    """

    def __init__(self) -> None:
        self._restart()

    def check(self) -> None:
        """Give the job more time if it has worked since it was last given some."""
        if _time_of_other_threads() - self._time_at_restart >= _LEAST_WORK:
            self._restart()

    def close(self) -> None:
        """Stop the timer."""
        faulthandler.cancel_dump_traceback_later()

    def _restart(self) -> None:
        """Start the timer anew, and note how much processor time the job has used so far."""
        self._time_at_restart = _time_of_other_threads()
        # This timer fires even if native code hangs with the GIL. It logs where each thread is, without any values.
        faulthandler.dump_traceback_later(LONGEST_STALL.total_seconds(), file=_STANDARD_ERROR, exit=True)


def _time_of_other_threads() -> float:
    """Return the processor time, in seconds, that all threads of this process but the calling one have used."""
    return time.process_time() - time.thread_time()
