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
from forum.db.keys import PrimaryKey
from forum.jobs.models import Job
from forum.nodes.models import Node
from forum.web.requests import keys_in

_PAGE_SIZE = 40


@page(Ability.EXCHANGE)
def send(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Show the form that sends a patient's chosen documents to a node, and queue the transfer when it is posted."""
    patient = patient_for(request, key, "Send")
    choice = Choice.of(request, patient)
    if request.method == "POST":
        node = Node.reachable().filter(pk__in=keys_in(request.POST, "node")).first()
        if node:
            instance_keys = list(choice.instances.order_by("pk").values_list("pk", flat=True))
            if instance_keys:
                transfers.send(instance_keys, node, Actor.of(request))
                return redirect("transfers")
        messages.error(request, "Choose what to send, and where to.")
    return render(request, "forwarding/send.html", {"patient": patient, "choice": choice, "nodes": Node.reachable()})


@page(Ability.EXCHANGE)
def listing(request: HttpRequest) -> HttpResponse:
    """Show the transfers with their progress, newest first. With `?open`, show only the waiting and failed ones."""
    listed = Transfer.objects.select_related("node").order_by("-pk")
    if "open" in request.GET:
        listed = listed.filter(pk__in=Item.objects.filter(state__in=["waiting", "failed"]).values("transfer"))
    shown = Paginator(listed, _PAGE_SIZE).get_page(request.GET.get("page"))
    progress = _progress_by_transfer(list(shown))
    # A transfer's first instance tells whose it is.
    first_instances = Instance.objects.select_related("series__study__patient").in_bulk(
        [row["first"] for row in progress.values()]
    )
    outages = dict(Job.objects.filter(kind=transfers.SENDING.kind).values_list("subject", "last_error"))
    rows = []
    for transfer in shown:
        row = progress.get(transfer.pk)
        if row:
            outage = outages.get(str(transfer.node_id))
            rows.append(row | {"transfer": transfer, "first": first_instances.get(row["first"]), "outage": outage})
    patient_keys = (instance.series.study.patient_id for instance in first_instances.values())
    audit.listed(Actor.of(request), patient_keys, "Transfers")
    return render(request, "forwarding/transfers.html", {"page": shown, "rows": rows})


def _progress_by_transfer(shown: list[Transfer]) -> dict[PrimaryKey, Any]:
    """Return for each transfer its number of items in each state, an error, its next due time and first instance."""
    counts = {state: Count("pk", filter=Q(state=state)) for state in State.values}
    summary = {"total": Count("pk"), "error": Max("last_error"), "due": Min("due_at"), "first": Min("instance_key")}
    rows = Item.objects.filter(transfer__in=shown).values("transfer").annotate(**counts, **summary)
    return {row["transfer"]: row for row in rows}


@page(Ability.EXCHANGE)
@require_POST
def change(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Cancel or retry a transfer."""
    transfer = get_object_or_404(Transfer, pk=key)
    if "cancel" in request.POST:
        transfers.cancel(transfer)
    else:
        transfers.retry(transfer)
    return redirect("transfers")
