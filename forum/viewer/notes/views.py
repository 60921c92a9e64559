"""Adds, changes and lists a patient's notes, treatments and typed values.

Each form is a page of its own, which the record and the viewer load into a dialog instead.
"""

from collections.abc import Sequence
from typing import Any
from uuid import uuid5

from django.contrib import messages
from django.core.exceptions import ObjectDoesNotExist, ValidationError
from django.core.paginator import Paginator
from django.db.models import Count
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.utils import timezone

from forum.access.audit import Actor
from forum.access.roles import Ability, page
from forum.archive.identity import corrections
from forum.archive.models import Patient
from forum.archive.shortcuts import patient_for
from forum.clinical import entries
from forum.clinical.models import DocumentNote, Entry, Mark, Review, Treatment, VisitNote
from forum.db.keys import PrimaryKey
from forum.imaging import values
from forum.measurements import typed
from forum.measurements.models import TypedValue
from forum.viewer.notes.forms import EntryForm, NoteForm, TreatmentForm, ValueForm, ValuesForm, VisitNoteForm
from forum.web.requests import posted

# What the list can be narrowed to, with the title of each choice.
_SHOWN: dict[str, tuple[str, tuple[Any, ...]]] = {
    "notes": ("Notes", (VisitNote, DocumentNote)),
    "treatments": ("Treatments", (Treatment,)),
    "values": ("Typed values", (TypedValue,)),
    "marks": ("Marks", (Mark,)),
    "reviews": ("Reviews", (Review,)),
}
_FORMS: dict[Any, type[EntryForm]] = {VisitNote: VisitNoteForm, DocumentNote: NoteForm, Treatment: TreatmentForm}
_EDITABLE: dict[Any, Any] = {model._meta.model_name: model for model in (*_FORMS, TypedValue)}
_PER_PAGE = 50
_MAX_SUGGESTIONS = 60
_RECENT_TREATMENTS = 2000


def add_once(new: Sequence[Entry], form: EntryForm, patient: Patient, request: HttpRequest) -> None:
    """Add all of these entries or none, leaving out those that the form has already added with the same content."""
    with corrections.locked():
        for entry in new:
            entry.pk = uuid5(form.cleaned_data["ticket"], ascii([entry.content(), getattr(entry, "instance_id", None)]))
            if not type(entry)._default_manager.filter(pk=entry.pk).exists():
                entries.add(entry, patient, Actor.of(request))


def _show(request: HttpRequest, template: str, context: dict[str, Any]) -> HttpResponse:
    """Render a form as a page, or as the content of a dialog."""
    frame = "notes/_dialog.html" if "HX-Request" in request.headers else "notes/page.html"
    return render(request, template, context | {"frame": frame})


def _saved(request: HttpRequest, patient: Patient, message: str) -> HttpResponse:
    """Tell the page behind a dialog to close it and refresh itself. From a form's own page, go to the record."""
    if "HX-Request" in request.headers:
        return HttpResponse(status=204, headers={"HX-Trigger": "entry:saved"})
    messages.success(request, message)
    return redirect("record", patient.pk)


def _day_asked_for(request: HttpRequest) -> Any:
    return values.as_date(values.read_date(request.GET.get("day", "")) or "") or timezone.localdate()


@page(Ability.WRITE)
def add_note(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Add a note on a visit, by default today's."""
    patient = patient_for(request, key, "Notes")
    form = VisitNoteForm(posted(request), initial={"day": _day_asked_for(request)})
    if form.is_valid():
        with form.refusals_shown():
            add_once([VisitNote(**form.content())], form, patient, request)
            return _saved(request, patient, "The note is saved.")
    return _show(request, "notes/entry.html", {"patient": patient, "form": form, "title": "Add a note"})


def _treatment_names() -> list[str]:
    """Return the names that the clinic has lately given treatments, the most used first."""
    recent = Treatment.objects.filter(is_removed=False).order_by("-created_at").values("pk")[:_RECENT_TREATMENTS]
    counted = Treatment.objects.filter(pk__in=recent).values("name").annotate(uses=Count("pk")).order_by("-uses")
    return [row["name"] for row in counted[:_MAX_SUGGESTIONS]]


@page(Ability.WRITE)
def add_treatment(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Add a treatment. The query string may fill in its `kind`, `eye` and `name`, to repeat an injection."""
    patient = patient_for(request, key, "Treatments")
    initial = {name: request.GET[name] for name in ("kind", "eye", "name") if name in request.GET}
    form = TreatmentForm(posted(request), initial=initial)
    if form.is_valid():
        with form.refusals_shown():
            add_once([Treatment(**form.content())], form, patient, request)
            return _saved(request, patient, "The treatment is saved.")
    context = {"patient": patient, "form": form, "title": "Add a treatment", "names": _treatment_names()}
    return _show(request, "notes/entry.html", context)


@page(Ability.WRITE)
def enter_values(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Enter the acuity, the pressure and the corneal thickness of both eyes, by default with the last methods."""
    patient = patient_for(request, key, "Measurements")
    last_methods = dict(TypedValue.of(patient).order_by("created_at").values_list("kind", "method"))
    initial = {"correction": last_methods.get(typed.ACUITY), "tonometer": last_methods.get(typed.PRESSURE)}
    form = ValuesForm(posted(request), initial=initial | {"time": timezone.localtime().time()})
    if form.is_valid():
        new = form.typed_values(patient)
        if not form.errors:
            with form.refusals_shown():
                add_once(new, form, patient, request)
                return _saved(request, patient, "The values are saved.")
    return _show(request, "notes/values.html", {"patient": patient, "form": form, "title": "Enter values"})


@page(Ability.WRITE)
def edit(request: HttpRequest, key: PrimaryKey, model_name: str, entry_key: str) -> HttpResponse:
    """Show a note, a treatment or a typed value with its history, and on POST change or remove it."""
    patient = patient_for(request, key, "Notes")
    try:
        model = _EDITABLE[model_name]
        entry = model.of(patient).get(pk=entry_key)
    except (KeyError, ValidationError, ObjectDoesNotExist):
        raise Http404 from None
    form: EntryForm
    if isinstance(entry, TypedValue):
        form = ValueForm(posted(request), entry)
    else:
        form = _FORMS[model](posted(request), initial=entry.content() | {"version": entry.version})
    is_valid = form.is_valid()
    if "remove" in request.POST:
        with form.refusals_shown():
            entries.remove(entry, patient, Actor.of(request), form.cleaned_data.get("version"))
            return _saved(request, patient, "It is removed, and stays in the history.")
    elif is_valid:
        with form.refusals_shown():
            entries.change(entry, form.content(), patient, Actor.of(request), form.cleaned_data["version"])
            return _saved(request, patient, "The change is saved.")
    if form.is_bound:
        # The page now shows the colleague's version, so sending the form again is a decision to replace it.
        form.data = {**request.POST.dict(), "version": entry.version}
    titles: dict[Any, str] = {Treatment: "Change the treatment", TypedValue: "Correct the value"}
    context = {"patient": patient, "form": form, "entry": entry, "title": titles.get(model, "Change the note")}
    return _show(request, "notes/entry.html", context | {"names": _treatment_names() if model is Treatment else []})


@page(Ability.VIEW)
def history(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """List all that has been written for a patient, or what `show` names, with earlier versions and removed entries."""
    patient = patient_for(request, key, "Notes")
    show = request.GET.get("show", "")
    found: list[Any] = []
    for name, (_, models) in _SHOWN.items():
        if name == show or show not in _SHOWN:
            for model in models:
                found += model.ever_of(patient)
    if show == "doubtful":
        found = [entry for entry in found if getattr(entry, "is_in_doubt", False) and not entry.is_removed]
    found.sort(key=lambda entry: entry.created_at, reverse=True)
    context = {
        "patient": patient,
        "page": Paginator(found, _PER_PAGE).get_page(request.GET.get("page")),
        "show": show,
        "choices": [(name, title) for name, (title, _) in _SHOWN.items()],
        "editable": list(_EDITABLE),
    }
    return render(request, "notes/history.html", context)
