from concurrent.futures import ThreadPoolExecutor

from forum.db import writer
from forum.nodes.models import Node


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
