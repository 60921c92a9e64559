"""Finds the instances that a URL names, and records the access in the audit trail."""

from collections.abc import Iterator

from django.db.models import Model, QuerySet
from django.http import HttpRequest

from dicomweb import endpoints
from dicomweb.endpoints import Problem
from forum.access import audit
from forum.access.models import Action
from forum.archive import outgoing
from forum.archive.models import Instance, Study
from forum.imaging import values

_MISSING = "The archive has no such study, series or instance."
_BATCH_SIZE = 200


def _audit(request: HttpRequest, study: Study, action: str) -> None:
    audit.seen(endpoints.actor(request), action, [study.patient_id], f"Study {study.uid}")


def one(request: HttpRequest, study: str, series: str, instance: str, action: str = Action.READ) -> Instance:
    """Return the instance with these UIDs and audit the access, or raise a 404 `Problem`.

    All three UIDs must fit, so that a link from before a reassignment shows nothing.
    """
    row = next(iter(outgoing.with_owners(Instance.objects.filter(uid=instance))), None)
    if not row or (row.series.study.uid, row.series.uid) != (study, series):
        raise Problem(404, _MISSING)
    _audit(request, row.series.study, action)
    return row


def many(
    request: HttpRequest, study: str, series: str = "", instance: str = "", action: str = Action.READ
) -> tuple[QuerySet[Instance], object]:
    """Return the instances under these UIDs and their version, and audit the access. Raise a 404 `Problem` if none.

    The version, for `responses.cached`, is a value that changes whenever what the instances would send does.
    """
    study_row = Study.objects.filter(uid=study).select_related("patient").first()
    if not study_row:
        raise Problem(404, _MISSING)
    uid_filters = {}
    if series:
        uid_filters["series__uid"] = series
    if instance:
        uid_filters["uid"] = instance
    instances = Instance.objects.filter(series__study=study_row, **uid_filters)
    states = list(instances.order_by("pk").values_list("checksum", "corrected_eye", "series", "series__description"))
    if not states:
        raise Problem(404, _MISSING)
    _audit(request, study_row, action)
    version = (states, [_column_values(study_row), _column_values(study_row.patient)])
    return outgoing.with_owners(instances), version


def _column_values(row: Model) -> list[object]:
    return [getattr(row, field.attname) for field in row._meta.concrete_fields]


def url_of(base: str, instance: Instance) -> str:
    """Return an instance's URL, below the DICOMweb URL `base`."""
    return endpoints.url_of(base, instance.series.study.uid, instance.series.uid, instance.uid)


def in_order(instances: QuerySet[Instance]) -> Iterator[Instance]:
    """Yield the instances by Series Number and Instance Number. Those without one come last, in order of arrival."""

    def rank(number: str) -> float:
        return float(values.read_integer(number) or "inf")

    rows = instances.values_list("series__number", "series", "number", "pk")
    ranked = sorted((rank(series_number), series, rank(number), pk) for series_number, series, number, pk in rows)
    instance_keys = [pk for *_, pk in ranked]
    for start in range(0, len(instance_keys), _BATCH_SIZE):
        batch = instance_keys[start : start + _BATCH_SIZE]
        by_pk = instances.in_bulk(batch)
        yield from (by_pk[pk] for pk in batch if pk in by_pk)
