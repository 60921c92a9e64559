"""Runs a few seeded histories of the simulated site. `make simulate` runs many, with FORUM_TEST_HISTORIES."""

import os
from collections import Counter

import pytest
from hypothesis import Phase, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from tests.durability.site import Site

HISTORIES = int(os.environ.get("FORUM_TEST_HISTORIES", "2"))
FIRST_SEED = int(os.environ.get("FORUM_TEST_FIRST_SEED", "0"))
HISTORIES_FOR_A_SEED = min(HISTORIES, 50)
STEPS = 40


@pytest.mark.parametrize("number", range(FIRST_SEED, FIRST_SEED + HISTORIES // HISTORIES_FOR_A_SEED))
def test_the_last_copy_stays_and_a_stale_index_writes_nothing(stage, number):
    steps_taken = Counter()

    @seed(number)
    def history():
        steps_taken["histories"] += 1
        return Site(stage, steps_taken)

    # Shortening a failed history takes minutes, so it is done only when asked for.
    phases = [Phase.generate, Phase.shrink] if os.environ.get("FORUM_TEST_SHRINK") else [Phase.generate]
    options = settings(
        max_examples=HISTORIES_FOR_A_SEED, stateful_step_count=STEPS, phases=phases, report_multiple_bugs=False
    )
    try:
        run_state_machine_as_test(history, settings=options)
    finally:
        print("Steps taken:", dict(steps_taken))
    assert steps_taken["histories"] >= HISTORIES_FOR_A_SEED and steps_taken["offload a file"]
