"""Works out which of the orders under one number each exam in a change, a status or a cancellation stands for."""

from collections import Counter
from collections.abc import Callable

from worklist.hl7.exams import Exam
from worklist.hl7.statuses import CHANGE
from worklist.models import Order, State

# The values that tell an exam from the others under its number.
_DISTINGUISHING = ("study_uid", "step_id", "code", "eye")


def _has_step_id(exam: Exam, order: Order) -> bool:
    return exam.values.get("step_id") == order.step_id


def _has_protocol(exam: Exam, order: Order) -> bool:
    """Return whether the protocol code and the modality are the order's, as far as the exam states them.

    These tell apart the steps of one procedure that have no IDs of their own.
    """
    return all(exam.values.get(name) in (None, getattr(order, name)) for name in ("protocol_code", "modality"))


def _is_unchanged(exam: Exam, order: Order) -> bool:
    """Return whether the exam describes the order as it is, down to any unreadable words about the eye."""
    return exam.is_for(order) and exam.values.get("eye_text", order.eye_text) == order.eye_text


def _has_code(exam: Exam, order: Order) -> bool:
    """Return whether the order has the exam's procedure code, and is not cancelled."""
    return exam.values.get("code") == order.code and order.state != State.CANCELLED


def _has_eye(exam: Exam, order: Order) -> bool:
    """Return whether the order has the exam's eye, and is not cancelled."""
    return exam.values.get("eye") == order.eye and order.state != State.CANCELLED


def _is_another(exam: Exam, order: Order) -> bool:
    """Return whether a cancellation or a status is about an exam that the archive never got."""
    return exam.action != CHANGE and exam.differs_from(order) and exam.has_other_numbers(order)


def _detail_of(exam: Exam) -> int:
    """Return how many of the distinguishing values an exam states."""
    return sum(1 for name in _DISTINGUISHING if exam.values.get(name))


def _not_cancelled(orders: list[Order]) -> list[Order]:
    return [order for order in orders if order.state != State.CANCELLED]


def pair(exams: list[Exam], existing: list[Order], is_numbered: bool) -> dict[Exam, list[Order]]:
    """Return the existing orders that each exam stands for. An exam that fits none is left out.

    No order goes to two exams, and an exam gets one order. Only a message with a single exam may mean several, such as
    all that it moves. `is_numbered` says that the orders were found by a placer or a filler number.
    """
    pairing = _Pairing(exams, existing)
    if len(exams) == 1:
        described = pairing.orders_described_by(exams[0])
        if described:
            return {exams[0]: described}
    return pairing.one_to_one(is_numbered)


class _Pairing:
    """The state of pairing exams with orders: the pairs so far, and the orders that are still free."""

    def __init__(self, exams: list[Exam], existing: list[Order]) -> None:
        # An exam that says little must not take the order of one that says more.
        self._exams = sorted(exams, key=_detail_of, reverse=True)
        self._existing = existing
        self._is_change = exams[0].action == CHANGE
        self._steps_in_study = Counter(order.study_id for order in existing)
        self._free = self._candidates()
        self._pairs: dict[Exam, list[Order]] = {}

    def orders_described_by(self, exam: Exam) -> list[Order]:
        """Return all the orders that fit what an exam states. Cancelled ones count only if no other fits."""
        # An eye that we cannot read still means one exam, and not all.
        fits = _is_unchanged if exam.values.get("eye_text") else Exam.is_for
        described = [order for order in self._free if fits(exam, order)]
        if exam.has_own_protocol:
            with_protocol = [order for order in described if _has_protocol(exam, order)]
            described = with_protocol or described
        return _not_cancelled(described) or described

    def one_to_one(self, is_numbered: bool) -> dict[Exam, list[Order]]:
        """Give each exam one order at most, trying the surest signs first, and return the pairs."""
        # Some EMRs give all of an order's exams one step ID, or number them anew in each message.
        self._pair_by(lambda exam, order: self._has_identifier(exam, order) and _is_unchanged(exam, order))
        self._pair_by(self._has_study_uid)
        self._pair_by(self._has_identifier, only_if_unique=True)
        self._pair_by(lambda exam, order: _is_unchanged(exam, order) and _has_protocol(exam, order))
        self._pair_by(_is_unchanged)
        # If the message lists fewer exams than there are, it may not mean the one that happens to come first.
        unpaired_count = len(self._exams) - len(self._pairs)
        lists_all = unpaired_count >= len(_not_cancelled(self._free))
        if self._is_change:
            self._pair_by(_has_code, only_if_unique=not lists_all)
        else:
            self._pair_by(Exam.is_for, only_if_unique=True)
        has_exam_for_each_order = len(self._exams) == len(self._existing)
        if (self._is_change and lists_all) or (is_numbered and has_exam_for_each_order):
            self._pair_by(_has_eye)
            self._pair_by(lambda exam, order: order.state != State.CANCELLED or has_exam_for_each_order)
        return self._pairs

    def _candidates(self) -> list[Order]:
        """Return the orders that the exams may mean. Cancelled ones come last, so that they lose a tie."""
        live = _not_cancelled(self._existing)
        cancelled = [order for order in self._existing if order.state == State.CANCELLED]
        if not self._is_change or len(self._exams) > len(live):
            return live + cancelled
        # An exam that describes only a cancelled order means that one, and must not take over its sibling.
        unmatched = [exam for exam in self._exams if not any(_is_unchanged(exam, order) for order in live)]
        meant = []
        for order in cancelled:
            is_identified = any(self._has_identifier(exam, order) for exam in self._exams)
            if is_identified or any(exam.is_for(order) for exam in unmatched):
                meant.append(order)
        return live + meant

    def _pair_by(self, fits: Callable[[Exam, Order], bool], only_if_unique: bool = False) -> None:
        """Give each exam that has no order yet the first free one that fits it."""
        for exam in self._exams:
            if exam in self._pairs:
                continue
            fitting = [order for order in self._free if fits(exam, order) and not _is_another(exam, order)]
            if not fitting or (only_if_unique and len(fitting) > 1):
                continue
            self._pairs[exam] = [fitting[0]]
            self._free.remove(fitting[0])

    def _has_study_uid(self, exam: Exam, order: Order) -> bool:
        """Return whether the exam names the order's study, and no other of the orders is in that study."""
        return self._steps_in_study[order.study_id] == 1 and exam.values.get("study_uid") == order.study.uid

    def _has_identifier(self, exam: Exam, order: Order) -> bool:
        """Return whether the exam names the order by its Study Instance UID or its step ID."""
        return self._has_study_uid(exam, order) or _has_step_id(exam, order)
