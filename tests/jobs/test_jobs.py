from datetime import timedelta

import pytest
from django.utils import timezone

from forum.jobs import queue, runner
from forum.jobs.models import Job
from forum.jobs.recurring import Standing
from tests.support.stored import run_jobs


@pytest.fixture
def outcomes(archive, monkeypatch):
    """Queue a `test` job, and return a list to fill with what each attempt raises. None means success."""
    planned = []

    def handler(job):
        if error := planned.pop(0):
            raise error

    monkeypatch.setitem(queue.handlers, "test", handler)
    queue.add("test", "A job", {})
    return planned


def test_a_job_backs_off_and_then_succeeds(outcomes):
    outcomes += [queue.TryAgain("Busy."), KeyError("Müller"), None]
    seen = []
    for _ in range(3):
        run_jobs(waiting_too=True)
        run_jobs()
        seen.append(Job.objects.values_list("state", "attempts", "last_error").get())
    assert seen == [
        ("waiting", 1, "Busy."),
        ("waiting", 2, "Unexpected KeyError. The log has the details."),
        ("done", 3, ""),
    ]


def test_of_two_offers_only_one_runs(outcomes):
    outcomes += [queue.TryAgain("Busy."), None]
    for _ in range(2):
        runner.run(Job.objects.get().pk, 0)
    assert outcomes == [None]


def test_a_job_is_given_up_and_can_be_started_again(outcomes):
    outcomes += [None]
    Job.objects.update(attempts=9, give_up_at=timezone.now() - timedelta(1))
    run_jobs()
    assert Job.objects.get().state == "failed"
    queue.retry_now(Job.objects.all())
    run_jobs()
    assert Job.objects.get().state == "done"


def test_a_standing_job_rests_until_it_is_woken_even_in_mid_run(archive):
    runs = []

    def handler(job):
        runs.append(job.subject)
        if len(runs) == 1:
            kind.wake(7)

    kind = Standing("test", "Work for {}", handler)
    kind.wake(7, "seven")
    kind.wake(7, "seven")
    for _ in range(4):
        run_jobs(waiting_too=True)
    assert runs == ["7", "7"]
    assert Job.objects.values_list("summary", "state", "next_attempt_at").get() == ("Work for seven", "waiting", None)
