"""The steps of the simulated staff."""

from hypothesis.stateful import precondition, rule

from tests.simulation.promises import require
from tests.simulation.state import ANY, SELDOM, State, pick


class Staff(State):
    """The steps in which staff merge, reassign, correct, delete and undo, sometimes by mistake."""

    def is_free_to_repair(self):
        """Return whether there are images to repair, and no wrong merge is waiting to be undone.

        A merge can be undone only while nothing of it has been moved or deleted.
        """
        return self.images and not self.wrong_merge

    def merge(self, source, target, undo):
        require(self.doors.api("post", f"patients/{target}/merge/", {"source": source}), "Two records can be merged")
        self.corrections.append((self.doors.last_correction(), undo))
        self.has_merged = True

    @precondition(lambda self: not self.wrong_merge)
    @rule(who=ANY, which=ANY, keeps_duplicate=SELDOM)
    def merge_duplicates(self, who, which, keeps_duplicate):
        if records := pick((found for one in self.people if len(found := self.records_of(one)) > 1), who):
            self.note("merge")
            source, target = pick(records[1:], which), records[0]
            if keeps_duplicate:
                source, target = target, source
            self.merge(source, target, undo=lambda: None)

    @precondition(lambda self: not self.wrong_merge)
    @rule(one=ANY, other=ANY)
    def merge_two_people(self, one, other):
        known = [person for person in self.people if self.records_of(person)]
        source = pick(known, one)
        if target := pick((person for person in known if person is not source), other):
            self.note("wrong merge")
            self.merge(
                self.records_of(source)[0], self.records_of(target)[0], lambda: setattr(self, "wrong_merge", None)
            )
            self.wrong_merge = (source, target)

    def move(self, one, person):
        """Reassign an image to this person, who is registered first if they have no record."""
        if not self.records_of(person):
            self.doors.api("post", "patients/", person.identity._asdict() | {"patient_id": self.new_id()})
        filed, target = self.doors.images()[one.uid], self.records_of(person)[0]
        self.doors.submit(f"/patients/{filed.record}/reassign/?d={filed.key}&other={target}", destination="new")
        before = {"said_person": one.said_person, "is_reassigned": one.is_reassigned}
        self.corrections.append((self.doors.last_correction(), lambda: vars(one).update(before)))
        one.said_person, one.is_reassigned = person, True

    @precondition(is_free_to_repair)
    @rule(which=ANY, other=ANY, is_mistake=SELDOM)
    def reassign(self, which, other, is_mistake):
        wrong = [one for one in self.live_images() if is_mistake or one.said_person is not one.person]
        if one := pick(wrong, which):
            self.note("reassign")
            self.move(one, pick(self.people, other) if is_mistake else one.person)

    @precondition(is_free_to_repair)
    @rule(which=ANY)
    def rewrite_record(self, which):
        """Type another person's details over a record that holds only that person's images."""
        wrong = [one for one in self.live_images() if one.said_person is not one.person and not one.is_reassigned]
        if not (first := pick(wrong, which)):
            return
        named, person = first.said_person, first.person
        theirs = [one for one in self.images if named in (one.said_person, one.header_person)]
        if any(one not in wrong or one.person is not person for one in theirs) or len(self.records_of(named)) != 1:
            return
        if any(one.person is named for one in (*self.orders, *self.written.values())):
            return
        values = person.identity._replace(patient_id=self.new_id())._asdict()
        require(self.doors.api("patch", f"patients/{self.records_of(named)[0]}/", values), "REST can edit a record")
        self.note("rewrite a record")
        self.corrections.clear()
        for one in theirs:
            one.said_person, one.is_closed = person, True

    def set_eye(self, one, eye):
        if self.doors.api("patch", f"instances/{one.uid}/", {"eye": eye}):
            self.note("change the eye")
            before, one.said_eye = one.said_eye, eye
            self.corrections.append((self.doors.last_correction(), lambda: setattr(one, "said_eye", before)))

    @precondition(is_free_to_repair)
    @rule(which=ANY)
    def correct_eye(self, which):
        if one := pick((one for one in self.live_images() if one.said_eye != one.eye), which):
            self.set_eye(one, one.eye)

    @precondition(lambda self: self.corrections)
    @rule()
    def undo(self):
        key, undo = self.corrections.pop()
        if self.doors.undo(key):
            self.note("undo")
            undo()
        else:
            self.corrections.clear()
        require(not self.wrong_merge, "A wrong merge can be undone")

    @precondition(is_free_to_repair)
    @rule(which=ANY)
    def delete_or_restore(self, which):
        one = pick(self.images, which)
        self.note("restore" if one.is_deleted else "delete")
        if one.is_deleted:
            self.doors.restore(one.uid)
        else:
            filed = self.doors.images()[one.uid]
            self.doors.submit(f"/patients/{filed.record}/delete/", d=filed.key)
        one.is_deleted = not one.is_deleted

    @precondition(
        lambda self: len(self.images) > 4 and self.rebuilds_left and not (self.wrong_merge or self.is_emr_away)
    )
    @rule()
    def lose_database(self):
        """Lose the index, and rebuild it.

        The files and the journal bring back the images. The orders, and what could be undone, are gone.
        """
        self.note("rebuild")
        self.rebuilds_left -= 1
        before = {uid: filed.identity.patient_id for uid, filed in self.doors.images().items()}
        self.doors.rebuild()
        after = self.doors.images()
        require(before == {uid: filed.identity.patient_id for uid, filed in after.items()}, "A rebuild moves nothing")
        self.studies_at_rebuild |= {filed.study_uid for filed in after.values()}
        self.orders, self.cached, self.corrections = [], [], []
        for one in self.images:
            one.order, one.is_closed = None, one.is_closed or bool(one.order)
