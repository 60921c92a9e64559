import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from django.db import transaction

from forum.db import writer
from forum.nodes.models import Node
from tests.support.processes import wait_until


@contextmanager
def another_write_in_progress(threads):
    """Keep the writer busy, so that the writes which come meanwhile have to wait."""
    has_begun, may_end = threading.Event(), threading.Event()

    def work():
        has_begun.set()
        may_end.wait(30)

    threads.submit(writer.run, work)
    assert has_begun.wait(30)
    try:
        yield
    finally:
        may_end.set()


def run_while_waiting_together(works):
    """Queue each function for the writer from a thread of its own, and return their futures once all have ended."""
    with ThreadPoolExecutor(len(works) + 1) as threads, another_write_in_progress(threads):
        # The writer's thread takes this one off the queue, and then waits for its turn.
        writer.run_later(lambda: None)
        wait_until(writer._writer.waiting.empty)
        futures = [threads.submit(writer.run, work) for work in works]
        wait_until(lambda: writer._writer.waiting.qsize() == len(works))
    return futures


def test_writes_that_wait_together_share_one_commit(archive):
    events = []

    def add_node():
        Node.objects.create(ae_title=f"NODE{len(events)}")
        events.append("written")
        transaction.on_commit(lambda: events.append("committed"))

    run_while_waiting_together([add_node] * 10)
    assert events == ["written"] * 10 + ["committed"] * 10
    assert Node.objects.count() == 10


def test_a_failure_in_a_shared_commit_reaches_only_its_own_caller(archive):
    def add_node(title):
        return lambda: Node.objects.create(ae_title=title).ae_title

    def fail():
        Node.objects.create(ae_title="FAILING")
        raise ZeroDivisionError

    first, failing, last = run_while_waiting_together([add_node("FIRST"), fail, add_node("LAST")])
    assert (first.result(), last.result()) == ("FIRST", "LAST")
    assert isinstance(failing.exception(), ZeroDivisionError)
    assert sorted(Node.objects.values_list("ae_title", flat=True)) == ["FIRST", "LAST"]


def test_a_failing_write_is_undone_and_harms_no_other(archive):
    def attempt(number):
        def work():
            Node.objects.create(ae_title=str(number))
            return number // (number % 5)

        try:
            return writer.run(work)
        except ZeroDivisionError:
            return None

    with ThreadPoolExecutor(20) as pool:
        results = list(pool.map(attempt, range(100)))
    kept = [number for number in range(100) if number % 5]
    assert [number for number, result in enumerate(results) if result is not None] == kept
    assert sorted(map(int, Node.objects.values_list("ae_title", flat=True))) == kept
