"""The steps of devices and staff, and what time does to a disk."""

from hypothesis import strategies as st
from hypothesis.stateful import rule

from tests.durability import doors, promises, truth
from tests.durability.state import ANY, State, pick, while_live
from tests.durability.truth import FILED, FORGOTTEN, IN_BIN, KINDS, PATIENTS, PURGED, Acknowledged
from tests.simulation.promises import require

KIND, PATIENT, EYE = st.sampled_from(KINDS), st.sampled_from(list(PATIENTS)), st.sampled_from("RL")


class Clinic(State):
    """The steps in which devices send objects, staff correct and open them, and files get damaged."""

    @while_live
    @rule(kind=KIND, patient_id=PATIENT, eye=EYE)
    def store(self, kind, patient_id, eye):
        self.note("store")
        one = Acknowledged(kind, truth.make(kind, patient_id, eye), patient_id, eye)
        require(doors.store(one.dataset), "A live index takes a new object")
        self.objects[one.uid] = one
        self.check_files()

    def note_second_arrival(self, one, is_acknowledged):
        """Update the truth about an object that has come again, from its device or from a disc."""
        if one.place in (FILED, FORGOTTEN):
            require(is_acknowledged, "A second copy is taken, unless staff have deleted the first", one)
        if is_acknowledged:
            as_sent = (one.dataset.PatientID, one.dataset.ImageLaterality)
            if one.place == FORGOTTEN:
                (one.patient_id, one.eye), one.is_corrected = as_sent, False
            elif one.place != FILED:
                require((one.patient_id, one.eye) == as_sent, "A resend undoes no correction", one)
                one.is_corrected = False
            one.place, one.is_harmed = FILED, False
        self.check_files()

    @while_live
    @rule(which=ANY)
    def resend(self, which):
        self.note("resend")
        one = pick(self.objects.values(), which)
        self.note_second_arrival(one, doors.store(one.dataset))

    @while_live
    @rule(which=ANY)
    def replace(self, which):
        if one := self.filed(which):
            other = truth.with_other_content(one.dataset)
            if doors.store(other, duplicates="replace"):
                self.note("replace")
                one.dataset, one.is_harmed = other, False

    def note_correction(self, one, what):
        self.note(what)
        self.changes += 1
        one.is_corrected = True

    @while_live
    @rule(which=ANY, other=ANY)
    def reassign(self, which, other):
        if one := self.filed(which):
            patient_id = pick((key for key in PATIENTS if key != one.patient_id), other)
            if not doors.patient_key(patient_id):
                values = {"name": PATIENTS[patient_id], "birth_date": "19600214", "sex": "F"}
                require(
                    self.browser.api("post", "patients/", values | {"patient_id": patient_id}), "Staff can register"
                )
            (key, owner), target = doors.keys_of(one.uid), doors.patient_key(patient_id)
            self.browser.submit(f"/patients/{owner}/reassign/?d={key}&other={target}", destination="new")
            self.note_correction(one, "reassign")
            one.patient_id = patient_id

    @while_live
    @rule(which=ANY)
    def change_eye(self, which):
        if one := self.filed(which):
            eye = "L" if one.eye == "R" else "R"
            if self.browser.api("patch", f"instances/{one.uid}/", {"eye": eye}):
                self.note_correction(one, "change the eye")
                one.eye = eye

    @while_live
    @rule(which=ANY, purges=st.booleans())
    def delete_or_take_back(self, which, purges):
        one = pick(self.in_place(FILED, IN_BIN), which)
        if one and one.place == FILED:
            key, owner = doors.keys_of(one.uid)
            self.browser.submit(f"/patients/{owner}/delete/", d=key)
            self.note_correction(one, "delete")
            one.place = IN_BIN
        elif one and not purges:
            self.browser.submit("/bin/restore/", b=doors.bin_rows(one.uid)[-1][0])
            self.note_correction(one, "take back from the bin")
            one.place = FILED
        if one and purges:
            self.purge(one)

    def purge(self, one):
        self.browser.submit("/bin/purge/", b=[key for key, _ in doors.bin_rows(one.uid)])
        if not self.is_paused:
            self.note_correction(one, "purge")
            one.place = PURGED
            self.check_files(purged_uid=one.uid)

    @while_live
    @rule(which=ANY)
    def open(self, which):
        if one := self.filed(which):
            # A resend after a deletion is a new instance, which does not use the file in the bin.
            in_bin = doors.files_in_bin()
            is_here = any(file == (one.content, True) for path, file in self.files.items() if path not in in_bin)
            is_on_vna = self.vna.is_up and self.vna.holds_whole(one.content)
            fetched = self.browser.fetch(one.uid, self.browser.search()[one.uid])
            promises.check_fetched(self, one, fetched, was_within_reach=not one.is_harmed and (is_here or is_on_vna))
            self.note("refuse to open" if fetched is None else "open" if is_here else "fetch back")

    @rule(which=ANY, harm=st.sampled_from(["lost", "cut short", "flipped bit"]))
    def harm_a_file(self, which, harm):
        if path := pick((path for path, file in self.files.items() if file.is_whole), which):
            self.note("harm a file")
            data = path.read_bytes()
            if harm == "lost":
                path.unlink()
            else:
                path.write_bytes(data[:-3] if harm == "cut short" else data[:-1] + bytes([data[-1] ^ 1]))
            self.objects[self.files[path].content.uid].is_harmed = True
            self.overlook_own_changes()

    @rule(days=st.integers(1, 3))
    def wait(self, days):
        self.let_days_pass(days)
