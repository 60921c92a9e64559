"""A job may work for as long as it needs. Only one that hangs is ended."""

import faulthandler
import multiprocessing
import signal
import threading
from datetime import timedelta
from queue import SimpleQueue

import pytest
from django.db import connection
from django_q.signing import SignedPackage
from django_q.worker import worker

from forum.jobs import queue, runner, watchdog
from forum.jobs.broker import JobBroker
from forum.jobs.models import Job
from tests.support.stored import run_jobs


@pytest.fixture
def add_job(archive, monkeypatch):
    def add(handler):
        monkeypatch.setitem(queue.handlers, "test", handler)
        return queue.add("test", "A job", {})

    return add


def test_django_q_gives_a_job_as_long_as_it_is_tried(add_job):
    seconds_left = []
    add_job(lambda job: seconds_left.append(signal.getitimer(signal.ITIMER_REAL)[0]))
    tasks = SimpleQueue()
    tasks.put(SignedPackage.loads(JobBroker().dequeue()[0][1]))
    tasks.put("STOP")
    worker(tasks, SimpleQueue(), multiprocessing.Value("f", -1))
    assert round(seconds_left[0] / 86_400) == queue.PATIENCE.days


def test_a_job_that_works_is_given_more_time(add_job, monkeypatch):
    timers = []
    monkeypatch.setattr(faulthandler, "dump_traceback_later", lambda *_, **__: timers.append("set"))
    monkeypatch.setattr(faulthandler, "cancel_dump_traceback_later", lambda: timers.append("cancelled"))
    monkeypatch.setattr(runner, "LEASE", timedelta(milliseconds=30))

    def work(job):
        for _ in range(20_000):
            sum(range(20_000))
            if len(timers) >= 3:
                return

    add_job(work)
    run_jobs()
    assert timers[:3] == ["set"] * 3 and timers[-1] == "cancelled"


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_worker_whose_job_hangs_is_ended_and_the_job_runs_again(add_job, monkeypatch, capfd):
    def wait_for_ever(job):
        threading.Event().wait()

    job = add_job(wait_for_ever)
    with monkeypatch.context() as hurried:
        hurried.setattr(runner, "LEASE", timedelta(milliseconds=30))
        hurried.setattr(watchdog, "LONGEST_STALL", timedelta(milliseconds=300))
        connection.close()
        process = multiprocessing.get_context("fork").Process(target=runner.run, args=[job.pk, 0], daemon=True)
        process.start()
    process.join(60)
    log = capfd.readouterr().err
    assert "Timeout (0:00:00.3" in log
    # Python lists the stacks without the GIL, and may crash on that of the thread which renews the lease so often here.
    assert process.exitcode == -signal.SIGSEGV or (process.exitcode == 1 and "in wait_for_ever" in log)
    monkeypatch.setitem(queue.handlers, "test", lambda job: None)
    run_jobs(waiting_too=True)
    assert Job.objects.values_list("state", "attempts").get() == ("done", 2)
