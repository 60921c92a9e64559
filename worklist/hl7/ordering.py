"""Orders: ORM^O01, OMG^O19 and OMI^O23."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice

from django.db.models import Max, Q

from forum import prepared
from forum.access.audit import Actor
from forum.archive.errors import Taken
from worklist import orders
from worklist.hl7 import pairing, patients
from worklist.hl7.errors import Code, Refusal
from worklist.hl7.exams import CANCEL, NEW, Exam, exams_in
from worklist.hl7.message import Group, Segment
from worklist.models import Order, State

MAX_ORDERS = 200


def origin_of(kind: str, message: Group, numbering: Segment, field: int) -> str:
    """Whose numbers these are: the sender, its facility, and the number's own namespace."""
    header = message.first("MSH")
    return "^".join((kind, header(3), header(4), numbering(field, 2))).replace("\0", "")[:400]


def numbered(origin: str, placer: str, filler: str) -> list[Order]:
    """The placer's number decides. The filler's narrows it, or stands in. A namespace counts if both state one."""
    if not filler and not prepared.rows("SELECT 1 FROM worklist_order WHERE placer_number = %s LIMIT 1", placer):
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
    if len(exams := list(islice(exams_in(message), MAX_ORDERS + 1))) > MAX_ORDERS:
        raise exams[-1].orc.refusal(Code.SEGMENT_SEQUENCE_ERROR, 0, f"There are more than {MAX_ORDERS} orders.")
    by_number: dict[tuple[str, ...], list[Exam]] = defaultdict(list)
    for exam in exams:
        by_number[
            (
                exam.action,
                origin_of("order", message, exam.orc, 2),
                *exam.only("placer_number", "filler_number").values(),
            )
        ].append(exam)
    done, placed = [], set[int]()
    for (action, origin, placer, filler), parts in by_number.items():
        with parts[0].blamed():
            existing = _existing(origin, placer, filler, parts[0])
        check_owner(existing, message)
        if action == NEW and placed.issuperset(order.pk for order in existing):
            # `existing` may have been found by the filler number, and then does not say which parts are taken.
            first = Order.objects.filter(origin=origin, placer_number=placer).count() if placer else len(existing)
            made = _place(message, parts, first, origin, actor)
            placed.update(order.pk for order in made)
            done += [f"Placed {order.study.accession_number}." for order in made]
        elif action == NEW:
            done += [_confirm(exam, existing) for exam in parts]
        elif not existing:
            raise parts[0].orc.refusal(Code.UNKNOWN_KEY_IDENTIFIER, 2, "No order has this number.")
        else:
            if filler and any(order.filler_number for order in existing):
                with_filler = [order for order in existing if order.filler_number == filler]
                existing = with_filler if with_filler or len(existing) > 1 else existing
            done += _revise(message, parts, existing, actor, is_numbered=bool(placer or filler))
    return " ".join(done)


def _existing(origin: str, placer: str, filler: str, exam: Exam) -> list[Order]:
    orders.check(exam.values)
    if placer or filler:
        return numbered(origin, placer, filler)
    accession = exam.values.get("accession_number")
    found = Order.objects.filter(origin=origin, study__accession_number=accession).select_related("study__patient")
    # An accession number may be shared, so a new exam under it is not a resend.
    return [order for order in found if exam.action != NEW or exam.is_for(order)] if accession else []


def _place(message: Group, exams: list[Exam], first_part: int, origin: str, actor: Actor) -> list[Order]:
    stated, made = patients.read(message), []
    patient = patients.find_or_register(stated, actor)
    for part, exam in enumerate(exams, first_part):
        with exam.blamed():
            made.append(orders.place(patient, exam.with_site_rules() | {"part": part}, actor, origin, stated.values))
    return made


def _confirm(exam: Exam, existing: list[Order]) -> str:
    stated = {name: value for name, value in exam.values.items() if value}
    with exam.blamed():
        for order in existing:
            if order.state != State.CANCELLED and not orders.differences(order, stated):
                return f"{order.study.accession_number} was already placed."
    raise exam.orc.refusal(Code.DUPLICATE_KEY_IDENTIFIER, 2, "A different or cancelled order has this number.")


def _revise(message: Group, exams: list[Exam], existing: list[Order], actor: Actor, is_numbered: bool) -> Iterator[str]:
    """Change or cancel the orders that the exams stand for. A change that restates them all may also add exams."""
    pairs = pairing.pair(exams, existing, is_numbered)
    paired = {order.pk for named in pairs.values() for order in named}
    restates_all = bool(paired) and all(order.pk in paired or order.state == State.CANCELLED for order in existing)
    for exam in exams:
        if exam not in pairs:
            if exam.action == CANCEL or not restates_all or not message.first("PID") or not exam.values.get("code"):
                raise exam.orc.refusal(Code.UNKNOWN_KEY_IDENTIFIER, 2, "It names none of the exams with this number.")
            yield f"Placed {_add(message, exam, existing[0], actor).study.accession_number}."
        with exam.blamed():
            for order in pairs.get(exam, ()):
                if exam.action == CANCEL:
                    yield f"Cancelled {orders.cancel(order, actor).study.accession_number}."
                else:
                    changes = exam.changes_to(order, is_one_of_several=len(exams) > 1)
                    yield f"Changed {orders.change(order, changes, actor).study.accession_number}."


def _add(message: Group, exam: Exam, sibling: Order, actor: Actor) -> Order:
    exam.values = {"date": sibling.date, "time": sibling.time} | exam.values
    parts = Order.objects.filter(origin=sibling.origin, placer_number=sibling.placer_number)
    return _place(message, [exam], parts.aggregate(last=Max("part"))["last"] + 1, sibling.origin, actor)[0]
