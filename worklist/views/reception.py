"""The pages on which reception registers patients, and orders, changes and cancels exams."""

from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect, render
from django.views.decorators.http import require_POST

from forum.access import audit
from forum.access.audit import Actor
from forum.access.roles import Ability, page, require
from forum.archive import identity
from forum.archive.errors import Refused
from forum.archive.forms import PatientForm
from forum.archive.identity import corrections
from forum.archive.models import Patient
from forum.archive.querying import search
from forum.archive.shortcuts import patient_for
from forum.db.keys import PrimaryKey
from worklist import orders
from worklist.forms import ChangeForm, OrderForm
from worklist.models import AutomaticOrder, Event, Order
from worklist.stations import Stations
from worklist.views.scheduler import day_url, open_orders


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


def _announce(request: HttpRequest, placed: list[Order]) -> None:
    """Show a success message that lists the orders just placed, if there are any."""
    if placed:
        messages.success(request, f"Ordered: {', '.join(order.title for order in placed)}.")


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
    """Show the order form for a patient, and place the exams that are ticked in it."""
    patient = patient_for(request, key, "Order form")
    form = OrderForm(request.POST or None)
    if form.is_valid():
        with form.refusals_shown():
            with corrections.locked():
                ticket = form.cleaned_data["ticket"]
                # If this form has been sent before, its orders exist already.
                placed = list(Order.objects.filter(ticket=ticket, study__patient=patient))
                if not placed:
                    for given in form.exams():
                        placed.append(orders.place(patient, given | {"ticket": ticket}, Actor.of(request)))
            _announce(request, placed)
            return redirect(day_url(placed[0].date))
    has_rules = AutomaticOrder.objects.filter(event=Event.CHECKED_IN, enabled=True).exists()
    context = {"patient": patient, "form": form, "orders": open_orders(patient), "can_check_in": has_rules}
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
    """Show an order in the form that changes it, and save what is sent with it. A technician can only read it."""
    if request.method == "POST":
        require(request.user, Ability.SCHEDULE)
    existing = get_object_or_404(Order.objects.select_related("study"), pk=key)
    patient = patient_for(request, existing.study.patient_id, "Order form")
    form = ChangeForm(request.POST or None, existing)
    if form.is_valid():
        with form.refusals_shown():
            changed = orders.change(existing, form.changes(), Actor.of(request))
            messages.success(request, f"Saved: {changed.title}.")
            return redirect(day_url(changed.date))
    context = {"patient": patient, "form": form, "order": existing, "why_unseen": Stations().why_unseen(existing)}
    return render(request, "worklist/change.html", context)


@page(Ability.SCHEDULE)
@require_POST
def cancel(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Cancel an order, and return to the schedule for its day."""
    existing = get_object_or_404(Order, pk=key)
    try:
        cancelled = orders.cancel(existing, Actor.of(request))
        messages.success(request, f"Cancelled: {cancelled.title}.")
    except Refused as error:
        messages.error(request, str(error))
    return redirect(day_url(existing.date))
