"""The VNA's page."""

from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render

from forum.access import audit
from forum.access.audit import Actor
from forum.access.roles import Ability, page
from forum.archive.storage import files
from vna import offloading, overview, prefetching
from vna.models import Copy, VnaSettings

_EXAMPLES_SHOWN = 20


@page(Ability.ADMINISTER)
def state(request: HttpRequest) -> HttpResponse:
    """Show how far offloading has come, and what is stuck. A POST starts a pass, and may first retry what is stuck."""
    if request.method == "POST":
        if "retry" in request.POST:
            offloading.retry()
        offloading.PASSES.hurry()
        messages.success(request, "A pass is starting.")
        return redirect("vna")
    failing = Copy.objects.filter(tried_at__isnull=False).exclude(last_error="").order_by("-tried_at")
    examples = list(failing.select_related("instance__series__study__patient")[:_EXAMPLES_SHOWN])
    audit.listed(Actor.of(request), (copy.instance.series.study.patient_id for copy in examples), "VNA")
    context = {
        "settings": VnaSettings.load(),
        "job": offloading.PASSES.job(),
        "prefetch": prefetching.PREFETCHING.job(),
        "totals": overview.totals(),
        "stuck": overview.stuck(),
        "examples": examples,
        "free": files.free_space(),
        "capacity": files.capacity(),
    }
    return render(request, "vna/state.html", context)
