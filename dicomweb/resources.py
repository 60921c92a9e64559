"""The instances that a URL names."""

from collections.abc import Iterator

from django.db.models import QuerySet
from django.http import HttpRequest

from dicomweb import endpoints
from dicomweb.endpoints import Problem
from forum.access import audit
from forum.access.models import Action
from forum.archive import outgoing
from forum.archive.models import Instance, Study
from forum.imaging import values

_MISSING = "The archive has no such study, series or instance."
_AT_ONCE = 200


def _note(request: HttpRequest, study: Study, action: str) -> None:
    audit.seen(endpoints.actor(request), action, [study.patient_id], f"Study {study.uid}")


def one(request: HttpRequest, study: str, series: str, instance: str, action: str = Action.READ) -> Instance:
    """All three UIDs must fit, so that a link from before a reassignment shows nothing."""
    found = next(iter(outgoing.with_owners(Instance.objects.filter(uid=instance))), None)
    if not found or (found.series.study.uid, found.series.uid) != (study, series):
        raise Problem(404, _MISSING)
    _note(request, found.series.study, action)
    return found


def many(
    request: HttpRequest, study: str, series: str = "", instance: str = "", action: str = Action.READ
) -> tuple[QuerySet[Instance], object]:
    """The instances, and a value that changes whenever what they would send does."""
    if not (row := Study.objects.filter(uid=study).select_related("patient").first()):
        raise Problem(404, _MISSING)
    named = {field: uid for field, uid in (("series__uid", series), ("uid", instance)) if uid}
    instances = Instance.objects.filter(series__study=row, **named)
    held = list(instances.order_by("pk").values_list("checksum", "corrected_eye", "series", "series__description"))
    if not held:
        raise Problem(404, _MISSING)
    _note(request, row, action)
    owners = [[getattr(one, field.attname) for field in one._meta.concrete_fields] for one in (row, row.patient)]
    return outgoing.with_owners(instances), (held, owners)


def url_of(base: str, instance: Instance) -> str:
    return endpoints.url_of(base, instance.series.study.uid, instance.series.uid, instance.uid)


def in_order(instances: QuerySet[Instance]) -> Iterator[Instance]:
    """Yield them by Series Number and Instance Number. Those without a number come last, in the order of arrival."""

    def place(number: str) -> float:
        return float(values.read_integer(number) or "inf")

    rows = instances.values_list("series__number", "series", "number", "pk")
    places = sorted((place(series_number), series, place(number), key) for series_number, series, number, key in rows)
    keys = [key for *_, key in places]
    for start in range(0, len(keys), _AT_ONCE):
        batch = keys[start : start + _AT_ONCE]
        found = instances.in_bulk(batch)
        yield from (found[key] for key in batch if key in found)
