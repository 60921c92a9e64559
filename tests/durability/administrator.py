"""The administrator's daily steps."""

from copy import copy

from django.utils import timezone
from hypothesis import strategies as st
from hypothesis.stateful import precondition, rule

from tests.durability.clinic import Clinic
from tests.durability.state import ANY, DAYS_BEFORE_DELETION, pick, while_live
from tests.durability.truth import FILED
from tests.simulation.promises import require
from tests.support.objects import save
from tests.support.stored import run_jobs
from vna import offloading

REPORTS = st.sampled_from(["at once", "at once", "at once", "late", "never"])
# Enough to drop old evidence, to send and ask anew, to compare, and to delete.
PASSES_TO_OFFLOAD = 5


class Administrator(Clinic):
    """The steps in which an administrator offloads, backs up, verifies and imports."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        # The last database of each day in the backup, and the objects as they were at the last backup.
        self.generations, self.backed_up = {}, {}

    @while_live
    @rule(days=st.sampled_from([0, DAYS_BEFORE_DELETION]), reports=REPORTS)
    def run_a_pass(self, days, reports):
        """Let days pass, and run `forum vna run`. The VNA reports at once, late or never."""
        self.note("run a pass")
        self.let_days_pass(days)
        late_reports, self.vna.unsent_reports = self.vna.unsent_reports, []
        refusal = self.command("vna", "run")
        if self.is_paused:
            require("forum resume" in refusal, "A paused archive refuses a pass", refusal)
        elif self.vna.is_up:
            require(not refusal, "A live index is never refused", refusal)
        if reports == "at once" and self.vna.unsent_reports:
            self.vna.send_reports()
        self.vna.unsent_reports = late_reports + (self.vna.unsent_reports if reports == "late" else [])

    @while_live
    @rule()
    def leave_it_to_the_workers(self):
        """Let days pass, and run the jobs that are due, such as the next pass and the scrub."""
        self.let_days_pass(DAYS_BEFORE_DELETION)
        run_jobs()

    @while_live
    @rule()
    def offload_everything(self):
        """Run passes against a working VNA, and require that every sound file is offloaded.

        A file may stay if the VNA has something else under its UID.
        """
        self.resume()
        self.vna.switch(is_up=True)
        offloading.retry()
        for _ in range(PASSES_TO_OFFLOAD):
            self.run_a_pass(DAYS_BEFORE_DELETION, "at once")
            if not self._still_to_offload():
                self.note("offload everything")
                return
        require(False, "With an honest VNA, files are offloaded", self._still_to_offload())

    def _still_to_offload(self):
        shown = self.browser.search()
        return [
            one
            for one in self.in_place(FILED)
            if not one.is_harmed and one.uid not in self.vna.relied_on
            if one.uid not in self.vna.held or self.vna.holds_whole(one.content)
            if shown[one.uid].availability == "ONLINE"
        ]

    @while_live
    @rule()
    def back_up(self):
        refusal = self.command("backup", self.backup_folder)
        if self.is_paused:
            require("forum resume" in refusal, "A paused archive refuses a backup", refusal)
            return
        require(not refusal or "lacks files" in refusal, "A live index is never refused", refusal)
        self.note("back up")
        self.generations[timezone.localdate()] = self.describe_index(self.backup_folder)
        self.backed_up = {uid: copy(one) for uid, one in self.objects.items()}

    @while_live
    @rule(uses_backup=st.booleans())
    def verify_and_repair(self, uses_backup):
        self.note("verify and repair")
        self.repairs += 1
        options = ["--backup", self.backup_folder] if uses_backup and self.generations else []
        refusal = self.command("verify", "--repair", *options)
        require(not refusal or "files checked" in refusal, "A live index is never refused", refusal)

    @while_live
    @rule(which=ANY)
    def import_from_a_disc(self, which):
        self.note("import from a disc")
        one = pick(self.objects.values(), which)
        refusal = self.command("import", save(one.dataset, self.new_path("disc")))
        self.note_second_arrival(one, is_acknowledged=not refusal)

    @precondition(lambda self: self.is_live and self.is_paused)
    @rule()
    def resume(self):
        if self.is_paused:
            self.note("resume")
            self.must_run("resume")
            self.is_paused = False
