"""The status page, and `/metrics` for Prometheus."""

from collections.abc import Iterator
from datetime import timedelta

from django.conf import settings
from django.contrib import messages
from django.contrib.auth.decorators import login_not_required
from django.db.models import Count, Min, Q, QuerySet
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.utils import timezone
from django.views.decorators.http import require_POST, require_safe
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from forum.access.roles import Ability, abilities_of, page
from forum.archive.models import Patient, Study
from forum.archive.storage import nearline, volumes
from forum.jobs import pause
from forum.jobs.models import Job, State
from forum.maintenance import scrub
from forum.maintenance.models import BackupTarget, Damage, Run
from forum.maintenance.status import Space
from forum.nodes.models import Node

BACKUP_DUE = timedelta(days=2)


def _conflicts() -> int:
    return Patient.objects.filter(conflicted=True, kept_apart=False).count()


def _failing() -> QuerySet[Job]:
    return Job.objects.filter(Q(state=State.FAILED) | Q(state__in=[State.WAITING, State.RUNNING]) & ~Q(last_error=""))


def _lag() -> float:
    """How long the job that is most overdue has waited for a worker."""
    oldest = Job.objects.filter(pause.allowed_jobs()).aggregate(at=Min("next_attempt_at"))["at"]
    return max(0.0, (timezone.now() - oldest).total_seconds()) if oldest else 0


@page(Ability.ADMINISTER)
def status(request: HttpRequest) -> HttpResponse:
    runs, job = {run.kind: run for run in Run.objects.all()}, scrub.SCRUB.job()
    last_good = runs[Run.BACKUP].succeeded_at if Run.BACKUP in runs else None
    context = {
        "space": Space.now(),
        "has_bucket": bool(settings.STORAGE_URL),
        "runs": runs,
        "is_backup_due": not last_good or last_good < timezone.now() - BACKUP_DUE,
        "unfinished_backup": BackupTarget.objects.exclude(running_since=None).first(),
        "unfetchable": nearline.unfetchable().count(),
        "scrubbed": (job.payload.get("place") or [0] * 3)[2] if job else 0,
        "database_warning": volumes.database_warning(),
        "damaged": Damage.objects.count(),
        "conflicts": _conflicts(),
        "failing": _failing().defer("payload").order_by("-pk")[:30],
        "are_workers_away": _lag() > 120,
        "nodes": Node.objects.all(),
    }
    return render(request, "maintenance/status.html", context)


@page(Ability.ADMINISTER)
@require_POST
def resume(request: HttpRequest) -> HttpResponse:
    if pause.end():
        messages.success(request, "The archive has resumed.")
    return redirect("status")


class _Figures(Collector):
    """Read from the database, so any web process gives the whole archive's."""

    def collect(self) -> Iterator[GaugeMetricFamily]:
        space = Space.now()
        plain = {
            "patients": ("Patients.", Patient.objects.count()),
            "studies": ("Studies.", Study.objects.count()),
            "instances": ("Instances, also those on a VNA.", space.instances),
            "stored_bytes": ("The size of the instances that are not on a VNA alone.", space.size),
            "free_bytes": ("Free space on the volume that takes new objects.", space.free),
            "conflicted_patients": ("Patients that await a decision.", _conflicts()),
            "damaged_files": ("Files that are damaged or missing.", Damage.objects.count()),
            "unfetchable_instances": ("Instances that the VNA did not give back.", nearline.unfetchable().count()),
            "paused": ("1 while a restored archive waits to be resumed.", pause.is_on()),
            "failing_jobs": ("Jobs that were given up, or whose last attempt failed.", _failing().count()),
            "job_lag_seconds": ("How long the most overdue job has waited.", _lag()),
        }
        yield from (GaugeMetricFamily(f"forum_{name}", text, float(value)) for name, (text, value) in plain.items())
        runs, nodes = list(Run.objects.all()), Node.objects.values_list("ae_title", "last_contact_at")
        labelled: dict[tuple[str, str, str], list[tuple[str, float]]] = {
            ("jobs", "state", "Jobs."): list(Job.objects.values_list("state").annotate(Count("pk"))),
            ("last_run_timestamp_seconds", "kind", "The last backup, verify or scrub."): [
                (run.kind, run.finished_at.timestamp()) for run in runs
            ],
            ("last_clean_run_timestamp_seconds", "kind", "The last one that found nothing wrong."): [
                (run.kind, run.succeeded_at.timestamp()) for run in runs if run.succeeded_at
            ],
            ("last_run_clean", "kind", "1 if it found nothing wrong."): [(run.kind, run.is_clean) for run in runs],
            ("node_last_contact_timestamp_seconds", "node", "Its last association."): [
                (title, at.timestamp()) for title, at in nodes if at
            ],
        }
        for (name, label, text), rows in labelled.items():
            family = GaugeMetricFamily(f"forum_{name}", text, labels=[label])
            for value, number in rows:
                family.add_metric([value], float(number))
            yield family


@login_not_required
@require_safe
def metrics(request: HttpRequest) -> HttpResponse:
    """It checks for itself, because a scraper cannot follow a redirect to the login."""
    if not request.user.is_authenticated:
        return HttpResponse(
            "Send Authorization: Bearer and a token.\n", "text/plain", 401, headers={"WWW-Authenticate": "Bearer"}
        )
    if Ability.MONITOR not in abilities_of(request.user):
        return HttpResponse("Your role does not allow this.\n", "text/plain", 403)
    (registry := CollectorRegistry()).register(_Figures())
    return HttpResponse(generate_latest(registry), "text/plain; version=0.0.4; charset=utf-8")
