"""The pages on which an operator sends a station's files."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from django.contrib import messages
from django.db import transaction
from django.db.models import Count, F, Q
from django.http import Http404, HttpRequest, HttpResponse, QueryDict
from django.shortcuts import get_object_or_404, redirect, render
from django.views.decorators.http import require_POST

from dimse_gateway.link import entries, folders, providers, sending, subjects
from dimse_gateway.link.forms import NewPatientForm, SendForm, token_of
from dimse_gateway.link.models import File, State, Station
from dimse_gateway.link.subjects import STEP, Results, Subject
from dimse_gateway.requestor import CallFailed
from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import NO_RECORD, Action
from forum.access.roles import Ability, page
from forum.archive.identity import auditing
from forum.db.keys import PrimaryKey
from forum.web.requests import keys_in

# The state that each button puts its files in.
_CHANGES = {"discard": State.DISCARDING, "retry": State.SENDING, "back": State.RETURNING}
_RECENT_SENDS = 8
_MAX_RECENT_FILES = 60


def _stations() -> Any:
    """Return the stations by name, each with `waiting`, its number of ready and failed files."""
    return Station.objects.annotate(
        waiting=Count("files", filter=Q(files__state__in=[State.READY, State.FAILED]))
    ).order_by("name")


@page(Ability.STORE)
def flag(request: HttpRequest) -> HttpResponse:
    """Show the stations' link in the navigation bar, with the number of files that wait for an operator."""
    waiting = File.objects.filter(Q(state=State.READY) | Q(state=State.ARRIVING, error__gt="")).count()
    context = {
        "waiting": waiting,
        "stations": Station.objects.all(),
        "is_open": "/stations/" in request.headers.get("HX-Current-URL", ""),
    }
    return render(request, "link/_flag.html", context)


@page(Ability.STORE)
def first(request: HttpRequest) -> HttpResponse:
    """Redirect to the station with the most waiting files, or show an empty page if there is no station."""
    busiest = _stations().order_by("-waiting", "name").first()
    if busiest:
        return redirect("station", busiest.pk)
    return render(request, "link/station.html")


@dataclass(frozen=True)
class Choice:
    """A row of the list of patients."""

    subject: Subject
    is_chosen: bool = False

    @property
    def token(self) -> str:
        return token_of(self.subject)

    @property
    def eye(self) -> str:
        return entries.eye_of(self.subject)

    @property
    def key(self) -> str:
        """The text that identifies its worklist entry, or an empty string for a patient without one."""
        return entries.key_of(self.subject) if STEP in self.subject else ""


def _subjects_for_tab(station: Station, tab: str, search: str | None) -> Results | None:
    """Return the subjects that a tab of the patient chooser lists, or None if nothing has been searched for yet."""
    if tab == "find":
        return None if search is None else subjects.find(station, search)
    if tab == "last":
        remembered = entries.brought_up_to_date(station, subjects.last(station).subjects)
        return Results(list({repr(subject): subject for subject in remembered}.values()))
    return entries.todays_list(station)


def _audit_listed(request: HttpRequest, station: Station, shown: Iterable[Subject]) -> None:
    """Record in the audit trail who saw these patients. A provider knows only the station's AE title."""
    auditing.seen(Actor.of(request), Action.LISTED, map(auditing.person_in, shown), f"Station {station}")


def _chooser_context(
    request: HttpRequest, station: Station, query: QueryDict, chosen: Subject | None = None
) -> dict[str, Any]:
    """Return the template context of the patient chooser, and audit those listed. `chosen` stays in the list."""
    tab = query.get("tab", "today")
    search = query.get("q", "").replace("\0", "").strip()[:64]
    context: dict[str, Any] = {"station": station, "tab": tab, "q": search}
    if tab == "new":
        return context | {"new": NewPatientForm()}
    results = None
    try:
        results = _subjects_for_tab(station, tab, search if "q" in query else None)
    except CallFailed as error:
        context["error"] = error
    # The chosen subject is recognised by its attributes and never by its row, because the list may have changed.
    choices = [Choice(subject, subject == chosen) for subject in results.subjects] if results else []
    if chosen and not any(choice.is_chosen for choice in choices):
        choices.insert(0, Choice(chosen, is_chosen=True))
    _audit_listed(request, station, (choice.subject for choice in choices))
    return context | {"found": results, "choices": choices}


@page(Ability.STORE)
def chooser(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Show one tab of a station's patient chooser."""
    station = get_object_or_404(Station, pk=key)
    return render(request, "link/_chooser.html", _chooser_context(request, station, request.GET))


@page(Ability.STORE)
def station_page(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Show a station's page, and send the ticked files when its form is posted.

    No tick or eye is ever preselected, except those of a posted form that is shown again.
    """
    station = get_object_or_404(Station, pk=key)
    form = SendForm(station, request.POST or None)
    context: dict[str, Any] = {"station": station, "stations": _stations(), "form": form}
    if form.is_bound:
        is_valid = form.is_valid()
        patient_form = NewPatientForm(request.POST) if request.POST.get("tab") == "new" else None
        subject = _new_patient(station, patient_form) if patient_form else form.cleaned_data.get("subject")
        if is_valid and subject:
            with form.refusals_shown():
                _send(Actor.of(request), form, subject)
                return redirect("station", key)
        context |= _chooser_context(request, station, request.POST, subject)
        context |= {"new": patient_form, "ticked": form.ticked}
    return render(request, "link/station.html", context | _files_context(request, station, request.POST))


@transaction.atomic
def _send(actor: Actor, form: SendForm, subject: Subject) -> None:
    """Queue the form's ticked files to be sent for the subject, and record that in the audit trail."""
    sending.send_each(form.station, form.eyes(), subject, form.cleaned_data["acquired_at"], actor.name)
    where = f"Station {form.station}, files {', '.join(map(str, form.ticked))}"
    auditing.seen(actor, Action.SENT, [auditing.person_in(subject)], where)


def _new_patient(station: Station, form: NewPatientForm) -> Subject | None:
    """Return the typed patient as a subject, or None if the form has errors or the ID is someone else's.

    If the provider does not answer, the ID is not checked.
    """
    subject = form.subject()
    if not subject:
        return None
    with suppress(CallFailed):
        _, other_holders = subjects.holders(station, subject)
        if other_holders:
            form.add_error("patient_id", "This ID is on record with another name or birth date. Try Find patient.")
            return None
    return subject


def _files_context(request: HttpRequest, station: Station, posted: QueryDict | None = None) -> dict[str, Any]:
    """Scan the station's folder, and return the template context of its waiting and recent files. Audit both."""
    folders.scan(station)
    files = station.files.defer("preview")
    waiting = files.filter(state__in=[State.ARRIVING, State.READY]).order_by("pk")
    recent = files.filter(send__in=station.sends.order_by("-pk")[:_RECENT_SENDS]) | files.filter(state=State.FAILED)
    recent = recent.select_related("send").order_by("-send", "pk")[:_MAX_RECENT_FILES]
    _audit_listed(request, station, (file.send.subject for file in recent if file.send))
    # A waiting file belongs to no record yet, but its name is often a patient's.
    unassigned = {f"Station {station}: {file.name}": [NO_RECORD] for file in waiting}
    audit.seen_each(Actor.of(request), Action.LISTED, unassigned)
    return {
        "station": station,
        "files": [(file, posted.get(f"eye-{file.pk}") if posted else None) for file in waiting],
        "recent": recent,
        "progress": entries.progress_by_key(),
        "job": sending.WORK.job(station.pk),
    }


@page(Ability.STORE)
def files(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Show a station's waiting and recent files."""
    return render(request, "link/_files.html", _files_context(request, get_object_or_404(Station, pk=key)))


@page(Ability.STORE)
@require_POST
def change(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Rotate, discard, retry or put back the files that the posted button names."""
    station = get_object_or_404(Station, pk=key)
    turned = station.files.filter(pk__in=keys_in(request.POST, "rotate"), state=State.READY, is_pdf=True)
    turned.update(rotation=(F("rotation") + 90) % 360)
    for name, state in _CHANGES.items():
        file_keys = keys_in(request.POST, name)
        if file_keys:
            sending.change(station, file_keys, state)
    if "discard_all" in request.POST:
        discarded_count = sending.change(station, keys_in(request.POST, "shown"), State.DISCARDING)
        messages.success(request, f"Discarded: {discarded_count}.")
        return redirect("station", key)
    return files(request, key)


@page(Ability.STORE, Ability.VIEW)
def preview(request: HttpRequest, key: PrimaryKey, file_key: PrimaryKey) -> HttpResponse:
    """Return a file's preview as a JPEG, and record the look in the audit trail."""
    file = get_object_or_404(File.objects.select_related("station", "send"), pk=file_key, station=key)
    if not file.preview:
        raise Http404
    actor = Actor.of(request)
    where = f"Station {file.station}: {file.name}"
    if file.send:
        auditing.seen(actor, Action.READ, [auditing.person_in(file.send.subject)], where)
    else:
        audit.seen(actor, Action.READ, [NO_RECORD], where)
    return HttpResponse(bytes(file.preview), content_type="image/jpeg")


@page(Ability.STORE)
def test(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Test a station's folder and its connections to its providers, and show the outcome."""
    station = get_object_or_404(Station, pk=key)
    folders.scan(station)
    return render(request, "link/test.html", {"station": station, "trials": list(providers.test(station))})
