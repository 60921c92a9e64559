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
from forum.nodes.models import Node

MAX_STUDIES = 5000
AFTER_FAILURE_MINUTES = 15


def label_of(row: Row) -> str:
    """Return the line that names another archive's study on our pages: patient's name, ID and study date."""
    return f"{names.display(row['PatientName'])} · {row['PatientID']} · {values.display_date(row['StudyDate'])}"[:300]


def person_in(label: str) -> dict[str, str]:
    """Return the patient's name and ID from what `label_of` made."""
    name, _, rest = label.partition(" · ")
    return {"name": name.replace(", ", "^"), "patient_id": rest.partition(" · ")[0]}


def _run_search(search: SavedSearch) -> str:
    """Run a saved search, queue a retrieval of each study that we may lack, and return the outcome in words."""
    keys = dict(search.keys)
    if search.last_days is not None:
        keys["StudyDate"] = f"{timezone.localdate() - timedelta(search.last_days):%Y%m%d}-"
    with scu.to(search.node, sop_classes.STUDY_ROOT_FIND) as call:
        rows, is_cut = querying.studies(call, keys, MAX_STUDIES)
    queued = 0
    for row in rows:
        target = Target(row["StudyInstanceUID"])
        count = querying.count_in(row)
        if not _needs_retrieval(search.node, target, count):
            continue
        is_new = retrieving.add(search.node, target, label_of(row), count, search.name, is_automatic=True)
        if is_new:
            queued += 1
    outcome = f"{len(rows):,} found, {queued:,} to retrieve."
    if is_cut:
        outcome += " The answer was cut short, so narrow the search."
    return outcome


def _needs_retrieval(node: Node, target: Target, count: int) -> bool:
    """Return whether we may lack some of a study, and no earlier retrieval of it was cancelled or got it all.

    `count` is how many instances the node says that the study has, or zero if it does not say.
    """
    if 0 < count <= target.held().count():
        return False
    earlier = Retrieval.objects.filter(node=node, study_uid=target.study, series_uid="")
    # Without a count the study may have grown, so no finished retrieval settles it. No row has the primary key 0.
    got_all = Q(state=State.DONE, expected__gte=count) if count else Q(pk=0)
    return not earlier.filter(Q(state=State.CANCELLED) | got_all).exists()


def _run_due_searches(job: Job) -> timedelta | None:
    """Run the saved searches that are due. Return the time until the next one, or None if there are none."""
    for search in SavedSearch.objects.filter(next_at__lte=timezone.now()).select_related("node"):
        try:
            outcome = _run_search(search)
            minutes = search.every_minutes
        except CallFailed as error:
            outcome = str(error)
            minutes = min(search.every_minutes, AFTER_FAILURE_MINUTES)
        next_at = timezone.now() + timedelta(minutes=minutes)
        SavedSearch.objects.filter(pk=search.pk).update(last_outcome=outcome, next_at=next_at)
    next_at = SavedSearch.objects.aggregate(at=Min("next_at"))["at"]
    return max(AT_ONCE, next_at - timezone.now()) if next_at else None


SEARCHING = Standing("saved searches", "Running saved searches", _run_due_searches)
