"""Orders: ORM^O01, OMG^O19 and OMI^O23."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice

from django.db.models import Q

from forum import prepared
from forum.access.audit import Actor
from forum.archive.errors import Taken
from forum.archive.models import Patient
from worklist import orders
from worklist.hl7 import patients, reading
from worklist.hl7.errors import Code, Refusal
from worklist.hl7.message import NULL, Group, Segment
from worklist.hl7.reading import Stated
from worklist.models import Order, Procedure, State

MAX_ORDERS = 200

NEW, CHANGE, CANCEL = "new", "change", "cancel"
# By ORC-1, and for a status change by ORC-5.
_ACTIONS = {"NW": NEW, "XO": CHANGE, "XX": CHANGE} | dict.fromkeys(("CA", "OC", "DC", "OD", "CR"), CANCEL)
_STATUS_ACTIONS = {"": CHANGE, "SC": CHANGE, "CA": CANCEL, "DC": CANCEL}
_OF_CODES = ("code", "description", "coding_scheme", "protocol_code", "step_description", "protocol_scheme")
_EYE_WORDS = {
    "R": ("R", "OD", "RE", "RT", "RIGHT", "RIGHT EYE", "24028007", "18944008", "G-A100"),
    "L": ("L", "OS", "LE", "LT", "LEFT", "LEFT EYE", "7771000", "8966001", "G-A101"),
    "B": ("B", "OU", "50", "BOTH", "BOTH EYES", "BILATERAL", "51440002", "40638003", "G-A102"),
}


class Exam(Stated):
    """One step of an order, as a message states it."""

    def __init__(self, message: Group, order: Group, request: Group, ipc: Segment) -> None:
        self.orc, obr = order.first("ORC"), request.first("OBR")
        super().__init__(self.orc.at(2))
        self.action = _action(self.orc)
        for name, field in (("placer_number", 2), ("filler_number", 3)):
            self.take(name, self.orc, field)
            self.take(name, obr, field)
        for name, in_ipc, in_obr in (
            ("accession_number", 1, 18),
            ("requested_procedure_id", 2, 19),
            ("step_id", 4, 20),
            ("modality", 5, 24),
        ):
            self.take(name, ipc, in_ipc)
            self.take(name, obr, in_obr)
        self.take("study_uid", ipc, 3)
        self.take("study_uid", request.first("ZDS"), 1)
        self.take("stations", ipc, 9, "\\".join(title() for title in ipc.repeats(9)))
        self.take_start(request.first("TQ1") or order.first("TQ1"), 7)
        for segment, field, component in ((self.orc, 7, 4), (obr, 27, 4), (obr, 36, 1), (obr, 6, 1)):
            self.take_start(segment, field, component)
        self._take_codes(obr, ipc)
        self._take_people(obr, message.first("PV1"))
        self._take_eye(obr)
        if (notes := request.notes_after("OBR")) is not None:
            self.take("comments", request.first("NTE"), 3, notes or NULL)

    def _take_code(self, names: tuple[str, str, str], segment: Segment, field: int, start: int = 1) -> None:
        parts = [segment(field, start + offset) for offset in range(3)]
        if any(parts[:2]) and names[0] not in self.values:
            for name, part in zip(names, parts, strict=True):
                self.take(name, segment, field, part or NULL)

    def _take_codes(self, obr: Segment, ipc: Segment) -> None:
        for segment, field, start in ((ipc, 6, 1), (obr, 4, 4), (obr, 4, 1)):
            self._take_code(("protocol_code", "step_description", "protocol_scheme"), segment, field, start)
        for field in (44, 4):
            self._take_code(("code", "description", "coding_scheme"), obr, field)

    def _take_people(self, obr: Segment, pv1: Segment) -> None:
        self.take("requesting_physician", obr, 16, reading.physician(obr.value(16)))
        self.take("requesting_physician", self.orc, 12, reading.physician(self.orc.value(12)))
        self.take("referring_physician", pv1, 8, reading.physician(pv1.value(8)))
        self.take("performing_physician", obr, 34, reading.technician(obr.value(34)))

    def _take_eye(self, obr: Segment) -> None:
        for field in (46, 15):
            # Never the third part, where L means a local coding scheme.
            parts = {value(n, sub).upper() for value in obr.repeats(field) for n in (1, 2, 4, 5) for sub in (1, 2)}
            eyes = [eye for eye, words in _EYE_WORDS.items() if parts & set(words)]
            self.take("eye", obr, field, "B" if len(eyes) > 1 else eyes[0] if eyes else NULL * (NULL in parts))
        if obr(46) and "eye" not in self.values:
            self.take("eye", obr, 46, NULL)  # It may name the other eye in words that we do not know.

    def with_site_rules(self) -> dict[str, object]:
        """What the message leaves open comes from the catalogue's procedure with its code."""
        codes = [self.values.get(name) for name in ("protocol_code", "code")]
        found = Procedure.objects.raw("SELECT * FROM worklist_procedure WHERE code IN (%s, %s)", codes)
        procedure = min(found, key=lambda one: codes.index(one.code), default=None)
        defaults = orders.from_catalogue(procedure) if procedure else {}
        if not defaults.get("stations") and self.orc(18) not in ("", NULL):
            defaults["stations"] = self.orc(18)
            if "stations" not in self.values:
                self.places["stations"] = self.orc.at(18)
        return defaults | {name: value for name, value in self.values.items() if value}

    def changes_to(self, order: Order) -> dict[str, object]:
        """Another exam in place of the ordered one also goes to that exam's stations."""
        if all(self.values.get(name) in (None, "", getattr(order, name)) for name in ("code", "protocol_code")):
            # A code without its text, in a message that only moves the exam, clears nothing.
            return {name: value for name, value in self.values.items() if value or name not in _OF_CODES}
        return self.values | {"procedure": None, "stations": ""} | self.with_site_rules()

    def is_for(self, order: Order) -> bool:
        telling = ("study_uid", "step_id", "code", "eye", "accession_number")
        names = [name for name in telling if self.values.get(name)]
        return not orders.differences(order, self.only(*names))


def _action(orc: Segment) -> str:
    control = orc(1).upper()
    if _ACTIONS.get(control) == CHANGE and _STATUS_ACTIONS.get(orc(5).upper()) == CANCEL:
        return CANCEL
    if not (action := _STATUS_ACTIONS.get(orc(5).upper()) if control == "SC" else _ACTIONS.get(control)):
        code = Code.TABLE_VALUE_NOT_FOUND if control else Code.REQUIRED_FIELD_MISSING
        raise orc.refusal(code, 5 if control == "SC" else 1, "The archive can only place, change and cancel orders.")
    return action


def _exams(message: Group) -> Iterator[Exam]:
    message.required("ORC")
    for order in message.split_at("ORC"):
        for request in list(order.split_at("OBR")) or [order]:
            for ipc in request.all("IPC") or [request.first("IPC")]:
                yield Exam(message, order, request, ipc)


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
    if len(exams := list(islice(_exams(message), MAX_ORDERS + 1))) > MAX_ORDERS:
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
            patient = patients.find_or_register(patients.read(message), actor)
            # `existing` may have been found by the filler number, and then does not say which parts are taken.
            first = Order.objects.filter(origin=origin, placer_number=placer).count() if placer else len(existing)
            made = [_place(patient, exam, number, origin, actor) for number, exam in enumerate(parts, first)]
            placed.update(order.pk for order in made)
            done += [f"Placed {order.study.accession_number}." for order in made]
        elif action == NEW:
            done += [_confirm(exam, existing) for exam in parts]
        elif not existing:
            raise parts[0].orc.refusal(Code.UNKNOWN_KEY_IDENTIFIER, 2, "No order has this number.")
        else:
            if filler and any(order.filler_number for order in existing):
                existing = [order for order in existing if order.filler_number == filler] or existing[:1] * (
                    len(existing) == 1
                )
            done += _revise(parts, existing, actor, is_numbered=bool(placer or filler))
    return " ".join(done)


def _existing(origin: str, placer: str, filler: str, exam: Exam) -> list[Order]:
    orders.check(exam.values)
    if placer or filler:
        return numbered(origin, placer, filler)
    accession = exam.values.get("accession_number")
    found = Order.objects.filter(origin=origin, study__accession_number=accession).select_related("study__patient")
    # An accession number may be shared, so a new exam under it is not a resend.
    return [order for order in found if exam.action != NEW or exam.is_for(order)] if accession else []


def _place(patient: Patient, exam: Exam, part: int, origin: str, actor: Actor) -> Order:
    with exam.blamed():
        return orders.place(patient, exam.with_site_rules() | {"part": part}, actor, origin)


def _confirm(exam: Exam, existing: list[Order]) -> str:
    stated = {name: value for name, value in exam.values.items() if value}
    with exam.blamed():
        for order in existing:
            if order.state != State.CANCELLED and not orders.differences(order, stated):
                return f"{order.study.accession_number} was already placed."
    raise exam.orc.refusal(Code.DUPLICATE_KEY_IDENTIFIER, 2, "A different or cancelled order has this number.")


def _revise(exams: list[Exam], existing: list[Order], actor: Actor, is_numbered: bool) -> Iterator[str]:
    for index, exam in enumerate(exams):
        with exam.blamed():
            named = [order for order in existing if exam.is_for(order)]
            if len(exams) == len(existing) and len(named) != 1 and (is_numbered or exam.action == CHANGE):
                named = [existing[index]]
            if not named:
                raise exam.orc.refusal(Code.UNKNOWN_KEY_IDENTIFIER, 2, "It names none of the exams with this number.")
            for order in named:
                if exam.action == CANCEL:
                    yield f"Cancelled {orders.cancel(order, actor).study.accession_number}."
                else:
                    yield f"Changed {orders.change(order, exam.changes_to(order), actor).study.accession_number}."
