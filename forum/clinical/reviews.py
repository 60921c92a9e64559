"""Says which results a doctor has reviewed, and which still wait. The unit is a visit: one patient's day."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import NamedTuple

from django.db.models import Q, QuerySet
from django.db.models.functions import Left
from django.utils import timezone
from xxhash import xxh3_64_hexdigest

from forum.access.audit import Actor
from forum.archive.errors import WrongState
from forum.archive.identity import corrections
from forum.archive.models import Instance, Patient
from forum.clinical import entries
from forum.clinical.models import Report, Review
from forum.db.keys import PrimaryKey

# Arrivals have no index by time, so a day's are looked for among this many of the newest documents.
NEWEST_ARRIVALS = 20_000
MAX_DOCUMENTS_A_DAY = 10_000


class Result(NamedTuple):
    """The little that a review needs to know of a document. It is much quicker to read than a model."""

    pk: PrimaryKey
    patient_key: PrimaryKey
    series_key: PrimaryKey
    uid: str
    acquired_at: str
    received_at: datetime
    content_hash: str
    eye: str

    @property
    def state(self) -> str:
        """What a review of it holds for. With another eye or other pixels, it needs a new one."""
        return f"{self.eye}:{self.content_hash}"


def _documents(instances: QuerySet[Instance]) -> Iterator[Result]:
    columns = ("pk", "series__study__patient", "series", "uid", "acquired_at", "received_at", "content_hash")
    for *values, laterality, measured in instances.values_list(*columns, "laterality", "measurement_laterality"):
        yield Result._make([*values, laterality or measured])


@dataclass
class Status:
    """Where the review of one visit stands."""

    day: str
    # The documents that no review covers as they are now.
    waiting: list[Result]
    # The newest review of the visit, if there is one.
    review: Review | None

    @property
    def digest(self) -> str:
        """A hash of what waits. A page sends it back, so that nothing that arrived later is marked unseen."""
        states = sorted(f"{document.uid}:{document.state}" for document in self.waiting)
        return xxh3_64_hexdigest(" ".join(states).encode())


def statuses(documents: Iterable[Result]) -> dict[tuple[PrimaryKey, str], Status]:
    """Return the status of each visit, by its patient's primary key and its day."""
    by_visit = defaultdict(list)
    for document in documents:
        by_visit[document.patient_key, document.acquired_at[:8]].append(document)
    patient_keys = {patient_key for patient_key, _ in by_visit}
    # A doctor need not review the report that they have just written.
    own_reports = set(Report.objects.filter(patient__in=patient_keys).values_list("document_uid", flat=True))
    reviews = Review.objects.filter(patient__in=patient_keys, day__in={day for _, day in by_visit}, is_removed=False)
    newest = {}
    covered: set[tuple[PrimaryKey, str, str]] = set()
    for review in reviews.order_by("created_at"):
        newest[review.patient_id, review.day] = review
        covered.update((review.patient_id, uid, state) for uid, state in review.documents.items())
    found = {}
    for (patient_key, day), of_visit in by_visit.items():
        waiting = [
            document
            for document in of_visit
            if document.uid not in own_reports and (patient_key, document.uid, document.state) not in covered
        ]
        found[patient_key, day] = Status(day, waiting, newest.get((patient_key, day)))
    return found


def statuses_on(patient: Patient, days: Sequence[str]) -> dict[str, Status]:
    """Return the status of each of these visits that has documents. A day is YYYYMMDD, or empty if undated."""
    # With a range of times instead, PostgreSQL would look among everybody's documents of those days.
    of_patient = Instance.objects.filter(series__study__patient=patient).alias(day=Left("acquired_at", 8))
    return {day: status for (_, day), status in statuses(_documents(of_patient.filter(day__in=days))).items()}


def status_of(patient: Patient, day: str) -> Status:
    """Return the status of one visit."""
    return statuses_on(patient, [day]).get(day) or Status(day, [], None)


def mark(patient: Patient, day: str, digest: str, actor: Actor) -> None:
    """Record that the actor has reviewed a visit. `digest` is that of the status which their page showed."""
    with corrections.locked():
        status = status_of(corrections.current(patient), day)
        if not status.waiting:
            return
        if status.digest != digest:
            raise WrongState("The results of this visit have just changed. Look at them, and mark it again.")
        documents = {document.uid: document.state for document in status.waiting}
        entries.add(Review(day=day, documents=documents), patient, actor)


def take_back(patient: Patient, day: str, actor: Actor) -> None:
    """Remove the newest review of a visit, so that its documents wait again."""
    with corrections.locked():
        review = Review.of(patient).filter(day=day).order_by("created_at").last()
        if review:
            entries.remove(review, patient, actor)


def results_of(first_day: date, last_day: date) -> Sequence[tuple[PrimaryKey, Status]]:
    """Return each visit with results that were acquired or arrived on these days, with its patient's primary key.

    They are in the order in which their last results arrived. An instrument's clock may be wrong, and its results may
    come late, so neither time would do alone.
    """
    start = timezone.make_aware(datetime.combine(first_day, time()))
    end = timezone.make_aware(datetime.combine(last_day + timedelta(days=1), time()))
    newest_key = Instance.objects.order_by("-pk").values_list("pk", flat=True).first() or 0
    arrived = Q(pk__gt=newest_key - NEWEST_ARRIVALS, received_at__gte=start, received_at__lt=end)
    acquired = Q(acquired_at__range=(f"{first_day:%Y%m%d}", f"{last_day:%Y%m%d}~"))
    documents: set[Result] = set()
    for condition in (acquired, arrived):
        documents.update(_documents(Instance.objects.filter(condition).order_by("-pk")[:MAX_DOCUMENTS_A_DAY]))
    # Newest first, so that `statuses` meets each visit at its last arrival.
    found = statuses(sorted(documents, key=lambda document: document.pk, reverse=True))
    return [(patient_key, status) for (patient_key, _), status in reversed(found.items())]
