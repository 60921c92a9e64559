"""The pages that show orders: a day's by station, a week's by visit, today's by patient, and one patient's."""

from datetime import date, timedelta

from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.urls import reverse
from django.utils import timezone

from forum.access import audit
from forum.access.audit import Actor
from forum.access.roles import Ability, page
from forum.archive.models import Patient
from forum.archive.shortcuts import patient_for
from forum.db.keys import PrimaryKey
from forum.imaging import values
from worklist import timetable
from worklist.models import Order, State, today

MAX_SHOWN = 2000
_MAX_SHOWN_IN_A_WEEK = 6000
# The minutes that one row of the timetable stands for.
_DAY_SLOT = 15
_WEEK_SLOT = 30
# The session's key for the patient whose visit the next schedule opens at.
_SAVED_VISIT = "saved_visit"


def day_url(day: str) -> str:
    """Return the URL of the schedule for a day given as YYYYMMDD."""
    return reverse("worklist:day", query=None if day == today() else {"date": str(values.as_date(day))})


def redirect_to_visit(request: HttpRequest, order: Order) -> HttpResponse:
    """Redirect to the schedule for an order's day, which then opens at that visit and marks it."""
    request.session[_SAVED_VISIT] = order.study.patient_id
    return redirect(day_url(order.date))


def open_orders(patient: Patient) -> QuerySet[Order]:
    """Return the patient's orders that are still on the worklist, earliest first."""
    return Order.objects.filter(study__patient=patient, listed_until__gte=today()).order_by("date", "time", "pk")


def _asked_day(request: HttpRequest) -> date:
    """Return the day that the `date` parameter names, or today if it is not usable."""
    asked = values.as_date(request.GET.get("date", ""))
    return asked if asked and date(1900, 1, 1) < asked < date(2200, 1, 1) else timezone.localdate()


def _orders_between(request: HttpRequest, first: date, last: date, limit: int) -> list[Order]:
    """Return the orders of these days, earliest first, and audit that their patients were listed."""
    of_days = Order.objects.filter(date__range=(f"{first:%Y%m%d}", f"{last:%Y%m%d}"))
    orders = list(of_days.select_related("study__patient").order_by("date", "time", "pk")[:limit])
    audit.listed(Actor.of(request), (order.study.patient_id for order in orders), "Schedule")
    return orders


@page(Ability.SEE_SCHEDULE)
def day(request: HttpRequest) -> HttpResponse:
    """Show one day's orders by time and station. Without a usable `date` parameter, that day is today."""
    shown = _asked_day(request)
    now = timezone.localtime()
    is_today = shown == now.date()
    orders = _orders_between(request, shown, shown, MAX_SHOWN)
    columns = timetable.by_station(orders)
    context = {
        "day": shown,
        "now": now,
        "is_today": is_today,
        "before": shown - timedelta(1),
        "after": shown + timedelta(1),
        "columns": columns,
        "slots": timetable.slots(columns, _DAY_SLOT, now.time() if is_today else None),
        "shared_names": timetable.shared_names(orders),
        "is_empty": not orders,
        "is_cut": len(orders) == MAX_SHOWN,
    }
    if "HX-Request" in request.headers:
        return render(request, "worklist/_board.html", context)
    return render(request, "worklist/day.html", context | {"saved_visit": request.session.pop(_SAVED_VISIT, "")})


@page(Ability.SEE_SCHEDULE)
def week(request: HttpRequest) -> HttpResponse:
    """Show the visits of the week that the `date` parameter falls in, from Monday to Sunday."""
    shown = _asked_day(request)
    now = timezone.localtime()
    monday = shown - timedelta(shown.weekday())
    dates = [monday + timedelta(number) for number in range(7)]
    has_today = now.date() in dates
    orders = _orders_between(request, dates[0], dates[-1], _MAX_SHOWN_IN_A_WEEK)
    days = timetable.by_day(orders, dates)
    context = {
        "day": shown,
        "now": now,
        "is_today": has_today,
        "before": shown - timedelta(weeks=1),
        "after": shown + timedelta(weeks=1),
        "first": dates[0],
        "last": dates[-1],
        "days": days,
        "slots": timetable.slots(days, _WEEK_SLOT, now.time() if has_today else None),
        "shared_names": timetable.shared_names(orders),
        "is_empty": not orders,
        "is_cut": len(orders) == _MAX_SHOWN_IN_A_WEEK,
    }
    template = "worklist/_week.html" if "HX-Request" in request.headers else "worklist/week.html"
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
