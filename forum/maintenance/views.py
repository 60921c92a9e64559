"""The status page, and `/metrics` for Prometheus."""

from collections.abc import Iterable, Iterator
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
_FAILING_JOBS_SHOWN = 30
# If a job is overdue by more than this, the page says that the workers are away.
_LONGEST_LAG_SECONDS = 120


def _count_conflicts() -> int:
    """Return how many patients await a decision about a conflict."""
    return Patient.objects.filter(conflicted=True, kept_apart=False).count()


def _failing_jobs() -> QuerySet[Job]:
    """Return the jobs that were given up, or whose last attempt failed."""
    is_retrying = Q(state__in=[State.WAITING, State.RUNNING]) & ~Q(last_error="")
    return Job.objects.filter(Q(state=State.FAILED) | is_retrying)


def _job_lag_seconds() -> float:
    """Return how many seconds the job that is most overdue has waited for a worker."""
    oldest = Job.objects.filter(pause.allowed_jobs()).aggregate(at=Min("next_attempt_at"))["at"]
    return max(0.0, (timezone.now() - oldest).total_seconds()) if oldest else 0


def _files_scrubbed(scrub_job: Job | None) -> int:
    """Return how many files the scrub has read in its present round, or 0 between rounds."""
    place = scrub_job.payload.get("place") if scrub_job else None
    if not place:
        return 0
    _table, _last_pk, files_read = place
    return int(files_read)


@page(Ability.ADMINISTER)
def status(request: HttpRequest) -> HttpResponse:
    """Show the status page: space, backups, damage, conflicts, failing jobs and the nodes."""
    runs = {run.kind: run for run in Run.objects.all()}
    scrub_job = scrub.SCRUB.job()
    last_good_backup = runs[Run.BACKUP].succeeded_at if Run.BACKUP in runs else None
    context = {
        "space": Space.now(),
        "has_bucket": bool(settings.STORAGE_URL),
        "runs": runs,
        "is_backup_due": not last_good_backup or last_good_backup < timezone.now() - BACKUP_DUE,
        "unfinished_backup": BackupTarget.objects.exclude(running_since=None).first(),
        "unfetchable": nearline.unfetchable().count(),
        "scrubbed": _files_scrubbed(scrub_job),
        "database_warning": volumes.database_warning(),
        "damaged": Damage.objects.count(),
        "conflicts": _count_conflicts(),
        "failing": _failing_jobs().defer("payload").order_by("-pk")[:_FAILING_JOBS_SHOWN],
        "are_workers_away": _job_lag_seconds() > _LONGEST_LAG_SECONDS,
        "nodes": Node.objects.all(),
    }
    return render(request, "maintenance/status.html", context)


@page(Ability.ADMINISTER)
@require_POST
def resume(request: HttpRequest) -> HttpResponse:
    """End the pause of a restored archive, and go back to the status page."""
    if pause.end():
        messages.success(request, "The archive has resumed.")
    return redirect("status")


class _Figures(Collector):
    """The archive's Prometheus gauges. They are read from the database, so any web process reports the same."""

    def collect(self) -> Iterator[GaugeMetricFamily]:
        yield from _plain_gauges()
        yield from _labelled_gauges()


def _plain_gauges() -> list[GaugeMetricFamily]:
    """Return the gauges that have a single value."""
    space = Space.now()
    return [
        _gauge("patients", "Patients.", Patient.objects.count()),
        _gauge("studies", "Studies.", Study.objects.count()),
        _gauge("instances", "Instances, also those on a VNA.", space.instances),
        _gauge("stored_bytes", "The size of the instances that are not on a VNA alone.", space.size),
        _gauge("free_bytes", "Free space on the volume that takes new objects.", space.free),
        _gauge("conflicted_patients", "Patients that await a decision.", _count_conflicts()),
        _gauge("damaged_files", "Files that are damaged or missing.", Damage.objects.count()),
        _gauge("unfetchable_instances", "Instances that the VNA did not give back.", nearline.unfetchable().count()),
        _gauge("paused", "1 while a restored archive waits to be resumed.", pause.is_on()),
        _gauge("failing_jobs", "Jobs that were given up, or whose last attempt failed.", _failing_jobs().count()),
        _gauge("job_lag_seconds", "How long the most overdue job has waited.", _job_lag_seconds()),
    ]


def _labelled_gauges() -> list[GaugeMetricFamily]:
    """Return the gauges that have a value for each state of job, kind of run, or node."""
    runs = list(Run.objects.all())
    jobs_by_state = list(Job.objects.values_list("state").annotate(Count("pk")))
    finish_times = [(run.kind, run.finished_at.timestamp()) for run in runs]
    clean_times = [(run.kind, run.succeeded_at.timestamp()) for run in runs if run.succeeded_at]
    clean_flags = [(run.kind, run.is_clean) for run in runs]
    contacts = Node.objects.values_list("ae_title", "last_contact_at")
    contact_times = [(title, contact_at.timestamp()) for title, contact_at in contacts if contact_at]
    return [
        _gauge_by("state", "jobs", "Jobs.", jobs_by_state),
        _gauge_by("kind", "last_run_timestamp_seconds", "The last backup, verify or scrub.", finish_times),
        _gauge_by("kind", "last_clean_run_timestamp_seconds", "The last one that found nothing wrong.", clean_times),
        _gauge_by("kind", "last_run_clean", "1 if it found nothing wrong.", clean_flags),
        _gauge_by("node", "node_last_contact_timestamp_seconds", "Its last association.", contact_times),
    ]


def _gauge(name: str, help_text: str, value: float) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"forum_{name}", help_text, float(value))


def _gauge_by(label: str, name: str, help_text: str, samples: Iterable[tuple[str, float]]) -> GaugeMetricFamily:
    """Return a gauge with one label. Each sample is a value of that label and its number."""
    gauge = GaugeMetricFamily(f"forum_{name}", help_text, labels=[label])
    for label_value, number in samples:
        gauge.add_metric([label_value], float(number))
    return gauge


@login_not_required
@require_safe
def metrics(request: HttpRequest) -> HttpResponse:
    """Answer with the archive's metrics in Prometheus's text format.

    This view checks the login and the role itself, because a scraper cannot follow a redirect to the login page.
    """
    if not request.user.is_authenticated:
        return HttpResponse(
            "Send Authorization: Bearer and a token.\n", "text/plain", 401, headers={"WWW-Authenticate": "Bearer"}
        )
    if Ability.MONITOR not in abilities_of(request.user):
        return HttpResponse("Your role does not allow this.\n", "text/plain", 403)
    registry = CollectorRegistry()
    registry.register(_Figures())
    return HttpResponse(generate_latest(registry), "text/plain; version=0.0.4; charset=utf-8")
