"""The operator's pages."""

from contextlib import suppress
from typing import Any

from django.contrib import messages
from django.db.models import Count, F, Q
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect, render
from django.urls import reverse
from django.views.decorators.http import require_POST

from dimse_gateway.dialing import CallFailed
from dimse_gateway.link import folders, providers, sending, subjects
from dimse_gateway.link.forms import NewPatientForm, SendForm, token_of
from dimse_gateway.link.models import File, State, Station
from forum.access.roles import Ability, page
from forum.viewer.record import keys_in

_CHANGES = {"discard": State.DISCARDING, "retry": State.SENDING, "back": State.RETURNING}


def _stations() -> Any:
    return Station.objects.annotate(
        waiting=Count("files", filter=Q(files__state__in=[State.READY, State.FAILED]))
    ).order_by("name")


@page(Ability.STORE)
def flag(request: HttpRequest) -> HttpResponse:
    waiting = File.objects.filter(Q(state=State.READY) | Q(state=State.ARRIVING, error__gt="")).count()
    context = {
        "waiting": waiting,
        "stations": Station.objects.all(),
        "is_open": "/stations/" in request.headers.get("HX-Current-URL", ""),
    }
    return render(request, "link/_flag.html", context)


@page(Ability.STORE)
def first(request: HttpRequest) -> HttpResponse:
    if found := _stations().order_by("-waiting", "name").first():
        return redirect("station", found.pk)
    return render(request, "link/station.html")


def _chooser(request: HttpRequest, station: Station, tab: str) -> dict[str, Any]:
    context: dict[str, Any] = {
        "station": station,
        "tab": tab,
        "q": request.GET.get("q", "").replace("\0", "").strip()[:64],
    }
    try:
        if tab == "new":
            return context | {"new": NewPatientForm()}
        if tab == "find":
            found = subjects.find(station, context["q"]) if "q" in request.GET else None
        else:
            found = subjects.last(station) if tab == "last" else subjects.todays(station)
    except CallFailed as error:
        return context | {"error": error}
    return context | {"found": found, "choices": [(token_of(one), one) for one in found.subjects] if found else []}


@page(Ability.STORE)
def chooser(request: HttpRequest, key: int) -> HttpResponse:
    station = get_object_or_404(Station, pk=key)
    return render(request, "link/_chooser.html", _chooser(request, station, request.GET.get("tab", "today")))


@page(Ability.STORE)
def station_page(request: HttpRequest, key: int) -> HttpResponse:
    station = get_object_or_404(Station, pk=key)
    form = SendForm(station, request.POST or None)
    context: dict[str, Any] = {
        "station": station,
        "stations": _stations(),
        "form": form,
        "ticks_all": "sent" not in request.GET,
    }
    if request.method == "POST":
        new = NewPatientForm(request.POST) if request.POST.get("tab") == "new" else None
        is_valid, ticked = form.is_valid(), keys_in(request.POST, "f")
        subject = new.subject() if new else form.cleaned_data.get("subject")
        if new and subject:
            with suppress(CallFailed):
                if subjects.holders(station, subject)[1]:
                    new.add_error(
                        "patient_id", "This ID is on record with another name or birth date. Try Find patient."
                    )
                    is_valid = False
        if is_valid and subject:
            with form.refusals_shown():
                eye, who = form.cleaned_data.get("eye", "").strip("-"), request.user.get_username()
                sending.send(station, ticked, subject, eye, form.cleaned_data["acquired_at"], who)
                # What is left may be the next patient's, so nothing is ticked then.
                return redirect(reverse("station", args=[key], query={"sent": 1}))
        kept = [(request.POST["subject"], subject)] if subject and not new else []
        context |= {
            "tab": request.POST.get("tab"),
            "new": new,
            "choices": kept,
            "ticked": ticked,
            "is_kept": bool(new or kept),
        }
    return render(request, "link/station.html", context | _files(station))


def _files(station: Station) -> dict[str, Any]:
    folders.scan(station)
    files = station.files.defer("preview")
    recent = files.filter(send__in=station.sends.order_by("-pk")[:8]) | files.filter(state=State.FAILED)
    return {
        "station": station,
        "files": files.filter(state__in=[State.ARRIVING, State.READY]).order_by("pk"),
        "recent": recent.select_related("send").order_by("-send", "pk")[:60],
        "job": sending.WORK.job(station.pk),
    }


@page(Ability.STORE)
def files(request: HttpRequest, key: int) -> HttpResponse:
    return render(request, "link/_files.html", _files(get_object_or_404(Station, pk=key)))


@page(Ability.STORE)
@require_POST
def change(request: HttpRequest, key: int) -> HttpResponse:
    station = get_object_or_404(Station, pk=key)
    turned = station.files.filter(pk__in=keys_in(request.POST, "rotate"), state=State.READY, is_pdf=True)
    turned.update(rotation=(F("rotation") + 90) % 360)
    for name, state in _CHANGES.items():
        if keys := keys_in(request.POST, name):
            sending.change(station, keys, state)
    if "discard_all" in request.POST:
        messages.success(
            request, f"Discarded: {sending.change(station, keys_in(request.POST, 'shown'), State.DISCARDING)}."
        )
        return redirect(reverse("station", args=[key], query={"sent": 0}))
    return files(request, key)


@page(Ability.STORE, Ability.VIEW)
def preview(request: HttpRequest, key: int, file_key: int) -> HttpResponse:
    if not (data := File.objects.filter(pk=file_key, station=key).values_list("preview", flat=True).first()):
        raise Http404
    return HttpResponse(bytes(data), content_type="image/jpeg")


@page(Ability.STORE)
def test(request: HttpRequest, key: int) -> HttpResponse:
    folders.scan(station := get_object_or_404(Station, pk=key))
    return render(request, "link/test.html", {"station": station, "trials": list(providers.test(station))})
