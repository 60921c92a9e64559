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
from forum.access.roles import Ability, page, require
from forum.archive import identity
from forum.archive.forms import PatientForm
from forum.archive.identity import corrections, eyes, merging, reassignment
from forum.archive.identity.reassignment import Destination
from forum.archive.models import Correction, Instance, Patient
from forum.archive.querying import search
from forum.archive.shortcuts import compared, patient_for, told
from forum.db.keys import PrimaryKey
from forum.viewer import differences
from forum.viewer.conflicts import conflicts_of, records_of
from forum.viewer.forms import EditForm, EyeForm, ReassignForm
from forum.web.requests import keys_in, posted

MAX_OFFERED = 20
# More would not fit in an address.
MAX_CHOSEN_BY_LINK = 300
_CONFLICTS_PER_PAGE = 25


@page(Ability.EDIT_PATIENTS)
def edit(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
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
    """Return the context with which the edit page offers to reassign all the patient's documents instead."""
    instance_keys = corrections.instance_keys(patient)
    if len(instance_keys) > MAX_CHOSEN_BY_LINK:
        url = reverse("record", args=[patient.pk])
    else:
        url = reverse("reassign", args=[patient.pk], query={"d": instance_keys})
    return {"count": len(instance_keys), "order_count": patient.expected_studies.count(), "reassign_url": url}


def _pick_other_patient(request: HttpRequest, patient: Patient, context: dict[str, Any]) -> HttpResponse:
    """Show a page that asks for a second patient. Its links add `other` to its own address.

    Until something is searched for, it offers those with the same ID or a similar name.
    """
    text = request.GET.get("q", "").strip()
    if text:
        offered = search.best(text, MAX_OFFERED)
    else:
        offered = [*identity.sharing_id(patient.patient_id, ""), *search.lookalikes(patient.name, patient.birth_date)]
    offered = [other for other in dict.fromkeys(offered) if other != patient]
    audit.listed(Actor.of(request), (other.pk for other in offered), "Search")
    template = "viewer/_picks.html" if "HX-Request" in request.headers else "viewer/pick.html"
    return render(request, template, context | {"patient": patient, "found": offered, "q": text})


@page(Ability.REPAIR)
def merge(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Ask for a second record, show the two side by side, and on POST merge them into the one to `keep`."""
    patient = patient_for(request, key, "Merge")
    other_keys = keys_in(request.GET, "other")
    if not other_keys:
        return _pick_other_patient(request, patient, {"title": "Merge with which record?"})
    other = patient_for(request, other_keys[0], "Merge")
    if request.method == "POST":
        keeps_other = keys_in(request.POST, "keep") == [other.pk]
        source, target = (patient, other) if keeps_other else (other, patient)
        with told(request, "Merged. It can be undone below, under Corrections."):
            merging.merge(source, target, Actor.of(request))
            return redirect("record", target.pk)
    pair = [patient, other]
    context = {
        "patient": patient,
        "pair": pair,
        "rows": differences.side_by_side(pair),
        "records": records_of(pair).values(),
        # Suggest the record that is not conflicted, or else the older one.
        "keep": min(pair, key=lambda record: (record.conflicted, record.pk)),
    }
    return render(request, "viewer/merge.html", context)


@page(Ability.REPAIR)
def conflicts(request: HttpRequest) -> HttpResponse:
    """List the patients who have no ID or someone else's, each beside the others who they may be."""
    queue = Patient.objects.filter(conflicted=True, kept_apart=False).order_by("-pk")
    shown = Paginator(queue, _CONFLICTS_PER_PAGE).get_page(request.GET.get("page"))
    cases = conflicts_of(list(shown))
    listed_keys = [record.patient.pk for case in cases for record in case.records]
    audit.listed(Actor.of(request), listed_keys, "Conflicts")
    return render(request, "viewer/conflicts.html", {"cases": cases, "page": shown})


@page(Ability.REPAIR)
@require_POST
def keep_apart(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Take a patient off the list of conflicts, as another person than those with the same ID."""
    with told(request, "Kept apart. A link or an order by that ID alone still cannot tell the two apart."):
        corrections.keep_apart(patient_for(request, key, "Conflicts"), Actor.of(request))
    return redirect("conflicts")


def _destinations(target: Patient) -> list[tuple[str, str]]:
    """Return the choices of where documents can go in a record: its orders without a study, its studies and series."""
    studies = target.studies.order_by("-date", "-time").prefetch_related("series")[:MAX_OFFERED]
    ordered = target.expected_studies.exclude(uid__in=target.studies.values("uid")).order_by("-pk")[:MAX_OFFERED]
    choices = [(f"study {order.uid}", f"The order {order.accession_number}") for order in ordered]
    for study in studies:
        choices.append((f"study {study.uid}", f"{study} {study.accession_number}"))
        for series in study.series.all()[:MAX_OFFERED]:
            choices.append((f"series {series.uid}", f"… into its {series} {series.description}"))
    return choices


def _chosen_destination(target: Patient, form: ReassignForm) -> Destination:
    """Return the destination that a valid form names, by one of the choices of `_destinations` or as a new study."""
    level, _, uid = form.cleaned_data["destination"].partition(" ")
    if level == "series":
        return Destination(target, series_uid=uid, details=form.cleaned_data)
    if level == "study":
        return Destination(target, study_uid=uid, details=form.cleaned_data)
    return Destination(target, details=form.cleaned_data)


@page(Ability.REPAIR)
def reassign(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Ask whose the ticked documents are and which study they belong in, and on POST move them there.

    With `other=new`, the patient is registered in the same step.
    """
    patient = patient_for(request, key, "Reassign")
    instance_keys = keys_in(request.GET, "d")
    documents = Instance.objects.filter(pk__in=instance_keys, series__study__patient=patient).select_related("series")
    if not documents:
        messages.error(request, "Tick the documents first.")
        return redirect("record", key)
    is_new = request.GET.get("other") == "new"
    other_keys = keys_in(request.GET, "other")
    if not is_new and not other_keys:
        return _pick_other_patient(request, patient, {"title": "Whose are these documents?", "documents": documents})

    other = None if is_new else patient_for(request, other_keys[0], "Reassign")
    form = ReassignForm(posted(request), _destinations(other) if other else [])
    patient_form = PatientForm(posted(request)) if is_new else None
    if form.is_valid() and (not patient_form or patient_form.is_valid()):
        with form.refusals_shown(), corrections.locked():
            target = other
            if patient_form:
                with patient_form.refusals_shown():
                    target = corrections.register(patient_form.patient_values(), Actor.of(request))
            if target:
                destination = _chosen_destination(target, form)
                correction = reassignment.reassign(patient, instance_keys, destination, Actor.of(request))
                messages.success(request, f"{correction}.")
                return redirect("record", target.pk)
    context = {"patient": patient, "documents": documents, "form": form, "person": patient_form, "one": other}
    return render(request, "viewer/reassign.html", context)


@page(Ability.CORRECT_EYE)
def change_eye(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Ask which eye the ticked documents show, and on POST give them that eye."""
    patient = patient_for(request, key, "Change eye")
    instance_keys = keys_in(request.GET, "d")
    ticked = Instance.objects.filter(pk__in=instance_keys, series__study__patient=patient)
    documents = list(ticked.select_related("series", "header").order_by("acquired_at", "pk"))
    if not documents:
        messages.error(request, "Tick the documents first.")
        return redirect("record", key)
    form = EyeForm(posted(request))
    if form.is_valid():
        with form.refusals_shown():
            correction = eyes.change(patient, instance_keys, form.cleaned_data["eye"], Actor.of(request))
            messages.success(request, f"{correction}." if correction else "They already have this eye.")
            return redirect("record", key)
    context = {"patient": patient, "documents": documents, "form": form, "fixed": _with_fixed_eye(documents)}
    return render(request, "viewer/change_eye.html", context)


def _with_fixed_eye(documents: list[Instance]) -> list[tuple[Instance, str]]:
    """Return the documents that cannot be given the other eye, each with the reason."""
    fixed = []
    for document in documents:
        other_eye = "L" if document.eye == "R" else "R"
        reason = eyes.obstacle(document, other_eye)
        if reason:
            fixed.append((document, reason))
    return fixed


@page(Ability.CORRECT_EYE)
@require_POST
def undo(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Undo the correction with this primary key, and go back to the record that it started from."""
    correction = get_object_or_404(Correction, pk=key)
    if correction.kind != Correction.EYE:
        require(request.user, Ability.REPAIR)
    with told(request, f"Undone: {correction}."):
        reassignment.undo(correction, Actor.of(request))
    return redirect("record", correction.source_key)
