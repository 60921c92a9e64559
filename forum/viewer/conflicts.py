"""Gathers what a person needs to decide on conflicted patients: who else they may be, and everybody's documents.

The number of queries does not depend on the number of patients.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from django.db.models import Case, Count, F, When, Window
from django.db.models.functions import RowNumber

from forum.archive import identity
from forum.archive.models import Instance, Patient
from forum.db.keys import PrimaryKey
from forum.imaging import names
from forum.viewer import differences

_MAX_RIVALS = 5
_MAX_THUMBNAILS = 4
_MAX_BORN_ON_THOSE_DAYS = 5000
_COMPARED = ("name", "birth_date", "sex", "patient_id", "issuer")


@dataclass
class Record:
    """A patient, with a few of their documents: the newest photographs if there are any, right eye first."""

    patient: Patient
    documents: list[Instance] = field(default_factory=list)
    document_count: int = 0


@dataclass
class Conflict:
    """A conflicted patient, and the others who have the same ID or, for want of one, the same name and birth date."""

    own: Record
    rivals: list[Record]

    @property
    def records(self) -> list[Record]:
        return [self.own, *self.rivals]

    @property
    def rows(self) -> list[differences.Row]:
        return differences.side_by_side([record.patient for record in self.records], _COMPARED)

    @property
    def shares_id(self) -> bool:
        return bool(self.own.patient.patient_id and self.rivals)


def conflicts_of(conflicted: Sequence[Patient]) -> list[Conflict]:
    """Return the conflict of each of these patients."""
    candidates = dict.fromkeys(_with_their_ids(conflicted) + _born_with_those_without_id(conflicted))
    rivals = {}
    for patient in conflicted:
        rivals[patient] = [other for other in candidates if _is_rival(patient, other)][:_MAX_RIVALS]
    records = records_of([*conflicted, *(other for others in rivals.values() for other in others)])
    return [Conflict(records[patient.pk], [records[other.pk] for other in rivals[patient]]) for patient in conflicted]


def _with_their_ids(patients: Sequence[Patient]) -> list[Patient]:
    """Return a few holders of each of these patients' IDs, the rightful ones first. Thousands may share one ID."""
    holders = Patient.objects.filter(patient_id__in={patient.patient_id for patient in patients} - {""})
    place = Window(RowNumber(), partition_by=["patient_id", "issuer"], order_by=["conflicted", "pk"])
    return list(holders.annotate(place=place).filter(place__lte=_MAX_RIVALS + 1).order_by("conflicted", "pk"))


def _born_with_those_without_id(patients: Sequence[Patient]) -> list[Patient]:
    birth_dates = {patient.birth_date for patient in patients if not patient.patient_id} - {""}
    born_then = Patient.objects.filter(birth_date__in=birth_dates)
    return list(born_then.order_by("conflicted", "pk")[:_MAX_BORN_ON_THOSE_DAYS])


def _is_rival(patient: Patient, other: Patient) -> bool:
    if other == patient:
        return False
    if patient.patient_id:
        is_other_issuer = patient.issuer and other.issuer and patient.issuer != other.issuer
        return other.patient_id == patient.patient_id and not is_other_issuer
    if not patient.birth_date or other.birth_date != patient.birth_date:
        return False
    has_common_name = names.shared_parts(patient.name, other.name) > 0
    return has_common_name and identity.compare(other, identity.values_of(patient)).is_confirmed


def records_of(patients: Sequence[Patient]) -> dict[PrimaryKey, Record]:
    """Return each patient's record, by the patient's primary key."""
    owner = F("series__study__patient")
    documents = Instance.objects.filter(series__study__patient__in=patients).select_related("series__study")
    # The vessels of a fundus tell two people apart better than a report or a measurement does.
    photographs_first = Case(When(series__modality="OP", then=0), default=1)
    ranked = documents.annotate(
        total=Window(Count("pk"), partition_by=owner),
        place=Window(RowNumber(), partition_by=owner, order_by=[photographs_first, "-acquired_at", "-pk"]),
    )
    records = {patient.pk: Record(patient) for patient in patients}
    for instance in ranked.filter(place__lte=_MAX_THUMBNAILS).order_by("-acquired_at", "pk"):
        record = records[instance.series.study.patient_id]
        record.documents.append(instance)
        record.document_count = instance.total
    for record in records.values():
        record.documents.sort(key=lambda instance: instance.eye != "R")
    return records
