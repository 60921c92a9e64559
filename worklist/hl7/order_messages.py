"""Handles the messages that place, change and cancel orders: ORM^O01, OMG^O19 and OMI^O23."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from django.db.models import Max, Q

from forum.access.audit import Actor
from forum.archive.errors import Taken
from forum.db.keys import PrimaryKey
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


class _Request(NamedTuple):
    """An action, and the order number that it is for. The exams of a message that share these are handled together."""

    action: str
    origin: str
    placer: str
    filler: str


def origin_of(kind: str, message: Group, numbering: Segment, field: int) -> str:
    """Return an order's `origin`, which says whose numbers it has, since two systems may use the same number.

    It joins the kind, the sending application, its facility, and the namespace of the number in the given field.
    """
    header = message.first("MSH")
    return "^".join((kind, header(3), header(4), numbering(field, 2))).replace("\0", "")[:400]


def numbered(origin: str, placer: str, filler: str) -> list[Order]:
    """Return the orders from this origin that have the placer number or, if none does, the filler number.

    The filler number finds no order that has another placer number. A namespace counts only if both the message and
    the order state one. Raise `Taken` if the number is in several namespaces, and the message does not say which.
    """
    if not filler and not prepared_sql.is_placer_number_used(placer):
        return []
    without_namespace = origin[: origin.rindex("^") + 1]
    if origin == without_namespace:
        origins = Q(origin__startswith=without_namespace)
    else:
        origins = Q(origin__in=[origin, without_namespace])
    of_sender = Order.objects.filter(origins).select_related("study__patient").order_by("part")
    matches = list(of_sender.filter(placer_number=placer)) if placer else []
    if filler and not matches:
        no_other_placer = Q(placer_number="") if placer else Q()
        matches = list(of_sender.filter(no_other_placer, filler_number=filler))
    in_same_namespace = [order for order in matches if order.origin == origin]
    if in_same_namespace:
        return in_same_namespace
    if len({order.origin for order in matches}) > 1:
        raise Taken("placer_number", "Several namespaces have this number. Name one.")
    return matches


def check_owner(existing: list[Order], message: Group) -> None:
    """Refuse the message if it names another patient than the one whose orders these are."""
    if existing and message.first("PID"):
        stated = patients.read(message)
        if patients.find(stated) != existing[0].patient:
            reason = "The order with this number is another patient's."
            raise Refusal(Code.DUPLICATE_KEY_IDENTIFIER, stated.places["patient_id"], reason)


def apply(message: Group, actor: Actor) -> str:
    """Place, change or cancel the orders in a message, and return what was done, for the log."""
    stations = Stations()
    exams_by_request = _read_requests(message, stations)
    work = _Work(message, actor, stations)
    sentences: list[str] = []
    for (action, origin, placer, filler), exams in exams_by_request.items():
        first = exams[0]
        with first.blamed():
            existing = _existing_orders(origin, placer, filler, first)
        check_owner(existing, message)
        if action == NEW:
            sentences += work.place_or_confirm(exams, existing, origin, placer)
        elif not existing:
            raise first.orc.refusal(Code.UNKNOWN_KEY_IDENTIFIER, 2, "No order has this number.")
        else:
            meant = _narrow_by_filler(existing, filler, first)
            sentences += work.revise(exams, meant, is_numbered=bool(placer or filler))
    work.revision.finish()
    return _summary(sentences)


def _read_requests(message: Group, stations: Stations) -> dict[_Request, list[Exam]]:
    """Read and validate a message's exams, and group them by their action and order number."""
    exams = list(islice(exams_in(message, stations), MAX_ORDERS + 1))
    if len(exams) > MAX_ORDERS:
        raise exams[-1].orc.refusal(Code.SEGMENT_SEQUENCE_ERROR, 0, f"There are more than {MAX_ORDERS} orders.")
    exams_by_request = defaultdict(list)
    for exam in exams:
        with exam.blamed():
            orders.check(exam.values)
        placer, filler = exam.only("placer_number", "filler_number").values()
        origin = origin_of("order", message, exam.orc, 2)
        exams_by_request[_Request(exam.action, origin, placer, filler)].append(exam)
    return exams_by_request


def _narrow_by_filler(existing: list[Order], filler: str, exam: Exam) -> list[Order]:
    """Return the orders that have this filler number, or all of them if filler numbers do not tell them apart."""
    if not filler or not any(order.filler_number for order in existing):
        return existing
    # Some senders give an order a new filler number in each message.
    if len(existing) == 1 and exam.values.get("code") in (None, existing[0].code):
        return existing
    return [order for order in existing if order.filler_number == filler]


def _summary(sentences: list[str]) -> str:
    """Join the sentences for the log. One that recurs, as for exams with one accession number, gets a count."""
    return " ".join(
        sentence if count == 1 else f"{sentence.removesuffix('.')} ({count} exams)."
        for sentence, count in Counter(sentences).items()
    )


def _existing_orders(origin: str, placer: str, filler: str, exam: Exam) -> list[Order]:
    """Return the stored orders with this placer or filler number. Without either, go by the accession number."""
    if placer or filler:
        return numbered(origin, placer, filler)
    accession = exam.values.get("accession_number")
    if not accession:
        return []
    matches = Order.objects.filter(origin=origin, study__accession_number=accession).select_related("study__patient")
    # An accession number may be shared, so a new exam under it is not a resend.
    return [order for order in matches if exam.action != NEW or exam.is_for(order)]


def _is_further_step(exam: Exam, existing: list[Order]) -> bool:
    """Return whether a new order is another exam under a known number. Some EMRs send each exam by itself."""
    filler = exam.values.get("filler_number")
    if filler and all(order.filler_number not in ("", filler) and exam.differs_from(order) for order in existing):
        return True
    steps = [order for order in existing if order.study.uid == exam.values.get("study_uid")]
    if not steps:
        return False
    step_id = exam.values.get("step_id")
    if step_id:
        return all(order.step_id != step_id for order in steps)
    return all(exam.differs_from(order) for order in steps)


class _Work:
    """The work that one message does on orders. Its methods return or yield sentences for the log."""

    def __init__(self, message: Group, actor: Actor, stations: Stations) -> None:
        self.message = message
        self.actor = actor
        self.stations = stations
        self.revision = Revision(actor)
        # The orders that this message has placed and cancelled so far.
        self._placed_keys: set[PrimaryKey] = set()
        self._cancelled_keys: set[PrimaryKey] = set()

    @cached_property
    def _person(self) -> Stated:
        """The message's patient. It is read only when needed, because a change or a cancellation may have no PID."""
        return patients.read(self.message)

    def place_or_confirm(self, exams: list[Exam], existing: list[Order], origin: str, placer: str) -> Iterator[str]:
        """Place the exams of a new order.

        If an earlier message has used the number, each exam is a further step, a resend to confirm, or a new state.
        """
        # A number is free again if this message has cancelled its exams, to put others in their place.
        is_replaced = bool(self._cancelled_keys & {order.pk for order in existing})
        taken = [order for order in existing if order.state != State.CANCELLED] if is_replaced else existing
        if self._placed_keys.issuperset(order.pk for order in taken):
            # `existing` may have been found by the filler number, and then does not say which parts are taken.
            next_part = Order.objects.filter(origin=origin, placer_number=placer).count() if placer else len(existing)
            for part, exam in enumerate(exams, next_part):
                yield self._place(exam, part, origin)
            return
        for exam in exams:
            if _is_further_step(exam, existing):
                yield self._place_beside(exam, existing[0])
            elif not exam.state:
                yield _confirm_resend(exam, existing)
        with_state = [exam for exam in exams if exam.state and not _is_further_step(exam, existing)]
        if with_state:
            yield from self.revise(with_state, existing, is_numbered=False)

    def _place(self, exam: Exam, part: int, origin: str) -> str:
        """Place one exam as this part of its order number, and register its patient if they are new."""
        patient = patients.find_or_register(self._person, self.actor)
        if not exam.is_described:
            if exam.obr:
                raise exam.obr.refusal(Code.REQUIRED_FIELD_MISSING, 4, "It does not say which exam is ordered.")
            raise exam.obr.refusal(Code.SEGMENT_SEQUENCE_ERROR, 0, "It is missing, so the order names no exam.")
        with exam.blamed():
            given = exam.with_site_rules() | {"part": part}
            order = orders.place(patient, given, self.actor, origin, self._person.values)
            self._placed_keys.add(order.pk)
            self.revision.count_as_open(order)
            if exam.state:
                self.revision.apply(order, None, exam.state, exam.orc, 2)
                order.refresh_from_db()
        routing.warn_if_unseen(order, exam.orc, self.stations)
        if exam.state:
            return f"Placed {order.study.accession_number}, {order.status_label.lower()}."
        return f"Placed {order.study.accession_number}."

    def _place_beside(self, exam: Exam, sibling: Order) -> str:
        """Place a further exam under a sibling order's number. Without a start of its own, it gets the sibling's."""
        exam.values = {"date": sibling.date, "time": sibling.time} | exam.values
        parts = Order.objects.filter(origin=sibling.origin, placer_number=sibling.placer_number)
        last_part = parts.aggregate(last=Max("part"))["last"]
        return self._place(exam, last_part + 1, sibling.origin)

    def revise(self, exams: list[Exam], existing: list[Order], is_numbered: bool) -> Iterator[str]:
        """Apply each exam's changes or state to the orders that it stands for.

        An exam that stands for none is refused, unless the message is a change that restates all the others. Then it is
        added.
        """
        pairs = order_matching.pair(exams, existing, is_numbered)
        paired_keys = {order.pk for named in pairs.values() for order in named}
        restates_all = bool(paired_keys) and all(
            order.pk in paired_keys or order.state == State.CANCELLED for order in existing
        )
        has_live_orders = any(order.state != State.CANCELLED for order in existing)
        for exam in exams:
            if exam not in pairs:
                may_add = exam.action == CHANGE and restates_all and self.message.first("PID")
                if not may_add or not exam.values.get("code"):
                    reason = "It names none of the exams with this number."
                    raise exam.orc.refusal(Code.UNKNOWN_KEY_IDENTIFIER, 2, reason)
                yield self._place_beside(exam, existing[0])
            for order in pairs.get(exam, ()):
                # A change to a cancelled exam may mean that an open one is to become it, so the sender must be told.
                if exam.action == CHANGE and order.state == State.CANCELLED and has_live_orders:
                    self.revision.pass_over(order, exam.orc, 2, "The exam that it names is cancelled.")
                    continue
                yield from self._revise_one(exam, order, is_one_of_several=len(exams) > 1)

    def _revise_one(self, exam: Exam, order: Order, is_one_of_several: bool) -> Iterator[str]:
        """Apply an exam's changes or state to one order. Yield no sentence if the order is passed over."""
        changes = exam.changes_to(order, is_one_of_several) if exam.action == CHANGE else None
        if exam.differs_from(order) and (changes is None or exam.has_other_numbers(order)):
            effect = "keeps its own" if changes is None else "was replaced by it"
            exam.orc.warn(2, f"It names another exam or eye than order {order.study.accession_number}, which {effect}.")
        if exam.state == State.CANCELLED and order.state != State.CANCELLED:
            self._cancelled_keys.add(order.pk)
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


def _confirm_resend(exam: Exam, existing: list[Order]) -> str:
    """Return the log's sentence for a new order that only repeats a stored one. Refuse it if it repeats none."""
    stated = {name: value for name, value in exam.values.items() if value}
    with exam.blamed():
        for order in existing:
            if order.state != State.CANCELLED and not orders.differences(order, stated):
                return f"{order.study.accession_number} was already placed."
    raise exam.orc.refusal(Code.DUPLICATE_KEY_IDENTIFIER, 2, "A different or cancelled order has this number.")
