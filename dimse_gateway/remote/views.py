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
from forum.imaging import uids
from forum.nodes.models import Node

MAX_SHOWN = 300


def _marked(row: Row, target: Target, label: str) -> dict[str, Any]:
    count, held = querying.count_in(row) or int(bool(target.instance)), target.held().count()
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
    study, series, instance = (str(query.get(name, "")) for name in ("study", "series", "instance"))
    if not all(map(uids.is_usable, (study, *filter(None, (series, instance))))) or (instance and not series):
        raise BadRequest
    return Target(study, series, instance)


def _audit_study(request: HttpRequest, target: Target, label: str, where: str) -> None:
    """Record a look at another archive's study. The label comes from the browser, so its owner here is recorded too."""
    audit.seen(Actor.of(request), Action.READ, target.held().values_list("series__study__patient", flat=True), where)
    auditing.seen(Actor.of(request), Action.READ, [schedule.person_in(label[:300])], where)


@page(Ability.EXCHANGE)
def search(request: HttpRequest) -> HttpResponse:
    form = SearchForm(request.GET or None)
    context: dict[str, Any] = {"form": form, "has_nodes": Node.reachable().exists(), "save_form": SaveForm()}
    if form.is_valid():
        try:
            with scu.to(node := form.cleaned_data["node"], sop_classes.STUDY_ROOT_FIND) as call:
                rows, is_cut = querying.studies(call, form.keys(), MAX_SHOWN)
        except CallFailed as error:
            form.add_error(None, str(error))
        else:
            rows.sort(key=lambda row: row["StudyDate"] + row["StudyTime"], reverse=True)
            marked = [_marked(row, Target(row["StudyInstanceUID"]), schedule.label_of(row)) for row in rows]
            auditing.seen(Actor.of(request), Action.LISTED, map(auditing.person_in, rows), f"Search at {node}")
            context |= {"node": node, "rows": marked, "is_cut": is_cut}
    saved = SavedSearch.objects.select_related("node")
    sought = (auditing.person_in(one.keys) for one in saved if one.keys.get("PatientName") or one.keys.get("PatientID"))
    auditing.seen(Actor.of(request), Action.LISTED, sought, "Saved searches")
    return render(request, "remote/search.html", context | {"saved": saved})


@page(Ability.EXCHANGE)
def below(request: HttpRequest, key: int) -> HttpResponse:
    node, target = get_object_or_404(Node, pk=key), _target(request.GET)
    try:
        with scu.to(node, sop_classes.STUDY_ROOT_FIND) as call:
            rows, is_cut = querying.below(call, target)
    except CallFailed as error:
        return render(request, "remote/_below.html", {"error": error})
    label = request.GET.get("label", "")
    _audit_study(request, target, label, f"Study {target.study} at {node}")
    marked = [
        _marked(
            row, Target(target.study, target.series or row["SeriesInstanceUID"], row.get("SOPInstanceUID", "")), label
        )
        for row in rows[:MAX_SHOWN]
    ]
    return render(
        request, "remote/_below.html", {"node": node, "rows": marked, "is_cut": is_cut or len(rows) > MAX_SHOWN}
    )


@page(Ability.EXCHANGE)
@require_POST
def retrieve(request: HttpRequest, key: int) -> HttpResponse:
    label, count = (
        request.GET.get("label", "").replace("\0", "")[:300],
        {"NumberOfStudyRelatedInstances": request.GET.get("count", "")},
    )
    node = get_object_or_404(Node, pk=key)
    target = _target(request.GET)
    _audit_study(request, target, label, f"Retrieval of study {target.study} from {node}")
    retrieving.add(node, target, label, querying.count_in(count), request.user.get_username())
    return HttpResponse('<span class="badge warning">Asked for</span>', headers={"HX-Trigger": "retrieving"})


@page(Ability.EXCHANGE)
def retrievals(request: HttpRequest) -> HttpResponse:
    open_first = Case(When(state__in=[State.WAITING, State.FAILED], then=0), default=1)
    found = Retrieval.objects.select_related("node").order_by(open_first, "-pk")[:30]
    auditing.seen(Actor.of(request), Action.LISTED, (schedule.person_in(one.label) for one in found), "Retrievals")
    return render(request, "remote/_retrievals.html", {"retrievals": found})


@page(Ability.EXCHANGE)
@require_POST
def change(request: HttpRequest, key: int) -> HttpResponse:
    (retrieving.cancel if "cancel" in request.POST else retrieving.retry)(get_object_or_404(Retrieval, pk=key))
    return retrievals(request)


@page(Ability.ADMINISTER)
@require_POST
def save(request: HttpRequest) -> HttpResponse:
    search, form = SearchForm(request.GET), SaveForm(request.POST)
    if search.is_valid() and form.is_valid():
        given = form.cleaned_data
        with transaction.atomic():
            SavedSearch.objects.create(
                node=search.cleaned_data["node"], keys=search.keys(), name=given.pop("title"), **given
            )
            schedule.SEARCHING.wake()
    else:
        messages.error(request, "The search was not saved. It needs a name, and a number of days or none.")
    return redirect("remote")


@page(Ability.ADMINISTER)
@require_POST
def change_saved(request: HttpRequest, key: int) -> HttpResponse:
    if "delete" in request.POST:
        SavedSearch.objects.filter(pk=key).delete()
    else:
        SavedSearch.objects.filter(pk=key).update(next_at=timezone.now())
        schedule.SEARCHING.hurry()
    return redirect("remote")
