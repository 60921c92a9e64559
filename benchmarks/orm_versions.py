"""The ORM version of each prepared statement, which `benchmarks/shortcut_timing.py` swaps in for comparison.

Each function does what its namesake does in the module that the comment above it names, and is documented there.
"""

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any

from django.db.models import Case, F, Max, Model, Q, When
from django.utils import timezone

from dimse_gateway.forwarding.models import Rule
from forum.access.audit import Actor
from forum.access.models import AuditEvent
from forum.archive.models import (
    Binned,
    ExpectedStudy,
    FormerIdentity,
    Installation,
    Instance,
    Patient,
    Purged,
    Series,
    Study,
)
from forum.archive.prepared_sql import UidUse
from forum.jobs.models import Job
from forum.maintenance.models import JournalEntry
from forum.nodes.models import Node
from worklist.hl7.models import HeldMessage, Hl7Settings, LoggedMessage, Result, Sender
from worklist.models import Order

# forum.archive.prepared_sql


def insert(model: type[Model], fields: Mapping[str, Any]) -> int:
    return model.objects.create(**fields).pk


def insert_instance(fields: Mapping[str, Any], series_key: int) -> int:
    return Instance.objects.create(**fields, series_id=series_key).pk


def patients_with_id(patient_id: str) -> list[Patient]:
    return list(Patient.objects.filter(patient_id=patient_id).order_by("pk"))


def patients_with_pk(pk: int) -> list[Patient]:
    return list(Patient.objects.filter(pk=pk))


def former_identities_with_id(patient_id: str) -> list[FormerIdentity]:
    return list(FormerIdentity.objects.filter(patient_id=patient_id).order_by("pk"))


def former_identities_of(patient_key: int) -> list[FormerIdentity]:
    return list(FormerIdentity.objects.filter(holder=patient_key).order_by("pk"))


def studies_with_uid(uid: str) -> list[Study]:
    return list(Study.objects.filter(Q(uid=uid) | Q(received_uid=uid)).order_by("pk"))


def series_with_uid(uid: str) -> list[Series]:
    return list(Series.objects.filter(Q(uid=uid) | Q(received_uid=uid)).order_by("pk"))


def ordered_studies(study_uid: str, accession_number: str = "") -> list[tuple[int, str]]:
    named = Q(uid=study_uid)
    if accession_number:
        named |= Q(accession_number=accession_number)
    return list(ExpectedStudy.objects.filter(named).values_list("patient", "uid"))


def use_of_instance_uid(uid: str) -> UidUse:
    deleted = [model.objects.filter(uid=uid).values_list("changed_hands", flat=True) for model in (Binned, Purged)]
    corrections = [was_corrected for rows in deleted for was_corrected in rows]
    return UidUse(Instance.objects.filter(uid=uid).exists(), any(corrections), bool(corrections))


def is_any_known(patient_id: str, study_uid: str, series_uid: str) -> bool:
    return (
        Patient.objects.filter(patient_id=patient_id).exists()
        or FormerIdentity.objects.filter(patient_id=patient_id).exists()
        or Study.objects.filter(Q(uid=study_uid) | Q(received_uid=study_uid)).exists()
        or ExpectedStudy.objects.filter(uid=study_uid).exists()
        or Series.objects.filter(Q(uid=series_uid) | Q(received_uid=series_uid)).exists()
    )


def snapshot_of_series(series_key: int) -> list[tuple[Any, ...]]:
    levels = {"": Series, "study__": Study, "study__patient__": Patient}
    columns = [prefix + field.name for prefix, model in levels.items() for field in model._meta.concrete_fields]
    return list(Series.objects.filter(pk=series_key).values_list(*columns))


def state_of_index() -> tuple[Any, ...] | None:
    columns = ("store_mark", "home", "lineage", "needs_rebuild", "is_restored", "deleted_key")
    installation = Installation.objects.values_list(*columns).first()
    if not installation:
        return None
    last_instance = Instance.objects.aggregate(last=Max("pk"))["last"]
    last_entry = JournalEntry.objects.aggregate(last=Max("number"))["last"]
    return (*installation, last_instance, last_entry)


# worklist.prepared_sql


def is_awaited(study_key: int, instance_key: int, is_first_of_series: bool) -> bool:
    is_its_study = (
        Q(study__uid=F("study__patient__studies__uid"))
        | Q(study__uid=F("study__patient__studies__received_uid"))
        | Q(study__accession_number=F("study__patient__studies__accession_number"))
    )
    orders = Order.objects.filter(is_its_study, study__patient__studies=study_key, results_at=None)
    if not is_first_of_series:
        orders = orders.filter(eye__in=Instance.objects.filter(pk=instance_key).values("laterality"))
    return orders.exists()


def seconds_to_gather() -> int | None:
    return Hl7Settings.objects.exclude(emr_host="").values_list("gather_seconds", flat=True).first()


def result_key_of(study_uid: str) -> int | None:
    return Result.objects.filter(study_uid=study_uid).values_list("pk", flat=True).first()


def postpone_job(kind: str, subject: str, due: datetime) -> bool:
    return bool(Job.objects.filter(kind=kind, subject=subject, state="waiting", attempts=0).update(next_attempt_at=due))


def charset_of_sender(application: str) -> str:
    return Sender.objects.filter(application=application).values_list("charset", flat=True).first() or ""


def was_applied(digest: str) -> bool:
    return LoggedMessage.objects.filter(digest=digest, outcome="applied").exists()


def is_any_message_held() -> bool:
    return HeldMessage.objects.exists()


def is_placer_number_used(number: str) -> bool:
    return Order.objects.filter(placer_number=number).exists()


def is_accession_number_used(number: str) -> bool:
    return any(model.objects.filter(accession_number=number).exists() for model in (ExpectedStudy, Study))


def stations_of(procedure_key: int) -> list[str]:
    return list(Node.objects.filter(procedure=procedure_key).order_by("ae_title").values_list("ae_title", flat=True))


# forum.access.audit, forum.jobs.recurring and dimse_gateway.forwarding.rules, which have one statement each


def record(actor: Actor, action: str, patient_keys: Iterable[int], detail: str = "") -> None:
    same = {"at": timezone.now(), "actor": actor.name, "address": actor.address or None, "door": actor.door}
    AuditEvent.objects.bulk_create(
        AuditEvent(**same, action=action, detail=detail, patient_key=patient_key)
        for patient_key in dict.fromkeys(patient_keys)
    )


def mark_woken(kind: str, subject: str, due: datetime) -> bool:
    is_resting = Q(state="waiting", last_error="") & (Q(next_attempt_at=None) | Q(next_attempt_at__gt=due))
    next_attempt_at = Case(When(is_resting, then=due), default=F("next_attempt_at"))
    jobs = Job.objects.filter(kind=kind, subject=subject, is_standing=True)
    return bool(jobs.update(is_woken=True, next_attempt_at=next_attempt_at))


def is_any_rule_enabled() -> bool:
    return Rule.objects.filter(enabled=True).exists()
