"""A site as a state machine: a clinic, a VNA and an administrator act in any order."""

import sys

from hypothesis import strategies as st
from hypothesis.stateful import initialize, invariant

from tests.durability import promises
from tests.durability.clinic import EYE, KIND, PATIENT
from tests.durability.hospital import Hospital
from tests.durability.peer import DUPLICATE_HABITS
from tests.durability.recovery import Recovery
from tests.durability.truth import FILED


class Site(Hospital, Recovery):
    """The whole state machine, which checks its promises after every step."""

    @initialize(
        compares_all=st.sampled_from([False, False, True]),
        duplicate_habit=st.sampled_from(DUPLICATE_HABITS),
        first_objects=st.lists(st.tuples(KIND, PATIENT, EYE), min_size=3, max_size=3),
        has_offloaded=st.booleans(),
    )
    def install(self, compares_all, duplicate_habit, first_objects, has_offloaded):
        """Start with a dump, a backup and some commitments, so that even a short history has something at stake."""
        self.compares_all = compares_all
        self.vna.start_afresh(duplicate_habit)
        self.set_up_vna()
        self.browser.log_in()
        self.store(*first_objects[0])
        self.dump_the_index()
        if has_offloaded:
            self.offload_everything()
        for values in first_objects[1:]:
            self.store(*values)
        self.run_a_pass(0, "at once")
        self.back_up()

    @invariant()
    def keeps_its_promises(self):
        self.check_files()
        if self.is_live:
            promises.check_index(self)
        else:
            promises.check_nothing_changed(self)

    def teardown(self):
        """End each history by offloading and opening everything, so that wrong evidence cannot stay unused."""
        has_failed = sys.exception() is not None
        if has_failed or not self.objects:
            return
        if not self.is_live:
            self.catch_up()
            self.keeps_its_promises()
        self.offload_everything()
        for which in range(len(self.in_place(FILED))):
            self.open(which)
        self.keeps_its_promises()
