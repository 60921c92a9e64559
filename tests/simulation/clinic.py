"""A clinic as a state machine: an EMR, devices and staff act in any order, and sometimes make mistakes."""

from collections import Counter, defaultdict
from copy import deepcopy
from dataclasses import replace
from itertools import count
from typing import NamedTuple

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from tests.simulation import promises
from tests.simulation.doors import Doors
from tests.simulation.promises import require
from tests.simulation.truth import CAST, LOSSES, SPELLINGS, Identity, Image, Order, Person, mistyped
from tests.support.emr import segment
from tests.support.objects import dataset, image, new_uid

# Picks one of whatever there is to choose from.
ANY = st.integers(0, 11)
SELDOM = st.sampled_from([False, False, False, True])
EYE = st.sampled_from("RL")
# The EMR's words for an eye, and what they must become. One of them is in no table.
ORDERED_EYES = {"OD": "R", "OS": "L", "OU": "B", "ojo izquierdo": ""}
EXAMS = st.lists(
    st.tuples(st.sampled_from(["OCT", "FUNDUS"]), st.sampled_from(list(ORDERED_EYES))), min_size=2, max_size=2
)
ORDER_FORMS = st.sampled_from(["one exam", "two exams", "one accession number", "REST"])
DEVICE_HABITS = {
    "spelling": st.sampled_from(list(SPELLINGS)),
    "loss": st.sampled_from(list(LOSSES)),
    "makes_own_uid": st.booleans(),
    "mistake": st.sampled_from([None, None, None, "eye", "person", "retyped name"]),
    "other": ANY,
}
OTHER_EYE = {"R": "L", "L": "R"}


class Told(NamedTuple):
    identity: Identity
    study_uid: str
    count: int
    numbers: set
    is_withdrawn: bool

    @classmethod
    def of(cls, message):
        pid, observations = message.segment("PID"), {str(one[3][0][0]): one for one in message.segments("OBX")}
        return cls(
            Identity(*(str(pid[field]) for field in (3, 5, 7, 8))),
            str(observations["110180"][5]),
            int(str(observations["COUNT"][5])),
            {str(obr[2]) for obr in message.segments("OBR")} - {""},
            str(observations["COUNT"][11]) == "W",
        )


def pick(things, number):
    things = list(things)
    return things[number % len(things)] if things else None


class Clinic(RuleBasedStateMachine):
    def __init__(self, listener, steps_taken):
        super().__init__()
        self.doors, self.listener, self.steps_taken = Doors(), listener, steps_taken
        self.doors.start_afresh()
        listener.received.clear()
        self.people, self.orders, self.images, self.told = [], [], [], []
        # Who has ever gone by each name and birth date.
        self.bearers = defaultdict(set)
        # Worklist entries that a device has read, and may use later.
        self.cached = []
        # Each correction's key, with what undoing it does to the truth.
        self.corrections = []
        self.wrong_merge, self.is_emr_away, self.studies_at_rebuild = None, False, set()
        self.numbers, self.rebuilds_left = count(1), 1
        # The EMR's own changes of ID: the new ID for each old one and its person.
        self.new_ids = {}

    # What the clinic knows

    def note(self, what):
        self.steps_taken[what] += 1

    def known_as(self, person, identity):
        self.bearers[identity.name, identity.birth_date].add(person)
        return identity

    def merged_into(self, person):
        return self.wrong_merge[1] if self.wrong_merge and person is self.wrong_merge[0] else person

    def is_of(self, identity, person):
        return self.merged_into(person) in map(self.merged_into, self.bearers[identity.name, identity.birth_date])

    def records_of(self, person):
        """Return the keys of the person's records. One that reads as the EMR does comes first."""
        records = self.doors.records()
        own = [key for key, one in records.items() if self.bearers[one.name, one.birth_date] == {person}]
        return sorted(own, key=lambda key: records[key] != person.identity)

    def chart_of(self, identity):
        """Return the ID under which the EMR has what it was told about this identity."""
        patient_id, person = identity.patient_id, next(iter(self.bearers[identity.name, identity.birth_date]))
        while (patient_id, person) in self.new_ids:
            patient_id = self.new_ids[patient_id, person]
        return patient_id

    def live_images(self):
        return [one for one in self.images if not one.is_deleted]

    def new_id(self):
        return f"N{next(self.numbers)}"

    @initialize(
        cast=st.lists(st.sampled_from(CAST), min_size=3, max_size=4, unique=True),
        ids=st.lists(st.sampled_from(["P1", "P2", "P3", "P4", "P5", "P6"]), min_size=4, max_size=4),
    )
    def open(self, cast, ids):
        for patient_id, values in zip(ids, cast, strict=False):
            self.people.append(Person(Identity(patient_id, *values)))
            self.known_as(self.people[-1], self.people[-1].identity)

    # The EMR

    def send(self, person, kind, *segments, identity=None, must_pass=True):
        """Send a message about the person. If it is held, staff decide truly. Return whether it applied."""
        identity, before = identity or person.identity, self.doors.records()
        has_clear_record = list(before.values()).count(person.identity) == 1
        if self.doors.hl7(kind, identity, *segments):
            return True
        holders = [one for one in before.values() if one.patient_id == identity.patient_id]
        is_same = bool(holders) and all(self.bearers[one.name, one.birth_date] == {person} for one in holders)
        was_held = self.doors.decide_on_held(is_same)
        self.note("held" if was_held else "refused")
        require(not (must_pass and has_clear_record), "A message that names its patient rightly applies", kind, person)
        return was_held and is_same and must_pass

    def give_new_id_if_taken(self, person):
        if not any(
            self.doors.records()[key].patient_id == person.identity.patient_id for key in self.records_of(person)
        ):
            person.identity = person.identity._replace(patient_id=self.new_id())

    @rule(who=ANY, door=st.sampled_from(["ADT^A28", "ADT^A04", "ADT^A08", "REST"]))
    def register(self, who, door):
        person = pick(self.people, who)
        self.note("register")
        if door == "REST":
            self.doors.api("post", "patients/", person.identity._asdict())
        elif not self.send(person, door) and self.merged_into(person) is person:
            self.give_new_id_if_taken(person)

    @rule(who=ANY, change=st.sampled_from(["marriage", "new given name", "new ID"]))
    def change_details(self, who, change):
        person = pick(self.people, who)
        old, (family, _, given) = person.identity, person.identity.name.partition("^")
        if list(self.doors.records().values()).count(old) != 1 or (change != "new ID" and not given):
            return
        self.note(change)
        number = next(self.numbers)
        if change == "new ID":
            new = old._replace(patient_id=f"N{number}")
            self.send(person, "ADT^A47", f"MRG|{old.patient_id}||||||{old.name}", identity=new, must_pass=False)
        elif change == "marriage":
            new = self.known_as(person, old._replace(name=f"{pick(['Jones', 'Núñez'], number)}^{given}"))
            self.send(person, "ADT^A08", identity=new, must_pass=len(self.records_of(person)) == 1)
        else:
            new = self.known_as(person, old._replace(name=f"{family}^{given[::-1].title()}{'abc'[number % 3] * 3}"))
            self.send(person, "ADT^A08", identity=new, must_pass=False)
        if new in self.doors.records().values():
            person.identity = new
            if change == "new ID":
                self.new_ids[old.patient_id, person] = new.patient_id

    def segments(self, action, number, exams, accession=""):
        requests = [segment("OBR", f4=code, f18=accession, f46=eye) for code, eye in exams]
        return [f"ORC|{action}|{number}", *requests]

    @rule(who=ANY, exams=EXAMS, form=ORDER_FORMS)
    def place_order(self, who, exams, form):
        person, number = pick(self.people, who), f"O{next(self.numbers)}"
        exams = exams[:1] if form in ("one exam", "REST") else exams
        if form == "REST":
            patient = {"patient_id": person.identity.patient_id, "patient_name": person.identity.name}
            body = {"order_number": number, "procedure": exams[0][0], "eye": ORDERED_EYES[exams[0][1]]}
            self.doors.api("post", "orders/", body | patient | {"birth_date": person.identity.birth_date})
        else:
            accession = f"A{number}" if form == "one accession number" else ""
            self.send(person, "ORM^O01", *self.segments("NW", number, exams, accession))
        placed = [one for _, one in sorted(self.doors.orders().items()) if one["order_number"] == number]
        for found, (code, eye) in zip(placed, exams, strict=bool(placed)):
            self.note("order")
            self.orders.append(
                Order(person, number, form != "REST", found["id"], found["step_id"], code, ORDERED_EYES[eye])
            )

    def waiting_orders(self):
        listed = {entry.step_id for entry in self.doors.worklist()}
        return [order for order in self.orders if order.step_id in listed]

    def is_under_present_identity(self, order):
        return self.doors.records()[self.doors.orders()[order.key]["patient"]] == order.person.identity

    @precondition(lambda self: self.orders)
    @rule(which=ANY, exams=EXAMS)
    def change_order(self, which, exams):
        waiting = self.waiting_orders()
        order = pick(waiting, which)
        parts = [one for one in self.orders if order and one.number == order.number]
        if not order or not set(parts) <= set(waiting) or not self.is_under_present_identity(order):
            return
        self.note("change an order")
        exams = exams[: len(parts)]
        wanted = [(code, ORDERED_EYES[eye]) for code, eye in exams]
        if not order.is_by_hl7:
            self.doors.api("patch", f"orders/{order.key}/", {"procedure": wanted[0][0], "eye": wanted[0][1]})
        elif not self.send(order.person, "ORM^O01", *self.segments("XO", order.number, exams)):
            return
        found = self.doors.orders()
        for part in parts:
            part.code, part.eye = found[part.key]["procedure"], found[part.key]["eye"]
        require(Counter(wanted) == Counter((one.code, one.eye) for one in parts), "No order is for another eye", wanted)

    @precondition(lambda self: self.orders)
    @rule(which=ANY, by_hl7=st.booleans())
    def cancel_order(self, which, by_hl7):
        if not (order := pick(self.waiting_orders(), which)):
            return
        self.note("cancel")
        if by_hl7 and order.is_by_hl7 and self.is_under_present_identity(order):
            segments = [f"ORC|CA|{order.number}", segment("OBR", f4=order.code, f20=order.step_id)]
            order.is_cancelled = self.send(order.person, "ORM^O01", *segments)
        else:
            order.is_cancelled = bool(self.doors.api("post", f"orders/{order.key}/cancel/"))

    @rule()
    def switch_emr_off_or_on(self):
        self.is_emr_away = not self.is_emr_away

    # The devices

    def capture(self, identity, named, person, eye, is_eye_wrong, **values):
        """Store an image of `person` with an identity of `named`'s, and return it."""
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
        """Most patients are examined soon after their order."""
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
                one.is_deleted, one.is_reassigned, one.said_person = False, False, one.header_person
                require(one.said_eye == one.dataset.ImageLaterality, "A resend undoes no correction", one)

    # The staff

    def is_free_to_repair(self):
        """A merge can be undone only while nothing of it has been moved or deleted."""
        return self.images and not self.wrong_merge

    def merge(self, source, target, undo):
        require(self.doors.api("post", f"patients/{target}/merge/", {"source": source}), "Two records can be merged")
        self.corrections.append((self.doors.last_correction(), undo))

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
        """All that a record holds is someone else's, and staff type that person's details over it."""
        wrong = [one for one in self.live_images() if one.said_person is not one.person and not one.is_reassigned]
        if not (first := pick(wrong, which)):
            return
        named, person = first.said_person, first.person
        theirs = [one for one in self.images if named in (one.said_person, one.header_person)]
        if any(one not in wrong or one.person is not person for one in theirs) or len(self.records_of(named)) != 1:
            return
        if any(order.person is named for order in self.orders):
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
        """The files and the journal bring back the images. The orders, and what could be undone, are gone."""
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

    # The promises

    @invariant()
    def keeps_its_promises(self):
        if self.doors.seen.get("checked") == self.is_emr_away:
            return
        self.doors.seen["checked"] = self.is_emr_away
        filed, orders = self.doors.images(), self.doors.orders()
        promises.check_images(self, filed)
        promises.check_searches(self, filed)
        results = promises.results_of(self, filed, orders)
        promises.check_orders(self, orders, results)
        if not self.is_emr_away:
            self.doors.send_results()
            self.told += map(Told.of, self.listener.received[len(self.told) :])
            promises.check_emr(self, filed, results)

    def repair_everything(self):
        """Put right every mistake that is left. Each image must then be under its true person and eye."""
        self.is_emr_away = False
        if self.wrong_merge:
            self.undo()
        for one in self.live_images():
            if one.said_person is not one.person:
                self.move(one, one.person)
            if one.said_eye != one.eye:
                self.set_eye(one, one.eye)
        self.keeps_its_promises()

    @precondition(lambda self: any((one.said_person, one.said_eye) != (one.person, one.eye) for one in self.images))
    @rule()
    def close_the_day(self):
        self.note("repair everything")
        self.repair_everything()
