"""The steps of the simulated devices."""

from copy import deepcopy
from dataclasses import replace

from hypothesis import strategies as st
from hypothesis.stateful import precondition, rule

from tests.simulation.emr import Emr
from tests.simulation.promises import require
from tests.simulation.state import ANY, DEVICE_HABITS, EXAMS, EYE, ORDER_FORMS, OTHER_EYE, SELDOM, pick
from tests.simulation.truth import LOSSES, SPELLINGS, Image, mistyped
from tests.support.objects import dataset, image, new_uid


class Devices(Emr):
    """The steps in which devices read the worklist and send images, sometimes with mistakes."""

    def capture(self, identity, named, person, eye, is_eye_wrong, **values):
        """Store an image of `person` whose header has an identity of the person `named`, and return it."""
        said_eye = OTHER_EYE[eye] if is_eye_wrong else eye
        keywords = ("PatientID", "PatientName", "PatientBirthDate", "PatientSex")
        made = image(
            **dict(zip(keywords, self.known_as(named, identity), strict=True)), ImageLaterality=said_eye, **values
        )
        require(self.doors.store(made), "A new image is stored")
        self.images.append(Image(made, person, eye, named, named, said_eye))
        return self.images[-1]

    @rule(who=ANY, spelling=st.sampled_from(list(SPELLINGS)), eye=EYE, is_eye_wrong=SELDOM, other=ANY, is_other=SELDOM)
    def image_without_order(self, who, spelling, eye, is_eye_wrong, other, is_other):
        named = pick(self.people, who)
        self.note("image without an order")
        person = pick(self.people, other) if is_other else named
        self.capture(SPELLINGS[spelling](named.identity), named, person, eye, is_eye_wrong)

    @precondition(lambda self: self.orders)
    @rule()
    def read_worklist(self):
        self.cached = self.doors.worklist() or self.cached

    @rule(who=ANY, exams=EXAMS, form=ORDER_FORMS, **DEVICE_HABITS)
    def visit(self, who, exams, form, **habits):
        """Place an order and take an image from the worklist at once, as happens for most patients."""
        self.place_order(who, exams, form)
        self.image_from_worklist(-1, False, **habits)

    @precondition(lambda self: self.orders)
    @rule(which=ANY, is_cached=st.booleans(), **DEVICE_HABITS)
    def image_from_worklist(self, which, is_cached, spelling, loss, makes_own_uid, mistake, other):
        listed = self.doors.worklist()
        self.cached = self.cached if is_cached and self.cached else listed
        if not (entry := pick(self.cached, which)):
            return
        order = next(one for one in self.orders if one.step_id == entry.step_id)
        if mistake == "retyped name":
            if self.bearers[entry.identity.name, entry.identity.birth_date] != {order.person}:
                return
            identity = mistyped(entry.identity)
        else:
            identity = LOSSES[loss](SPELLINGS[spelling](entry.identity))
        self.note("image from the worklist")
        values = {
            "StudyInstanceUID": new_uid() if makes_own_uid else entry.study_uid,
            "AccessionNumber": entry.accession_number,
            "Modality": entry.modality,
            "RequestAttributesSequence": [dataset(ScheduledProcedureStepID=entry.step_id)],
        }
        shown = next(iter(self.bearers[entry.identity.name, entry.identity.birth_date]))
        person = pick(self.people, other) if mistake == "person" else order.person
        made = self.capture(identity, shown, person, "L" if order.eye == "L" else "R", mistake == "eye", **values)
        made.header_person = made.said_person = order.person
        made.order, made.is_faithful = order, mistake != "retyped name"

    @precondition(lambda self: self.images)
    @rule(which=ANY)
    def one_more_image(self, which):
        first = pick((one for one in self.live_images() if not one.is_reassigned and not one.is_closed), which)
        if first:
            self.note("one more image")
            made = deepcopy(first.dataset)
            made.SOPInstanceUID = made.file_meta.MediaStorageSOPInstanceUID = new_uid()
            require(self.doors.store(made), "A new image is stored")
            self.images.append(replace(first, dataset=made, said_eye=made.ImageLaterality))

    @precondition(lambda self: self.images)
    @rule(which=ANY)
    def resend(self, which):
        if one := pick((one for one in self.images if not one.is_closed), which):
            self.note("resend")
            if self.doors.store(one.dataset) and one.is_deleted:
                # It is a new document, and the notes stay with the one in the bin.
                self.document_notes[one.uid].clear()
                one.is_deleted, one.is_reassigned, one.said_person = False, False, one.header_person
                require(one.said_eye == one.dataset.ImageLaterality, "A resend undoes no correction", one)
