"""The pages that show orders: a day's by station, today's by patient, and one patient's open orders."""

from dataclasses import dataclass, field
from datetime import date, timedelta

from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from django.shortcuts import render
from django.urls import reverse
from django.utils import timezone

from forum.access import audit
from forum.access.audit import Actor
from forum.access.roles import Ability, page
from forum.archive.models import Patient
from forum.archive.shortcuts import patient_for
from forum.db.keys import PrimaryKey
from forum.imaging import values
from forum.nodes.models import Node
from worklist.models import Order, State, today
from worklist.stations import Stations

MAX_SHOWN = 2000


@dataclass
class Column:
    """One station's orders on the day's schedule. The column without a title holds the orders for any station."""

    title: str
    node: Node | None
    orders: list[Order] = field(default_factory=list)

    @property
    def waiting(self) -> int:
        """The number of the column's orders that are still on the worklist."""
        return sum(order.listed_until >= today() for order in self.orders)


def day_url(day: str) -> str:
    """Return the URL of the schedule for a day given as YYYYMMDD."""
    return reverse("worklist:day", query=None if day == today() else {"date": str(values.as_date(day))})


def open_orders(patient: Patient) -> QuerySet[Order]:
    """Return the patient's orders that are still on the worklist, earliest first."""
    return Order.objects.filter(study__patient=patient, listed_until__gte=today()).order_by("date", "time", "pk")


def _columns(orders: list[Order]) -> list[Column]:
    """Group orders into a column for each station, sorted by AE title, with "any station" last.

    A node that has a modality gets a column even if it has no orders.
    """
    stations = Stations()
    columns = {title: Column(title, node) for title, node in stations.nodes.items() if node.modality}
    for order in orders:
        for title in stations.of_order(order) or [""]:
            if title not in columns:
                columns[title] = Column(title, stations.nodes.get(title))
            columns[title].orders.append(order)
    return sorted(columns.values(), key=lambda column: (not column.title, column.title))


@page(Ability.SEE_SCHEDULE)
def day(request: HttpRequest) -> HttpResponse:
    """Show one day's orders by station. Without a usable `date` parameter, that day is today."""
    asked = values.as_date(request.GET.get("date", ""))
    shown = asked if asked and date(1900, 1, 1) < asked < date(2200, 1, 1) else timezone.localdate()
    of_day = Order.objects.filter(date=f"{shown:%Y%m%d}").select_related("study__patient").order_by("time", "pk")
    orders = list(of_day[:MAX_SHOWN])
    audit.listed(Actor.of(request), (order.study.patient_id for order in orders), "Schedule")
    context = {
        "day": shown,
        "is_today": shown == timezone.localdate(),
        "before": shown - timedelta(1),
        "after": shown + timedelta(1),
        "columns": _columns(orders),
        "is_cut": len(orders) == MAX_SHOWN,
    }
    template = "worklist/_board.html" if "HX-Request" in request.headers else "worklist/day.html"
    return render(request, template, context)


@page(Ability.SEE_SCHEDULE)
def of_patient(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Render a patient's open orders, as a fragment for the patient's record."""
    patient = patient_for(request, key, "Record")
    return render(
        request, "worklist/_open.html", {"patient": patient, "orders": open_orders(patient), "with_button": True}
    )


@page(Ability.SEE_SCHEDULE)
def todays_patients(request: HttpRequest) -> HttpResponse:
    """Render a fragment that lists the patients scheduled for today, and how many of their exams are done."""
    todays = Order.objects.filter(date=today()).exclude(state=State.CANCELLED).select_related("study__patient")
    by_patient: dict[Patient, list[Order]] = {}
    for order in todays.order_by("time", "pk")[:MAX_SHOWN]:
        by_patient.setdefault(order.patient, []).append(order)
    audit.listed(Actor.of(request), (patient.pk for patient in by_patient), "Schedule")
    rows = []
    for patient, orders in by_patient.items():
        first_time = orders[0].time
        done_count = sum(bool(order.results_at) for order in orders)
        rows.append((patient, first_time, done_count, len(orders)))
    return render(request, "worklist/_today.html", {"rows": rows})
