"""Runs a few seeded histories of the simulated clinic. `make simulate` runs many, with FORUM_TEST_HISTORIES."""

import os
from collections import Counter

import pytest
from hypothesis import Phase, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from tests.simulation.clinic import Clinic
from tests.support.emr import listening_emr
from tests.support.processes import LOOPBACK
from worklist.hl7.models import Hl7Settings

HISTORIES = int(os.environ.get("FORUM_TEST_HISTORIES", "5"))
FIRST_SEED = int(os.environ.get("FORUM_TEST_FIRST_SEED", "0"))
HISTORIES_FOR_A_SEED = min(HISTORIES, 50)
STEPS = 50


@pytest.mark.parametrize("number", range(FIRST_SEED, FIRST_SEED + HISTORIES // HISTORIES_FOR_A_SEED))
def test_the_clinic_keeps_its_promises(archive, catalogue, number):
    steps_taken = Counter()

    @seed(number)
    def history():
        steps_taken["histories"] += 1
        return Clinic(listener, steps_taken)

    # Shortening a failed history takes minutes, so it is done only when asked for.
    phases = [Phase.generate, Phase.shrink] if os.environ.get("FORUM_TEST_SHRINK") else [Phase.generate]
    options = settings(
        max_examples=HISTORIES_FOR_A_SEED, stateful_step_count=STEPS, phases=phases, report_multiple_bugs=False
    )
    with listening_emr() as listener:
        Hl7Settings(emr_host=LOOPBACK, emr_port=listener.port, gather_seconds=0).save()
        run_state_machine_as_test(history, settings=options)
    print("Steps taken:", dict(steps_taken))
    assert steps_taken["histories"] >= HISTORIES_FOR_A_SEED and steps_taken["image from the worklist"]
