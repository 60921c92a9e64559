"""Orders: ORM^O01, OMG^O19 and OMI^O23."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cached_property
from itertools import islice

from django.db.models import Max, Q

from forum.access.audit import Actor
from forum.archive.errors import Taken
from worklist import orders, prepared_sql
from worklist.hl7 import order_matching, patients, routing
from worklist.hl7.datatypes import Stated
from worklist.hl7.errors import Code, Refusal
from worklist.hl7.exams import Exam, exams_in
from worklist.hl7.message import Group, Segment
from worklist.hl7.order_changes import Revision
from worklist.hl7.statuses import CHANGE, NEW
from worklist.models import Order, State
from worklist.stations import Stations

MAX_ORDERS = 200


def origin_of(kind: str, message: Group, numbering: Segment, field: int) -> str:
    """Whose numbers these are: the sender, its facility, and the number's own namespace."""
    header = message.first("MSH")
    return "^".join((kind, header(3), header(4), numbering(field, 2))).replace("\0", "")[:400]


def numbered(origin: str, placer: str, filler: str) -> list[Order]:
    """The placer's number decides. The filler's narrows it, or stands in. A namespace counts if both state one."""
    if not filler and not prepared_sql.is_placer_number_used(placer):
        return []
    sender = origin[: origin.rindex("^") + 1]
    origins = Q(origin__startswith=sender) if origin == sender else Q(origin__in=[origin, sender])
    known = Order.objects.filter(origins).select_related("study__patient").order_by("part")
    found = list(known.filter(placer_number=placer)) if placer else []
    if filler and not found:
        found = list(known.filter(Q(placer_number="") if placer else Q(), filler_number=filler))
    found = [order for order in found if order.origin == origin] or found
    if len({order.origin for order in found}) > 1:
        raise Taken("placer_number", "Several namespaces have this number. Name one.")
    return found


def check_owner(existing: list[Order], message: Group) -> None:
    if existing and message.first("PID"):
        stated = patients.read(message)
        if patients.find(stated) != existing[0].patient:
            message_text = "The order with this number is another patient's."
            raise Refusal(Code.DUPLICATE_KEY_IDENTIFIER, stated.places["patient_id"], message_text)


def apply(message: Group, actor: Actor) -> str:
    stations = Stations()
    if len(exams := list(islice(exams_in(message, stations), MAX_ORDERS + 1))) > MAX_ORDERS:
        raise exams[-1].orc.refusal(Code.SEGMENT_SEQUENCE_ERROR, 0, f"There are more than {MAX_ORDERS} orders.")
    by_number: dict[tuple[str, ...], list[Exam]] = defaultdict(list)
    for exam in exams:
        with exam.blamed():
            orders.check(exam.values)
        numbers = exam.only("placer_number", "filler_number").values()
        by_number[(exam.action, origin_of("order", message, exam.orc, 2), *numbers)].append(exam)
    work = _Work(message, actor, stations)
    done: list[str] = []
    for (action, origin, placer, filler), parts in by_number.items():
        with parts[0].blamed():
            existing = _existing(origin, placer, filler, parts[0])
        check_owner(existing, message)
        if action == NEW:
            done += work.place_or_confirm(parts, existing, origin, placer)
        elif not existing:
            raise parts[0].orc.refusal(Code.UNKNOWN_KEY_IDENTIFIER, 2, "No order has this number.")
        else:
            if filler and any(order.filler_number for order in existing):
                with_filler = [order for order in existing if order.filler_number == filler]
                # Some senders give an order a new filler number in each message.
                if with_filler or len(existing) > 1 or parts[0].values.get("code") not in (None, existing[0].code):
                    existing = with_filler
            done += work.revise(parts, existing, is_numbered=bool(placer or filler))
    work.revision.finish()
    return _summary(done)


def _summary(sentences: list[str]) -> str:
    """Join the sentences for the log. Exams that share an accession number share one."""
    return " ".join(
        sentence if count == 1 else f"{sentence.removesuffix('.')} ({count} exams)."
        for sentence, count in Counter(sentences).items()
    )


def _existing(origin: str, placer: str, filler: str, exam: Exam) -> list[Order]:
    if placer or filler:
        return numbered(origin, placer, filler)
    accession = exam.values.get("accession_number")
    found = Order.objects.filter(origin=origin, study__accession_number=accession).select_related("study__patient")
    # An accession number may be shared, so a new exam under it is not a resend.
    return [order for order in found if exam.action != NEW or exam.is_for(order)] if accession else []


def _is_further_step(exam: Exam, existing: list[Order]) -> bool:
    """Return whether a new order is another exam under a known number. Some EMRs send each exam by itself."""
    filler = exam.values.get("filler_number")
    if filler and all(order.filler_number not in ("", filler) and exam.differs_from(order) for order in existing):
        return True
    steps = [order for order in existing if order.study.uid == exam.values.get("study_uid")]
    if step_id := exam.values.get("step_id"):
        return bool(steps) and all(order.step_id != step_id for order in steps)
    return bool(steps) and all(exam.differs_from(order) for order in steps)


class _Work:
    """What one message does to orders. Each method yields sentences for the log."""

    def __init__(self, message: Group, actor: Actor, stations: Stations) -> None:
        self.message, self.actor, self.stations = message, actor, stations
        self.revision = Revision(actor)
        self._placed: set[int] = set()
        self._cancelled: set[int] = set()

    @cached_property
    def _person(self) -> Stated:
        return patients.read(self.message)

    def place_or_confirm(self, exams: list[Exam], existing: list[Order], origin: str, placer: str) -> Iterator[str]:
        # A number is free again if this message has cancelled its exams, to put others in their place.
        is_replaced = bool(self._cancelled & {order.pk for order in existing})
        taken = [order for order in existing if order.state != State.CANCELLED] if is_replaced else existing
        if self._placed.issuperset(order.pk for order in taken):
            # `existing` may have been found by the filler number, and then does not say which parts are taken.
            first = Order.objects.filter(origin=origin, placer_number=placer).count() if placer else len(existing)
            for part, exam in enumerate(exams, first):
                yield self._place(exam, part, origin)
            return
        for exam in exams:
            if _is_further_step(exam, existing):
                yield self._add(exam, existing[0])
            elif not exam.state:
                yield _confirm(exam, existing)
        with_state = [exam for exam in exams if exam.state and not _is_further_step(exam, existing)]
        if with_state:
            yield from self.revise(with_state, existing, is_numbered=False)

    def _place(self, exam: Exam, part: int, origin: str) -> str:
        patient = patients.find_or_register(self._person, self.actor)
        if not exam.is_described:
            if exam.obr:
                raise exam.obr.refusal(Code.REQUIRED_FIELD_MISSING, 4, "It does not say which exam is ordered.")
            raise exam.obr.refusal(Code.SEGMENT_SEQUENCE_ERROR, 0, "It is missing, so the order names no exam.")
        with exam.blamed():
            given = exam.with_site_rules() | {"part": part}
            order = orders.place(patient, given, self.actor, origin, self._person.values)
            self._placed.add(order.pk)
            self.revision.count_as_open(order)
            if exam.state:
                self.revision.apply(order, None, exam.state, exam.orc, 2)
                order.refresh_from_db()
        routing.warn_if_unseen(order, exam.orc, self.stations)
        return f"Placed {order.study.accession_number}{f', {order.status_label.lower()}' if exam.state else ''}."

    def _add(self, exam: Exam, sibling: Order) -> str:
        exam.values = {"date": sibling.date, "time": sibling.time} | exam.values
        parts = Order.objects.filter(origin=sibling.origin, placer_number=sibling.placer_number)
        return self._place(exam, parts.aggregate(last=Max("part"))["last"] + 1, sibling.origin)

    def revise(self, exams: list[Exam], existing: list[Order], is_numbered: bool) -> Iterator[str]:
        """Change the orders that the exams stand for, or their state. A change that restates all may add exams."""
        pairs = order_matching.pair(exams, existing, is_numbered)
        paired = {order.pk for named in pairs.values() for order in named}
        restates_all = bool(paired) and all(order.pk in paired or order.state == State.CANCELLED for order in existing)
        has_others = any(order.state != State.CANCELLED for order in existing)
        for exam in exams:
            if exam not in pairs:
                may_add = exam.action == CHANGE and restates_all and self.message.first("PID")
                if not may_add or not exam.values.get("code"):
                    reason = "It names none of the exams with this number."
                    raise exam.orc.refusal(Code.UNKNOWN_KEY_IDENTIFIER, 2, reason)
                yield self._add(exam, existing[0])
            for order in pairs.get(exam, ()):
                # It may also mean that an open exam is to become this one, so it must not pass in silence.
                if exam.action == CHANGE and order.state == State.CANCELLED and has_others:
                    self.revision.pass_over(order, exam.orc, 2, "The exam that it names is cancelled.")
                    continue
                yield from self._revise_one(exam, order, is_one_of_several=len(exams) > 1)

    def _revise_one(self, exam: Exam, order: Order, is_one_of_several: bool) -> Iterator[str]:
        changes = exam.changes_to(order, is_one_of_several) if exam.action == CHANGE else None
        if exam.differs_from(order) and (changes is None or exam.has_other_numbers(order)):
            effect = "keeps its own" if changes is None else "was replaced by it"
            exam.orc.warn(2, f"It names another exam or eye than order {order.study.accession_number}, which {effect}.")
        if exam.state == State.CANCELLED and order.state != State.CANCELLED:
            self._cancelled.add(order.pk)
        with exam.blamed():
            if not self.revision.apply(order, changes, exam.state, exam.orc, 2):
                return
        order.refresh_from_db()
        if exam.action == CHANGE:
            routing.warn_if_unseen(order, exam.orc, self.stations)
            yield f"Changed {order.study.accession_number}."
        elif exam.state == State.CANCELLED:
            yield f"Cancelled {order.study.accession_number}."
        else:
            yield f"{order.study.accession_number} is {State(order.state).label.lower()}."


def _confirm(exam: Exam, existing: list[Order]) -> str:
    stated = {name: value for name, value in exam.values.items() if value}
    with exam.blamed():
        for order in existing:
            if order.state != State.CANCELLED and not orders.differences(order, stated):
                return f"{order.study.accession_number} was already placed."
    raise exam.orc.refusal(Code.DUPLICATE_KEY_IDENTIFIER, 2, "A different or cancelled order has this number.")
