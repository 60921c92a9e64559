"""The administrator's set-up checklist, and the bar's badge for refused devices."""

import hashlib

from django.conf import settings
from django.http import HttpRequest, HttpResponse
from django.http.request import split_domain_port
from django.shortcuts import render

from dimse_gateway import checklist, listening
from dimse_gateway.models import RefusedCaller
from forum.access.roles import Ability, page
from forum.archive.models import Instance
from forum.nodes.models import NetworkSettings, Node

_REFUSED_SHOWN = 5


@page(Ability.ADMINISTER)
def show_checklist(request: HttpRequest) -> HttpResponse:
    """Show what to enter on a device, who was refused, and the steps of setting up.

    The page asks again with the `version` that it shows. It gets 204 until something changes, so that no button is
    replaced while it is being pressed.
    """
    steps = checklist.steps()
    place = listening.place()
    network = NetworkSettings.load()
    refused = list(RefusedCaller.needing_attention()[:_REFUSED_SHOWN])
    state = (steps, place, network.local_titles, sorted((caller.pk, caller.reason) for caller in refused))
    version = hashlib.sha256(repr(state).encode()).hexdigest()
    if "HX-Request" in request.headers and request.GET.get("version") == version:
        return HttpResponse(status=204)
    context = {
        "steps": steps,
        "done_count": _count_done(steps),
        "place": place,
        "browser_host": _other_address(request, place),
        "network": network,
        "has_tls": bool(settings.TLS_CERT),
        "refused": refused,
        "version": version,
    }
    response = render(request, "checklist/checklist.html", context)
    response["HX-Trigger"] = "checklist-changed"
    return response


def _count_done(steps: dict[str, str]) -> int:
    return sum(1 for evidence in steps.values() if evidence)


def _other_address(request: HttpRequest, place: listening.Place | None) -> str:
    """Return the host by which the browser came, if it is not among the gateway's. That happens in a container."""
    host, _ = split_domain_port(request.get_host())
    host = host.strip("[]")
    if not place or place.is_loopback_only or host in place.addresses or listening.is_loopback(host):
        return ""
    return host


@page(Ability.ADMINISTER)
def progress(request: HttpRequest) -> HttpResponse:
    """Show how many steps are done, for the admin site's link to the checklist."""
    steps = checklist.steps()
    return render(request, "checklist/_progress.html", {"steps": steps, "done_count": _count_done(steps)})


@page(Ability.ADMINISTER)
def refused_flag(request: HttpRequest) -> HttpResponse:
    """Show the bar's badge for refused devices. An archive that is still unused shows a link to the checklist.

    Answer 204 if the bar has this already, as `show_checklist` does.
    """
    count = RefusedCaller.needing_attention().count()
    is_unused = not count and not Node.objects.exists() and not Instance.objects.exists()
    shown = "unused" if is_unused else str(count)
    if request.GET.get("shown") == shown:
        return HttpResponse(status=204)
    return render(request, "checklist/_flag.html", {"refused_count": count, "shown": shown})
