"""Pages that put identities right: edit, merge, the queue of conflicts, reassign, change the eye, and undo."""

from typing import Any

from django.contrib import messages
from django.core.paginator import Paginator
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect, render
from django.urls import reverse
from django.views.decorators.http import require_POST

from forum.access import audit
from forum.access.audit import Actor
from forum.access.roles import Ability, page
from forum.archive import identity
from forum.archive.forms import PatientForm
from forum.archive.identity import corrections, eyes, merging, reassignment
from forum.archive.identity.reassignment import Destination
from forum.archive.models import Correction, Instance, Patient
from forum.archive.querying import search
from forum.archive.shortcuts import compared, display_value, field_label, patient_for, told
from forum.viewer.forms import EditForm, EyeForm, ReassignForm
from forum.web.requests import keys_in, posted

MAX_OFFERED = 20
# More would not fit in an address.
MAX_CHOSEN_BY_LINK = 300


@page(Ability.PATIENTS)
def edit(request: HttpRequest, key: int) -> HttpResponse:
    """Edit a patient. A change that may make the record another person's is first put to the user as a question."""
    patient = patient_for(request, key, "Edit")
    form = EditForm.of(patient, posted(request))
    context: dict[str, Any] = {"patient": patient, "form": form}
    if form.is_valid():
        with form.refusals_shown(), corrections.locked():
            patient = corrections.current(patient)
            changes = corrections.checked_changes(patient, form.changes(patient))
            # The answer holds only for the values that the question showed.
            question = form.question_on(changes)
            is_same_person = request.POST.get("same_person") == question
            is_answered = is_same_person or request.POST.get("another_person") == question
            if is_answered or corrections.is_empty(patient) or not identity.may_be_another(patient, changes):
                corrections.edit(patient, changes, Actor.of(request), is_same_person)
                messages.success(request, "Saved. Instruments and viewers now get the new values.")
                return redirect("record", key)
            context |= {"question": question, "rows": compared(identity.values_of(patient), changes)}
            context |= _offer_to_reassign(patient)
    return render(request, "viewer/edit.html", context)


def _offer_to_reassign(patient: Patient) -> dict[str, Any]:
    keys = corrections.instance_keys(patient)
    if len(keys) > MAX_CHOSEN_BY_LINK:
        url = reverse("record", args=[patient.pk])
    else:
        url = reverse("reassign", args=[patient.pk], query={"d": keys})
    return {"count": len(keys), "order_count": patient.expected_studies.count(), "reassign_url": url}


def _pick(request: HttpRequest, patient: Patient, context: dict[str, Any]) -> HttpResponse:
    """A page that asks for a second patient. Its links add `other` to its own address."""
    if text := request.GET.get("q", "").strip():
        found = list(search.patients(text)[:MAX_OFFERED])
    else:
        found = [*identity.sharing_id(patient.patient_id, ""), *search.lookalikes(patient.name, patient.birth_date)]
    found = [one for one in dict.fromkeys(found) if one != patient]
    audit.listed(Actor.of(request), (one.pk for one in found), "Search")
    template = "viewer/_picks.html" if "HX-Request" in request.headers else "viewer/pick.html"
    return render(request, template, context | {"patient": patient, "found": found, "q": text})


@page(Ability.REPAIR)
def merge(request: HttpRequest, key: int) -> HttpResponse:
    patient = patient_for(request, key, "Merge")
    if not (chosen := keys_in(request.GET, "other")):
        return _pick(request, patient, {"title": "Merge with which record?"})
    pair = [patient, patient_for(request, chosen[0], "Merge")]
    if request.method == "POST":
        source, target = pair if keys_in(request.POST, "keep") == [pair[1].pk] else pair[::-1]
        with told(request, "Merged. It can be undone below, under Corrections."):
            merging.merge(source, target, Actor.of(request))
            return redirect("record", target.pk)
    rows = [
        (field_label(field), [display_value(field, getattr(one, field)) for one in pair])
        for field in corrections.FIELDS
    ]
    counts = [Instance.objects.filter(series__study__patient=one).count() for one in pair]
    keep = min(pair, key=lambda one: (one.conflicted, one.pk))
    context = {
        "patient": patient,
        "pair": pair,
        "rows": [row for row in rows if any(row[1])],
        "counts": counts,
        "keep": keep,
    }
    return render(request, "viewer/merge.html", context)


@page(Ability.REPAIR)
def conflicts(request: HttpRequest) -> HttpResponse:
    queue = Patient.objects.filter(conflicted=True, kept_apart=False).order_by("-pk")
    shown = Paginator(queue, 25).get_page(request.GET.get("page"))
    cases = [
        (patient, [other for other in identity.sharing_id(patient.patient_id, patient.issuer) if other != patient][:5])
        for patient in shown
    ]
    audit.listed(Actor.of(request), (one.pk for patient, others in cases for one in (patient, *others)), "Conflicts")
    return render(request, "viewer/conflicts.html", {"cases": cases, "page": shown})


@page(Ability.REPAIR)
@require_POST
def keep_apart(request: HttpRequest, key: int) -> HttpResponse:
    with told(request, "Kept apart. A link or an order by that ID alone still cannot tell the two apart."):
        corrections.keep_apart(patient_for(request, key, "Conflicts"), Actor.of(request))
    return redirect("conflicts")


def _destinations(target: Patient) -> list[tuple[str, str]]:
    studies = target.studies.order_by("-date", "-time").prefetch_related("series")[:MAX_OFFERED]
    ordered = target.expected_studies.exclude(uid__in=target.studies.values("uid")).order_by("-pk")[:MAX_OFFERED]
    choices = [(f"study {one.uid}", f"The order {one.accession_number}") for one in ordered]
    for study in studies:
        choices.append((f"study {study.uid}", f"{study} {study.accession_number}"))
        for series in study.series.all()[:MAX_OFFERED]:
            choices.append((f"series {series.uid}", f"… into its {series} {series.description}"))
    return choices


@page(Ability.REPAIR)
def reassign(request: HttpRequest, key: int) -> HttpResponse:
    patient, chosen = patient_for(request, key, "Reassign"), keys_in(request.GET, "d")
    documents = Instance.objects.filter(pk__in=chosen, series__study__patient=patient).select_related("series")
    if not documents:
        messages.error(request, "Tick the documents first.")
        return redirect("record", key)
    is_new, other = request.GET.get("other") == "new", keys_in(request.GET, "other")
    if not is_new and not other:
        return _pick(request, patient, {"title": "Whose are these documents?", "documents": documents})
    target = None if is_new else patient_for(request, other[0], "Reassign")
    form = ReassignForm(posted(request), _destinations(target) if target else [])
    person = PatientForm(posted(request)) if is_new else None
    if form.is_valid() and (not person or person.is_valid()):
        level, _, uid = form.cleaned_data["destination"].partition(" ")
        with form.refusals_shown(), corrections.locked():
            if person:
                with person.refusals_shown():
                    target = corrections.register(person.patient_values(), Actor.of(request))
            if target:
                to = Destination(target, uid * (level == "series"), uid * (level == "study"), form.cleaned_data)
                messages.success(request, f"{reassignment.reassign(patient, chosen, to, Actor.of(request))}.")
                return redirect("record", target.pk)
    context = {
        "patient": patient,
        "documents": documents,
        "form": form,
        "person": person,
        "one": None if is_new else target,
    }
    return render(request, "viewer/reassign.html", context)


@page(Ability.REPAIR)
def change_eye(request: HttpRequest, key: int) -> HttpResponse:
    patient, chosen = patient_for(request, key, "Change eye"), keys_in(request.GET, "d")
    found = Instance.objects.filter(pk__in=chosen, series__study__patient=patient)
    documents = list(found.select_related("series", "header").order_by("acquired_at", "pk"))
    if not documents:
        messages.error(request, "Tick the documents first.")
        return redirect("record", key)
    form = EyeForm(posted(request))
    if form.is_valid():
        with form.refusals_shown():
            correction = eyes.change(patient, chosen, form.cleaned_data["eye"], Actor.of(request))
            messages.success(request, f"{correction}." if correction else "They already have this eye.")
            return redirect("record", key)
    fixed = [(one, reason) for one in documents if (reason := eyes.obstacle(one, "L" if one.eye == "R" else "R"))]
    context = {"patient": patient, "documents": documents, "form": form, "fixed": fixed}
    return render(request, "viewer/change_eye.html", context)


@page(Ability.REPAIR)
@require_POST
def undo(request: HttpRequest, key: int) -> HttpResponse:
    correction = get_object_or_404(Correction, pk=key)
    with told(request, f"Undone: {correction}."):
        reassignment.undo(correction, Actor.of(request))
    return redirect("record", correction.source_key)
