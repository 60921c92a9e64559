"""The steps of the simulated EMR."""

from collections import Counter

from hypothesis import strategies as st
from hypothesis.stateful import precondition, rule

from tests.simulation.promises import require
from tests.simulation.state import ANY, EXAMS, ORDER_FORMS, ORDERED_EYES, State, pick
from tests.simulation.truth import Order
from tests.support.emr import segment


class Emr(State):
    """The steps in which the EMR registers and changes patients, and places, changes and cancels orders."""

    def send(self, person, kind, *segments, identity=None, must_pass=True):
        """Send a message about the person, and return whether it applied. If it is held, staff decide rightly."""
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
