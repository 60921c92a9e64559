"""The page that searches another archive, and its retrievals."""

from typing import Any

from django.contrib import messages
from django.core.exceptions import BadRequest
from django.db import transaction
from django.db.models import Case, When
from django.http import HttpRequest, HttpResponse, QueryDict
from django.shortcuts import get_object_or_404, redirect, render
from django.utils import timezone
from django.views.decorators.http import require_POST

from dimse_gateway import scu, sop_classes
from dimse_gateway.remote import querying, retrieving, schedule
from dimse_gateway.remote.forms import SaveForm, SearchForm
from dimse_gateway.remote.models import Retrieval, SavedSearch, State
from dimse_gateway.remote.querying import Target
from dimse_gateway.requestor import CallFailed
from dimse_gateway.scu import Row
from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action
from forum.access.roles import Ability, page
from forum.archive.identity import auditing
from forum.db.keys import PrimaryKey
from forum.imaging import uids
from forum.nodes.models import Node

MAX_SHOWN = 300
_MAX_LABEL_LENGTH = 300
_RETRIEVALS_SHOWN = 30


def _display_row(row: Row, target: Target, label: str) -> dict[str, Any]:
    """Return a match as its template needs it, with how much of it we hold and the query string for its buttons."""
    count = querying.count_in(row)
    if not count and target.instance:
        count = 1
    held = target.held().count()
    query = QueryDict(mutable=True)
    query.update(
        {
            "study": target.study,
            "series": target.series,
            "instance": target.instance,
            "label": label,
            "count": str(count),
        }
    )
    kind = uids.name(row.get("SOPClassUID", ""))
    return {
        **row,
        "target": target,
        "query": query.urlencode(),
        "count": count,
        "held": held,
        "kind": kind,
        "modalities": row.get("ModalitiesInStudy", "").split("\\"),
    }


def _target(query: QueryDict) -> Target:
    """Return the study, series or instance that a query string names. Raise `BadRequest` if its UIDs are unusable."""
    study, series, instance = (str(query.get(name, "")) for name in ("study", "series", "instance"))
    if not uids.is_usable(study):
        raise BadRequest
    if series and not uids.is_usable(series):
        raise BadRequest
    if instance and not (series and uids.is_usable(instance)):
        raise BadRequest
    return Target(study, series, instance)


def _audit_study(request: HttpRequest, target: Target, label: str, where: str) -> None:
    """Record in the audit trail a look at another archive's study.

    The label comes from the browser and cannot be trusted, so the study's patient in this archive is recorded too.
    """
    audit.seen(Actor.of(request), Action.READ, target.held().values_list("series__study__patient", flat=True), where)
    auditing.seen(Actor.of(request), Action.READ, [schedule.person_in(label[:_MAX_LABEL_LENGTH])], where)


@page(Ability.EXCHANGE)
def search(request: HttpRequest) -> HttpResponse:
    """Show the search form and the saved searches, and the other archive's matching studies once the form is sent."""
    form = SearchForm(request.GET or None)
    context: dict[str, Any] = {"form": form, "has_nodes": Node.reachable().exists(), "save_form": SaveForm()}
    if form.is_valid():
        node = form.cleaned_data["node"]
        try:
            with scu.to(node, sop_classes.STUDY_ROOT_FIND) as call:
                rows, is_cut = querying.studies(call, form.keys(), MAX_SHOWN)
        except CallFailed as error:
            form.add_error(None, str(error))
        else:
            rows.sort(key=lambda row: row["StudyDate"] + row["StudyTime"], reverse=True)
            shown = [_display_row(row, Target(row["StudyInstanceUID"]), schedule.label_of(row)) for row in rows]
            auditing.seen(Actor.of(request), Action.LISTED, map(auditing.person_in, rows), f"Search at {node}")
            context |= {"node": node, "rows": shown, "is_cut": is_cut}
    saved = SavedSearch.objects.select_related("node")
    sought = (
        auditing.person_in(saved_search.keys)
        for saved_search in saved
        if saved_search.keys.get("PatientName") or saved_search.keys.get("PatientID")
    )
    auditing.seen(Actor.of(request), Action.LISTED, sought, "Saved searches")
    return render(request, "remote/search.html", context | {"saved": saved})


@page(Ability.EXCHANGE)
def below(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Show the series of a study, or the images of a series, at the node with this primary key."""
    node = get_object_or_404(Node, pk=key)
    target = _target(request.GET)
    try:
        with scu.to(node, sop_classes.STUDY_ROOT_FIND) as call:
            rows, is_cut = querying.below(call, target)
    except CallFailed as error:
        return render(request, "remote/_below.html", {"error": error})
    label = request.GET.get("label", "")
    _audit_study(request, target, label, f"Study {target.study} at {node}")
    shown = []
    for row in rows[:MAX_SHOWN]:
        series_uid = target.series or row["SeriesInstanceUID"]
        shown.append(_display_row(row, Target(target.study, series_uid, row.get("SOPInstanceUID", "")), label))
    context = {"node": node, "rows": shown, "is_cut": is_cut or len(rows) > MAX_SHOWN}
    return render(request, "remote/_below.html", context)


@page(Ability.EXCHANGE)
@require_POST
def retrieve(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Queue a retrieval of a study, series or instance from the node with this primary key."""
    label = request.GET.get("label", "").replace("\0", "")[:_MAX_LABEL_LENGTH]
    node = get_object_or_404(Node, pk=key)
    target = _target(request.GET)
    _audit_study(request, target, label, f"Retrieval of study {target.study} from {node}")
    expected = querying.count_in({"NumberOfStudyRelatedInstances": request.GET.get("count", "")})
    retrieving.add(node, target, label, expected, request.user.get_username())
    return HttpResponse('<span class="badge warning">Asked for</span>', headers={"HX-Trigger": "retrieving"})


@page(Ability.EXCHANGE)
def retrievals(request: HttpRequest) -> HttpResponse:
    """Show the latest retrievals, with the waiting and failed ones first."""
    open_first = Case(When(state__in=[State.WAITING, State.FAILED], then=0), default=1)
    shown = Retrieval.objects.select_related("node").order_by(open_first, "-pk")[:_RETRIEVALS_SHOWN]
    people = (schedule.person_in(retrieval.label) for retrieval in shown)
    auditing.seen(Actor.of(request), Action.LISTED, people, "Retrievals")
    return render(request, "remote/_retrievals.html", {"retrievals": shown})


@page(Ability.EXCHANGE)
@require_POST
def change(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Cancel or retry a retrieval, and show the list again."""
    retrieval = get_object_or_404(Retrieval, pk=key)
    if "cancel" in request.POST:
        retrieving.cancel(retrieval)
    else:
        retrieving.retry(retrieval)
    return retrievals(request)


@page(Ability.ADMINISTER)
@require_POST
def save(request: HttpRequest) -> HttpResponse:
    """Save the search in the query string, to be run on the posted schedule."""
    search_form = SearchForm(request.GET)
    save_form = SaveForm(request.POST)
    if search_form.is_valid() and save_form.is_valid():
        given = save_form.cleaned_data
        with transaction.atomic():
            SavedSearch.objects.create(
                node=search_form.cleaned_data["node"], keys=search_form.keys(), name=given.pop("title"), **given
            )
            schedule.SEARCHING.wake()
    else:
        messages.error(request, "The search was not saved. It needs a name, and a number of days or none.")
    return redirect("remote")


@page(Ability.ADMINISTER)
@require_POST
def change_saved(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Delete a saved search, or have it run now."""
    if "delete" in request.POST:
        SavedSearch.objects.filter(pk=key).delete()
    else:
        SavedSearch.objects.filter(pk=key).update(next_at=timezone.now())
        schedule.SEARCHING.hurry()
    return redirect("remote")
