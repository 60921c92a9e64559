"""Runs the saved searches when they are due, and retrieves what is new."""

from datetime import timedelta

from django.db.models import Min, Q
from django.utils import timezone

from dimse_gateway import scu, sop_classes
from dimse_gateway.remote import querying, retrieving
from dimse_gateway.remote.models import Retrieval, SavedSearch, State
from dimse_gateway.remote.querying import Target
from dimse_gateway.requestor import CallFailed
from dimse_gateway.scu import Row
from forum.imaging import names, values
from forum.jobs.models import Job
from forum.jobs.recurring import AT_ONCE, Standing

MAX_STUDIES = 5000
AFTER_FAILURE_MINUTES = 15


def label_of(row: Row) -> str:
    return f"{names.display(row['PatientName'])} · {row['PatientID']} · {values.display_date(row['StudyDate'])}"[:300]


def person_in(label: str) -> dict[str, str]:
    """Return the patient's name and ID from what `label_of` made."""
    name, _, rest = label.partition(" · ")
    return {"name": name.replace(", ", "^"), "patient_id": rest.partition(" · ")[0]}


def _run(search: SavedSearch) -> str:
    keys = dict(search.keys)
    if search.last_days is not None:
        keys["StudyDate"] = f"{timezone.localdate() - timedelta(search.last_days):%Y%m%d}-"
    with scu.to(search.node, sop_classes.STUDY_ROOT_FIND) as call:
        rows, is_cut = querying.studies(call, keys, MAX_STUDIES)
    asked = 0
    for row in rows:
        target, count = Target(row["StudyInstanceUID"]), querying.count_in(row)
        earlier = Retrieval.objects.filter(node=search.node, study_uid=target.study, series_uid="")
        is_settled = Q(state=State.CANCELLED) | (Q(state=State.DONE, expected__gte=count) if count else Q(pk=0))
        if not 0 < count <= target.held().count() and not earlier.filter(is_settled).exists():
            asked += retrieving.add(search.node, target, label_of(row), count, search.name, is_automatic=True)
    return f"{len(rows):,} found, {asked:,} to retrieve." + " The answer was cut short, so narrow the search." * is_cut


def _work(job: Job) -> timedelta | None:
    for search in SavedSearch.objects.filter(next_at__lte=timezone.now()).select_related("node"):
        try:
            outcome, minutes = _run(search), search.every_minutes
        except CallFailed as error:
            outcome, minutes = str(error), min(search.every_minutes, AFTER_FAILURE_MINUTES)
        next_at = timezone.now() + timedelta(minutes=minutes)
        SavedSearch.objects.filter(pk=search.pk).update(last_outcome=outcome, next_at=next_at)
    next_at = SavedSearch.objects.aggregate(at=Min("next_at"))["at"]
    return max(AT_ONCE, next_at - timezone.now()) if next_at else None


SEARCHING = Standing("saved searches", "Running saved searches", _work)
