"""The pages on which reception registers patients, and orders, moves, cancels and reinstates exams."""

from typing import Any

from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect, render
from django.utils import timezone
from django.utils.formats import date_format
from django.views.decorators.http import require_POST

from forum.access import audit
from forum.access.audit import Actor
from forum.access.roles import Ability, page, require
from forum.archive import identity
from forum.archive.errors import Refused, WrongState
from forum.archive.forms import PatientForm
from forum.archive.identity import corrections
from forum.archive.models import Patient
from forum.archive.querying import search
from forum.archive.shortcuts import patient_for, told
from forum.db.keys import PrimaryKey
from forum.imaging import values
from forum.web.requests import keys_in
from worklist import orders, questions, visits
from worklist.forms import ChangeForm, OrderForm
from worklist.models import AutomaticOrder, Event, Order
from worklist.stations import Stations
from worklist.views.scheduler import open_orders, redirect_to_visit


def _lookalikes(form: PatientForm) -> list[Patient]:
    """Return the existing patients who may be the person in the form: with the same ID, or with similar details."""
    # This fills `cleaned_data`, even for a form that is only half typed.
    form.is_valid()
    given = form.patient_values()
    same_id = identity.sharing_id(given.get("patient_id", ""), given.get("issuer", ""))
    similar = search.lookalikes(given["name"][:200], given.get("birth_date", ""))
    return list(dict.fromkeys([*same_id, *similar]))


def _typed_so_far(text: str) -> dict[str, str]:
    """Return initial values for the registration form, taken from the text of a search.

    What was searched for in vain is most likely the new patient's name or ID.
    """
    if any(character.isdigit() for character in text):
        return {"patient_id": text} if text.replace("-", "").isalnum() else {}
    family, _, given = text.partition(",")
    return {"family_name": family.strip(), "given_name": given.strip()}


def _titles(listed: list[Order], with_times: bool = False) -> str:
    """Return the names of the exams, earliest first, for a message."""
    in_order = sorted(listed, key=lambda order: order.time)
    return ", ".join(f"{order.title} at {order.start:%H:%M}" if with_times else order.title for order in in_order)


def _announce(request: HttpRequest, placed: list[Order]) -> None:
    """Show a success message that lists the orders just placed, if there are any."""
    if placed:
        messages.success(request, f"Ordered: {_titles(placed)}.")


@page(Ability.EDIT_PATIENTS, Ability.SCHEDULE)
def register(request: HttpRequest) -> HttpResponse:
    """Register a new patient, once the user has confirmed that it is none of the similar patients shown.

    While the user types, htmx posts the form here and gets only the list of those patients.
    """
    form = PatientForm(request.POST or None, initial=_typed_so_far(request.GET.get("q", "")))
    lookalikes = _lookalikes(form) if form.is_bound else []
    audit.listed(Actor.of(request), (patient.pk for patient in lookalikes), "Search")
    context = {"form": form, "found": lookalikes, "target": "worklist:order"}
    if "HX-Request" in request.headers:
        return render(request, "worklist/_lookalikes.html", context)
    ruled_out = request.POST.get("others", "").split()
    if form.is_valid() and all(str(patient.pk) in ruled_out for patient in lookalikes):
        with form.refusals_shown():
            with corrections.locked():
                patient = corrections.register(form.patient_values(), Actor.of(request))
                _announce(request, orders.place_automatic(patient, Event.REGISTERED, Actor.of(request)))
            return redirect("worklist:order", patient.pk)
    return render(request, "worklist/register.html", context)


@page(Ability.SCHEDULE)
def order(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Show the order form for a patient, and place the exams that are ticked in it.

    An exam that is ordered already, or a day in the past, is first put to the user as a question.
    """
    patient = patient_for(request, key, "Order form")
    form = OrderForm(request.POST or None)
    visit_day = values.as_date(request.GET.get("date", ""))
    if visit_day and visit_day > timezone.localdate():
        form.initial["date"] = visit_day
    context: dict[str, Any] = {"patient": patient, "form": form, "orders": open_orders(patient)}
    if form.is_valid():
        with form.refusals_shown(), corrections.locked():
            ticket = form.cleaned_data["ticket"]
            # If this form has been sent before, its orders exist already.
            placed = list(Order.objects.filter(ticket=ticket, study__patient=patient))
            exams = list(form.exams())
            question = questions.on_ordering(patient, exams)
            if not placed and question.is_settled_by(request.POST.get("confirmed")):
                placed = [orders.place(patient, given | {"ticket": ticket}, Actor.of(request)) for given in exams]
            if placed:
                _announce(request, placed)
                return redirect_to_visit(request, placed[0])
            context["question"] = question
    context["can_check_in"] = AutomaticOrder.objects.filter(event=Event.CHECKED_IN, enabled=True).exists()
    return render(request, "worklist/order.html", context)


@page(Ability.SCHEDULE)
@require_POST
def check_in(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Place the automatic orders for a patient who has arrived, and return to the order form."""
    try:
        placed = orders.place_automatic(patient_for(request, key, "Order form"), Event.CHECKED_IN, Actor.of(request))
    except Refused as error:
        messages.error(request, str(error))
    else:
        _announce(request, placed)
        if not placed:
            messages.info(request, "The usual exams are already ordered for today.")
    return redirect("worklist:order", key)


@page(Ability.SEE_SCHEDULE)
def change(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Show an order in the form that changes or reinstates it, and save what is sent. A technician can only read it.

    The ticked exams of the same visit go with it. An exam that would be there twice, or a day in the past, is first
    put to the user as a question.
    """
    if request.method == "POST":
        require(request.user, Ability.SCHEDULE)
    existing = get_object_or_404(Order.objects.select_related("study"), pk=key)
    patient = patient_for(request, existing.study.patient_id, "Order form")
    form = ChangeForm(request.POST or None, existing)
    stations = Stations()
    context = {
        "patient": patient,
        "form": form,
        "order": existing,
        "is_editable": existing.is_changeable or existing.is_reinstatable,
        "stations": stations.of_order(existing),
        "why_unseen": stations.why_unseen(existing),
    }
    if form.is_valid():
        with form.refusals_shown(), corrections.locked():
            planned = visits.plan(existing, form.changes(), form.companions())
            question = questions.on_changing(patient, planned)
            if question.is_settled_by(request.POST.get("confirmed")):
                return redirect_to_visit(request, _save(request, existing, planned))
            context["question"] = question
    return render(request, "worklist/change.html", context)


def _save(request: HttpRequest, existing: Order, planned: visits.Plan) -> Order:
    """Carry out the plan of an order's form, tell the user what was done, and return the order as it is now."""
    # The form must ask for it, or saving would undo what a colleague has just cancelled.
    if "reinstate" in request.POST:
        saved = visits.reinstate(planned, Actor.of(request))
        messages.success(request, f"Reinstated: {_titles(saved)}.")
    else:
        saved = visits.change(planned, Actor.of(request))
        if visits.shift(existing, planned[existing]):
            when = date_format(saved[0].start, "D j M Y")
            messages.success(request, f"Moved to {when}: {_titles(saved, with_times=True)}.")
        else:
            messages.success(request, f"Saved: {_titles(saved)}.")
    return saved[0]


@page(Ability.SCHEDULE)
@require_POST
def cancel(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Cancel an order, or with `visit` also the ticked exams of its visit, and return to the schedule for its day."""
    existing = get_object_or_404(Order, pk=key)
    ticked_keys = keys_in(request.POST, "together") if "visit" in request.POST else []
    with told(request), corrections.locked():
        companions = [other for other in visits.others_of(existing) if other.pk in ticked_keys]
        if len(companions) < len(ticked_keys):
            raise WrongState("Nothing was cancelled, because the visit has changed meanwhile. Open it again.")
        cancelled = visits.cancel([existing, *companions], Actor.of(request))
        messages.success(request, f"Cancelled: {_titles(cancelled)}. To undo that, open an exam and reinstate it.")
    return redirect_to_visit(request, existing)
