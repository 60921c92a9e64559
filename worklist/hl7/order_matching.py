"""Which of the orders under one number each exam of a change, a status or a cancellation stands for."""

from collections import Counter
from collections.abc import Callable

from worklist.hl7.exams import Exam
from worklist.hl7.statuses import CHANGE
from worklist.models import Order, State

_TELLING = ("study_uid", "step_id", "code", "eye")


def _has_step_id(exam: Exam, order: Order) -> bool:
    return exam.values.get("step_id") == order.step_id


def _has_protocol(exam: Exam, order: Order) -> bool:
    """Whether it fits in what tells apart the steps of one procedure that have no IDs of their own."""
    return all(exam.values.get(name) in (None, getattr(order, name)) for name in ("protocol_code", "modality"))


def _is_unchanged(exam: Exam, order: Order) -> bool:
    return exam.is_for(order) and exam.values.get("eye_text", order.eye_text) == order.eye_text


def _has_code(exam: Exam, order: Order) -> bool:
    return exam.values.get("code") == order.code and order.state != State.CANCELLED


def _has_eye(exam: Exam, order: Order) -> bool:
    return exam.values.get("eye") == order.eye and order.state != State.CANCELLED


def _is_another(exam: Exam, order: Order) -> bool:
    """Return whether a cancellation or a status is about an exam that the archive never got."""
    return exam.action != CHANGE and exam.differs_from(order) and exam.has_other_numbers(order)


def pair(exams: list[Exam], existing: list[Order], is_numbered: bool) -> dict[Exam, list[Order]]:
    """Return the orders of each exam that has any. No order goes to two exams.

    An exam gets one order. Only a message with a single exam may mean several, such as all that it moves.
    """
    steps_in_study = Counter(order.study_id for order in existing)

    def has_study_uid(exam: Exam, order: Order) -> bool:
        return steps_in_study[order.study_id] == 1 and exam.values.get("study_uid") == order.study.uid

    def has_identifier(exam: Exam, order: Order) -> bool:
        return has_study_uid(exam, order) or _has_step_id(exam, order)

    # Of two that fit alike, the one that is still wanted is meant.
    free = sorted(existing, key=lambda order: order.state == State.CANCELLED)
    is_change = exams[0].action == CHANGE
    if is_change and len(exams) <= sum(order.state != State.CANCELLED for order in existing):
        # An exam that describes only a cancelled order means that one, and must not take over its sibling.
        live = [order for order in free if order.state != State.CANCELLED]
        unmatched = [exam for exam in exams if not any(_is_unchanged(exam, order) for order in live)]
        free = live + [
            order
            for order in free[len(live) :]
            if any(has_identifier(exam, order) for exam in exams) or any(exam.is_for(order) for exam in unmatched)
        ]
    # An eye that we cannot read still means one exam, and not all.
    is_meant = _is_unchanged if exams[0].values.get("eye_text") else Exam.is_for
    if len(exams) == 1 and (named := [order for order in free if is_meant(exams[0], order)]):
        if exams[0].has_own_protocol:
            named = [order for order in named if _has_protocol(exams[0], order)] or named
        wanted = [order for order in named if order.state != State.CANCELLED]
        return {exams[0]: wanted or named}
    pairs: dict[Exam, list[Order]] = {}
    # An exam that says little must not take the order of one that says more.
    by_detail = sorted(exams, key=lambda exam: -sum(map(bool, exam.only(*_TELLING).values())))

    def pair_by(fits: Callable[[Exam, Order], bool], only_if_unique: bool = False) -> None:
        for exam in by_detail:
            if exam in pairs:
                continue
            fitting = [order for order in free if fits(exam, order) and not _is_another(exam, order)]
            if len(fitting) == 1 or (fitting and not only_if_unique):
                pairs[exam] = fitting[:1]
                free.remove(fitting[0])

    # Some EMRs give all of an order's exams one step ID, or number them anew in each message.
    pair_by(lambda exam, order: has_identifier(exam, order) and _is_unchanged(exam, order))
    pair_by(has_study_uid)
    pair_by(has_identifier, only_if_unique=True)
    pair_by(lambda exam, order: _is_unchanged(exam, order) and _has_protocol(exam, order))
    pair_by(_is_unchanged)
    wanted = [order for order in free if order.state != State.CANCELLED]
    # If the message lists fewer exams than there are, it may not mean the one that happens to come first.
    lists_all = len(exams) - len(pairs) >= len(wanted)
    if is_change:
        pair_by(_has_code, only_if_unique=not lists_all)
    else:
        pair_by(Exam.is_for, only_if_unique=True)
    if (is_change and lists_all) or (is_numbered and len(exams) == len(existing)):
        pair_by(_has_eye)
        pair_by(lambda exam, order: order.state != State.CANCELLED or len(existing) == len(exams))
    return pairs
