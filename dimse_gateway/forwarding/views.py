"""Sending from a record, and the list of transfers."""

from typing import Any

from django.contrib import messages
from django.core.paginator import Paginator
from django.db.models import Count, Max, Min, Q
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect, render
from django.views.decorators.http import require_POST

from dimse_gateway.forwarding import transfers
from dimse_gateway.forwarding.models import Item, State, Transfer
from forum.access import audit
from forum.access.audit import Actor
from forum.access.roles import Ability, page
from forum.archive.models import Instance
from forum.archive.selection import Choice
from forum.archive.shortcuts import patient_for
from forum.jobs.models import Job
from forum.nodes.models import Node
from forum.web.requests import keys_in


@page(Ability.EXCHANGE)
def send(request: HttpRequest, key: int) -> HttpResponse:
    choice = Choice.of(request, patient := patient_for(request, key, "Send"))
    if request.method == "POST":
        node = Node.reachable().filter(pk__in=keys_in(request.POST, "node")).first()
        if node and (keys := list(choice.instances.order_by("pk").values_list("pk", flat=True))):
            transfers.send(keys, node, Actor.of(request))
            return redirect("transfers")
        messages.error(request, "Choose what to send, and where to.")
    return render(request, "forwarding/send.html", {"patient": patient, "choice": choice, "nodes": Node.reachable()})


@page(Ability.EXCHANGE)
def listing(request: HttpRequest) -> HttpResponse:
    found = Transfer.objects.select_related("node").order_by("-pk")
    if "open" in request.GET:
        found = found.filter(pk__in=Item.objects.filter(state__in=["waiting", "failed"]).values("transfer"))
    shown = Paginator(found, 40).get_page(request.GET.get("page"))
    counts = {state: Count("pk", filter=Q(state=state)) for state in State.values}
    more = {"total": Count("pk"), "error": Max("last_error"), "due": Min("due_at"), "first": Min("instance_key")}
    progress: dict[int, Any] = {
        row["transfer"]: row
        for row in Item.objects.filter(transfer__in=list(shown)).values("transfer").annotate(**counts, **more)
    }
    firsts = Instance.objects.select_related("series__study__patient").in_bulk(
        [row["first"] for row in progress.values()]
    )
    outages = dict(Job.objects.filter(kind=transfers.SENDING.kind).values_list("subject", "last_error"))
    rows = [
        row | {"transfer": transfer, "first": firsts.get(row["first"]), "outage": outages.get(str(transfer.node_id))}
        for transfer in shown
        if (row := progress.get(transfer.pk))
    ]
    audit.listed(Actor.of(request), (one.series.study.patient_id for one in firsts.values()), "Transfers")
    return render(request, "forwarding/transfers.html", {"page": shown, "rows": rows})


@page(Ability.EXCHANGE)
@require_POST
def change(request: HttpRequest, key: int) -> HttpResponse:
    (transfers.cancel if "cancel" in request.POST else transfers.retry)(get_object_or_404(Transfer, pk=key))
    return redirect("transfers")
