"""What the simulated site remembers between its steps, and the checks that follow each of its actions."""

import shutil
from itertools import count
from pathlib import Path
from typing import NamedTuple

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition

from forum.nodes.models import Node
from tests.durability import disks, doors, promises
from tests.durability.truth import FILED, FORGOTTEN, PURGED
from tests.simulation.promises import require
from tests.support import indexes, objects
from tests.support.processes import LOOPBACK
from vna.models import VnaSettings

# Picks one of whatever there is to choose from.
ANY = st.integers(0, 11)
DAYS_BEFORE_DELETION = 2

while_live = precondition(lambda self: self.is_live)
while_stale = precondition(lambda self: not self.is_live)


class Dump(NamedTuple):
    """A copy of the index, with what was true when it was made."""

    path: Path
    changes: int
    repairs: int
    is_paused: bool
    uids: set
    files: set


class State(RuleBasedStateMachine):
    """What all steps share: the VNA, the clock, and the truth about every object and file."""

    def __init__(self, stage, steps_taken):
        super().__init__()
        self.stage, self.steps_taken = stage, steps_taken
        self.vna, self.clock, self.browser = stage.vna, stage.clock, doors.Browser()
        self.folder, self.backup_folder = stage.folder / "history", stage.folder / "history/backup"
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir()
        objects.noise.seed(0)
        self.clock.days = 0
        disks.lose_the_store()
        disks.put_in_place(stage.empty_index)
        self.objects, self.dumps, self.numbers = {}, [], count()
        self.object_folder, self.files = disks.ObjectFolder(), {}
        # Counts what an older index would lack: objects, corrections, files that came or went, recoveries and moves.
        self.changes = 0
        # A repair may or may not write to the journal, so a dump from before one may or may not be behind.
        self.repairs = 0
        self.is_live, self.is_paused, self.compares_all = True, False, False
        # While a stale index is in place: the dump that it came from, the live index, and the files as they were.
        self.stale_dump = self.live_dump = self.frozen_files = None
        self.received_when_checked = 0

    def note(self, what):
        """Count a step, for the summary that the test prints."""
        self.steps_taken[what] += 1

    def in_place(self, *places):
        """Return the objects that are in any of these places, such as FILED or IN_BIN."""
        return [one for one in self.objects.values() if one.place in places]

    def new_path(self, name):
        return self.folder / f"{name}-{next(self.numbers)}"

    def command(self, *arguments):
        """Run a command, check what it did to the files, and return its refusal, if any."""
        refusal = doors.refusal_of(*arguments)
        self.check_files()
        return refusal

    def must_run(self, *arguments):
        refusal = self.command(*arguments)
        require(not refusal, "A live index is never refused", arguments, refusal)

    def check_files(self, purged_uid=None):
        """Check what the archive has removed and sent since the last look.

        This assumes that the VNA has lost nothing in between.
        """
        before, self.files = self.files, self.object_folder.read()
        for path in before.keys() - self.files.keys():
            if before[path].content.uid != purged_uid:
                promises.check_removed_file(self, path, before[path], self.files)
                if not disks.is_set_aside(path):
                    self.note("offload a file")
                    self.changes += 1
        if self.files.keys() - before.keys():
            self.changes += 1
        if self.is_paused or not self.is_live:
            require(self.vna.received == self.received_when_checked, "A paused or stale archive sends nothing")
        self.received_when_checked = self.vna.received

    def overlook_own_changes(self):
        """Accept the files as they are, after the simulation itself has harmed some."""
        self.files = self.object_folder.read()
        if not self.is_live:
            self.frozen_files = disks.fingerprint(self.backup_folder)

    def describe_index(self, path):
        """Return a `Dump` that pairs a copy of the index at this path with what is true now."""
        uids = {one.uid for one in self.objects.values() if one.place not in (PURGED, FORGOTTEN)}
        return Dump(path, self.changes, self.repairs, self.is_paused, uids, set(self.files))

    def dump_index(self):
        return self.describe_index(indexes.dump(self.new_path("dump")))

    def set_up_vna(self):
        """Enter the VNA's present address, and the settings too if this index lacks them."""
        Node.objects.update_or_create(ae_title="VNA", defaults={"host": LOOPBACK, "port": self.vna.port})
        Node.objects.get_or_create(ae_title="DEVICE")
        if not VnaSettings.load().enabled:
            days = ["--delete-after-days", DAYS_BEFORE_DELETION, "--delete-retrieved-after-days", 1, "--delay-days", 0]
            comparing = "--compare-all" if self.compares_all else "--no-compare-all"
            self.must_run("vna", "configure", "--node", "VNA", comparing, *days)

    def let_days_pass(self, days):
        self.clock.days += days
        if days and self.is_live:
            self.browser.log_in()

    def filed(self, which):
        """Pick one of the filed objects, or None if there are none."""
        return pick(self.in_place(FILED), which)


def pick(things, number):
    """Return the item that a drawn number selects, wrapping around, or None if there are no items."""
    things = list(things)
    return things[number % len(things)] if things else None
