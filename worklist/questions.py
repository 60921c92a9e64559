"""Finds what reception must confirm before an order is saved: a day that has passed, or an exam ordered twice.

Only the pages ask. A program cannot be asked, and a second exam is sometimes meant.
"""

import hashlib
from copy import copy
from dataclasses import dataclass

from django.db.models import Q

from forum.archive.indexing import Fields
from forum.archive.models import Patient
from forum.imaging import values
from worklist import visits
from worklist.models import Eye, Order, State, today


@dataclass
class Question:
    """The doubts about a form, each as a sentence."""

    doubts: list[str]

    @property
    def token(self) -> str:
        """The value that confirms these doubts and no others, since the form may be changed before it is sent again."""
        return hashlib.sha256("\n".join(self.doubts).encode()).hexdigest()[:16]

    def is_settled_by(self, answer: str | None) -> bool:
        """Return whether there is nothing to ask, or this is the answer to it."""
        return not self.doubts or answer == self.token


def on_ordering(patient: Patient, exams: list[Fields]) -> Question:
    """Return the question to ask before these exams, which share a day, are ordered."""
    new_orders = [Order(**given) for given in exams]
    day = new_orders[0].date
    return Question(_if_past(day) + _repeats(new_orders, _standing_orders(patient, day)))


def on_changing(patient: Patient, planned: visits.Plan) -> Question:
    """Return the question to ask before a plan is carried out. What it leaves as it was is not asked about again."""
    outcomes = {order: _changed(order, given) for order, given in planned.items()}
    day = next(iter(outcomes.values())).date
    staying = [order for order in _standing_orders(patient, day) if order not in planned]
    doubts = []
    for order, outcome in outcomes.items():
        is_reinstated = order.state == State.CANCELLED
        if is_reinstated or visits.shift(order, planned[order]):
            doubts += _if_past(day)
        if is_reinstated or outcome.eye != order.eye or not outcome.is_same_exam(order):
            companions = [other for other in outcomes.values() if other is not outcome]
            doubts += _repeats([outcome], staying + companions)
        elif outcome.date != order.date:
            doubts += _repeats([outcome], staying)
    return Question(list(dict.fromkeys(doubts)))


def _changed(order: Order, given: Fields) -> Order:
    """Return an unsaved copy of an order with these fields."""
    outcome = copy(order)
    for field, value in given.items():
        setattr(outcome, field, value)
    return outcome


def _if_past(day: str) -> list[str]:
    if day >= today():
        return []
    return [f"{values.display_date(day)} is in the past. An instrument that asks for today's exams will not list it."]


def _standing_orders(patient: Patient, day: str) -> list[Order]:
    """Return the patient's orders that make another one needless: those of the day, and those that are overdue."""
    is_overdue = Q(date__lt=today(), listed_until__gte=today())
    of_patient = Order.objects.filter(Q(date=day) | is_overdue, study__patient=patient)
    return list(of_patient.exclude(state__in=[State.CANCELLED, State.DISCONTINUED]).order_by("date", "time", "pk"))


def _repeats(wanted: list[Order], others: list[Order]) -> list[str]:
    """Return a sentence for each of the other orders that has the exam and an eye of a wanted one."""
    sentences = []
    for other in others:
        if any(order.is_same_exam(other) and {order.eye, other.eye} != {Eye.RIGHT, Eye.LEFT} for order in wanted):
            exam = f"{other.title} ({Eye(other.eye).label.lower()})" if other.eye else other.title
            when = values.display_datetime(other.date + other.time[: len("HHMM")])
            is_done = other.results_at or other.state == State.COMPLETED
            sentences.append(f"{exam} is already ordered for {when}{', and done' if is_done else ''}.")
    return sentences
