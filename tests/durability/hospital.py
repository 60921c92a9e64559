"""The steps of the hospital's VNA, which does everything wrong short of lying about which UIDs it has."""

from copy import deepcopy

from hypothesis import strategies as st
from hypothesis.stateful import precondition, rule

from tests.durability import truth
from tests.durability.state import ANY, State, pick, while_live
from tests.durability.truth import FILED, SCAN


class Hospital(State):
    """The steps in which the VNA loses or alters copies, goes down, is replaced, or reports late."""

    def held_uid(self, which, uids=None):
        """Choose the UID of one of the VNA's copies.

        Those whose file is still here come first, since they are at stake.
        """
        held = [uid for uid in self.objects if uid in self.vna.held and (uids is None or uid in uids)]
        here = {file.content.uid for file in self.files.values()}
        return pick([uid for uid in held if uid in here] + held, which)

    @rule(which=ANY)
    def lose_a_copy(self, which):
        if uid := self.held_uid(which):
            self.note("VNA loses a copy")
            del self.vna.held[uid]

    @rule(is_up=st.sampled_from([True, True, False]))
    def go_down_or_come_back(self, is_up):
        self.vna.switch(is_up)

    @rule(has_new_address=st.booleans(), starts_with=st.sampled_from(["nothing", "our copies", "other objects"]))
    def replace_the_vna(self, has_new_address, starts_with):
        """Replace the VNA with one that starts with nothing, with our copies or with other objects.

        At the same address and with nothing, this is also a VNA that loses all of its copies.
        """
        self.note("VNA is replaced")
        former, self.vna.held, self.vna.relied_on = self.vna.held, {}, set()
        if has_new_address:
            self.vna.move_to_next_address()
            if self.is_live:
                self.set_up_vna()
        for one in self.objects.values():
            if starts_with == "our copies" and one.uid in former:
                self._take_from_elsewhere(one, former[one.uid])
            elif starts_with == "other objects":
                self._take_from_elsewhere(one, truth.with_other_content(one.dataset))

    @rule(which=ANY)
    def have_something_else(self, which):
        """Give the VNA other content under the UID of an object that it does not hold."""
        if one := pick((one for one in self.in_place(FILED) if one.uid not in self.vna.held), which):
            self._take_from_elsewhere(one, truth.with_other_content(one.dataset))

    def _take_from_elsewhere(self, one, dataset):
        """Put a data set on the VNA as if another sender had, unless the archive could not notice.

        Other content in place of what this address once had is an alteration, which only a comparison shows.
        """
        is_other = truth.content_of(dataset) != one.content
        if not is_other or self.compares_all or "scan" in one.kind or not self.vna.has_ever_had(one.uid):
            if is_other:
                self.note("VNA has something else")
            self.vna.keep(dataset)

    @rule(which=ANY)
    def rely_on_us(self, which):
        """Make the VNA drop a copy but still list it, because it counts on the archive's."""
        if uid := self.held_uid(which):
            self.note("VNA relies on us")
            del self.vna.held[uid]
            self.vna.relied_on.add(uid)

    @rule(which=ANY, how=st.sampled_from(["cut short", "cut to a stump", "dropped"]))
    def spoil_a_private_block(self, which, how):
        with_scan = {uid for uid, copy in self.vna.held.items() if truth.content_of(copy).scan}
        if uid := self.held_uid(which, with_scan):
            self.note("VNA spoils a private block")
            self.vna.held[uid] = deepcopy(self.vna.held[uid])
            holder = truth.holder_of_scan(self.vna.held[uid])
            if how == "dropped":
                del holder[SCAN]
            else:
                holder[SCAN].value = holder[SCAN].value[: 100_000 if how == "cut short" else 100]

    @precondition(lambda self: self.compares_all)
    @rule(which=ANY)
    def alter_a_copy(self, which):
        if uid := self.held_uid(which):
            self.note("VNA alters a copy")
            self.vna.held[uid] = truth.with_other_content(self.objects[uid].dataset)

    @while_live
    @rule()
    def report_late(self):
        if self.vna.unsent_reports:
            self.note("VNA reports late")
            self.vna.send_reports()
