"""The administrator's steps with old indexes, moves and backups, following the advice in each refusal."""

from contextlib import ExitStack
from copy import copy

from hypothesis import strategies as st
from hypothesis.stateful import precondition, rule
from pydicom.uid import ExplicitVRLittleEndian

from tests.durability import disks, doors, promises, truth
from tests.durability.administrator import Administrator
from tests.durability.peer import WITHOUT_DELAY
from tests.durability.state import ANY, pick, while_live, while_stale
from tests.durability.truth import FORGOTTEN
from tests.simulation.promises import require
from tests.support.objects import PHOTOGRAPH, save
from tests.support.stored import run_jobs


class Recovery(Administrator):
    """The steps that put an old index in place or lose the index, and that recover from it."""

    @while_live
    @rule()
    def dump_the_index(self):
        self.dumps.append(self.dump_index())

    @rule(which=ANY, is_door_open=st.booleans())
    def put_a_dump_back(self, which, is_door_open):
        """Replace the index with an earlier dump, perhaps while an association is open."""
        dump = pick(reversed(self.dumps), which)
        if self.is_live:
            self.live_dump = self.dump_index()
        with ExitStack() as stack:
            association = None
            if is_door_open and self.is_live:
                context = (PHOTOGRAPH, ExplicitVRLittleEndian)
                association = stack.enter_context(self.stage.device.associated(context, evt_handlers=WITHOUT_DELAY))
            disks.put_in_place(dump.path)
            is_in_doubt = dump.repairs != self.repairs
            if dump.changes != self.changes or (is_in_doubt and self.command("node", "list")):
                self.note("put a stale dump back")
                self._become_stale(dump)
                if association:
                    status = association.send_c_store(truth.make("image", "P1", "R")).get("Status")
                    require(status != 0, "An open association acknowledges nothing under a stale index")
                return
        self.note("put back a dump that lacks nothing")
        self._become_live(dump.is_paused)

    @while_live
    @rule()
    def move_the_database(self):
        """Run `forum move`, and go on using the old index, as a cron line without the new variables does."""
        self.note("move")
        self.stage.sqlite_template.copy_to(target := self.new_path("moved"))
        self.must_run("move", "--database-url", f"sqlite:///{target}")
        self.dumps.append(self.dump_index())
        self.changes += 1
        self.live_dump = self.describe_index(target)
        self._become_stale(self.dumps[-1])

    def _become_stale(self, dump):
        self.is_live, self.stale_dump = False, dump
        self.frozen_files = disks.fingerprint(self.backup_folder)
        self.try_the_stale_index()

    def _become_live(self, is_paused):
        self.is_live, self.is_paused = True, is_paused
        self.must_run("node", "list")
        self.set_up_vna()
        self.browser.log_in()

    @while_stale
    @rule()
    def try_the_stale_index(self):
        """Require that a stale index refuses every command and request, and changes no file."""
        new = truth.make("image", "P1", "R")
        for arguments in (
            ["vna", "run"],
            ["verify", "--repair"],
            ["backup", self.backup_folder],
            ["import", save(new, self.new_path("disc"))],
            ["move", "--database-url", f"sqlite:///{self.new_path('moved')}"],
            ["resume"],
        ):
            require("forum catchup" in doors.refusal_of(*arguments), "A stale index refuses commands", arguments)
        self.browser.log_in()
        require(not doors.store(new), "A stale index stores nothing")
        require(self.browser.search() is None, "A stale index shows nothing")
        require(not self.browser.api("post", "patients/", {"patient_id": "P9"}), "A stale index registers nobody")
        require(not self.stage.device.request([(PHOTOGRAPH,)]).is_established, "A stale index accepts no association")
        run_jobs(waiting_too=True)
        promises.check_nothing_changed(self)

    @while_stale
    @rule()
    def return_to_the_live_index(self):
        self.note("return to the live index")
        disks.put_in_place(self.live_dump.path)
        self._become_live(self.live_dump.is_paused)

    @rule()
    def catch_up(self):
        """Run `forum catchup`. On the live index this is needless, and must do no harm."""
        self.note("catch up" if not self.is_live else "catch up needlessly")
        self._recover(["catchup"], self.describe_index(None) if self.is_live else self.stale_dump)

    @rule()
    def lose_the_database_and_rebuild(self):
        self._recover(["rebuild"], None)

    @precondition(lambda self: self.generations)
    @rule(which=ANY, is_latest=st.booleans(), keeps_files=st.booleans())
    def restore(self, which, is_latest, keeps_files):
        day = max(self.generations) if is_latest else pick(self.generations, which)
        self.note("restore with the files kept" if keeps_files else "restore after losing everything")
        if not keeps_files:
            self._lose_everything()
        # The data folder also holds the test database, so it never counts as empty.
        options = ["--keep-files"] if is_latest else ["--keep-files", "--generation", day]
        self._recover(["restore", self.backup_folder, *options], self.generations[day])

    def _lose_everything(self):
        """Lose the store, so that only the backup is left, and the dumps that are older than it."""
        disks.lose_the_store()
        self.overlook_own_changes()
        self.dumps = [one for one in self.dumps if one.changes <= self.generations[max(self.generations)].changes]
        for uid, one in self.objects.items():
            if uid in self.backed_up:
                self.objects[uid] = copy(self.backed_up[uid])
            else:
                one.place = FORGOTTEN

    def _recover(self, arguments, source):
        """Run a recovery that starts from the index `source`, and then whatever its refusals ask for."""
        self._make_unknown_damage_visible(source)
        if arguments[0] != "catchup":
            disks.put_in_place(self.stage.empty_index)
        self.is_live, self.is_paused = False, arguments[0] == "restore" or bool(source and source.is_paused)
        refusal = self.command(*arguments)
        if "--take-over" in refusal and "--take-over" not in arguments:
            self.note("take over")
            self._recover(["catchup", "--take-over"], source)
        elif "restore a later backup" in refusal and arguments[0] != "rebuild":
            self.note("be told to start from a later index")
            if self.generations and (arguments[0] == "catchup" or "--generation" in arguments):
                self._recover(["restore", self.backup_folder, "--keep-files"], self.generations[max(self.generations)])
            else:
                self._recover(["rebuild"], None)
        else:
            require(not refusal or "of the backup are damaged" in refusal, "A recovery succeeds", arguments, refusal)
            self.note(f"finish a {arguments[0]}")
            self.changes += 1
            self._become_live(self.is_paused)
            promises.accept_losses(self, source.uids if source else set())

    def _make_unknown_damage_visible(self, source):
        """Shorten each damaged file that the index `source` does not know.

        A file that is newer than the index may have no checksum anywhere, and then a flipped bit cannot be seen.
        """
        for path, file in self.files.items():
            if not file.is_whole and not (source and path in source.files):
                path.write_bytes(path.read_bytes()[:-1])
