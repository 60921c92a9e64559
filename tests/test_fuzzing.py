"""Runs the fuzz targets on their seeds, and on each kind of input that `make fuzz` has found a fault with."""

import pytest

from tests.support.emr import PID
from tests.support.fuzzing import TARGETS
from worklist.models import Order


@pytest.mark.parametrize("name", TARGETS)
def test_each_parser_survives_its_seeds_cut_short(archive, name):
    function, seeds = TARGETS[name]
    for seed in seeds():
        for length in range(len(seed), 0, -29):
            function(seed[:length])


def test_one_order_number_with_several_filler_numbers(emr):
    numbers = ("N1|", "N1|F1", "N2|F1", "N1|F2", "N1|F3")
    assert emr.send("OMG^O19", PID, *(line for pair in numbers for line in (f"ORC|NW|{pair}", "OBR||||OCT"))) == "AA"
    assert Order.objects.count() == len(numbers)
