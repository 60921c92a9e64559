"""Finds the document that can be compared with another: the same kind of exam, at the nearest visit."""

from collections.abc import Iterator
from typing import NamedTuple

from django.db.models import Q

from forum.archive import indexing, outgoing
from forum.archive.models import Header, Instance, Patient
from forum.db.keys import PrimaryKey
from forum.imaging import angiography, exams
from forum.imaging.exams import Exam
from forum.viewer import filmstrip

_HEADERS_PER_QUERY = 250
_MAX_REMEMBERED = 20_000


class _Facts(NamedTuple):
    """What a document's header says about its exam."""

    exam: Exam
    seconds_since_injection: float | None


class _Candidate(NamedTuple):
    key: PrimaryKey
    series_key: PrimaryKey
    day: str
    facts: _Facts


# By the file's checksum. Files never change, and reading a scan's header takes milliseconds.
_remembered: dict[str, _Facts] = {}


def nearest_like(patient: Patient, instance: Instance, where: Q, looks_back: bool = True) -> Instance | None:
    """Return the patient's document that meets `where` and is most like this one, or None if none is alike.

    It is from the last day that has such a document, or from the first unless `looks_back`.
    """
    own = _remembered.get(instance.checksum) or _read(instance.checksum, instance.header.data)
    of_patient = Instance.objects.filter(where, series__study__patient=patient)
    of_class = of_patient.filter(sop_class_uid__in=exams.classes_like(instance.sop_class_uid))
    rows = of_class.order_by("-acquired_at" if looks_back else "acquired_at", "-pk")
    alike: list[_Candidate] = []
    for candidate in _with_facts(list(rows.values_list("pk", "series", "acquired_at", "checksum"))):
        if alike and candidate.day != alike[0].day:
            break
        if own.exam.is_like(candidate.facts.exam):
            alike.append(candidate)
    if not alike:
        return None
    newest_first = alike if looks_back else alike[::-1]
    return outgoing.with_owners(of_patient).filter(pk=_best(instance, own, newest_first).key).first()


def _best(instance: Instance, own: _Facts, newest_first: list[_Candidate]) -> _Candidate:
    """Choose among one day's like documents: by the angiogram's phase, else by protocol and place in the series."""
    seconds = own.seconds_since_injection
    timed = [one for one in newest_first if one.facts.seconds_since_injection is not None]
    if seconds is not None and timed:
        return min(timed, key=lambda one: abs((one.facts.seconds_since_injection or 0) - seconds))
    most = max(own.exam.likeness(one.facts.exam) for one in newest_first)
    closest = [one for one in newest_first if own.exam.likeness(one.facts.exam) == most]
    of_series = {one.key: one for one in closest if one.series_key == closest[0].series_key}
    if len(of_series) == 1:
        return closest[0]
    own_stack = filmstrip.stack_of(instance)
    if len(own_stack) == 1 or instance.pk not in own_stack:
        return closest[0]
    share = own_stack.index(instance.pk) / (len(own_stack) - 1)
    in_order = filmstrip.in_series_order(Instance.objects.filter(series=closest[0].series_key))
    keys = [key for key in in_order if key in of_series] or [closest[0].key]
    return of_series[keys[round(share * (len(keys) - 1))]]


def _with_facts(rows: list[tuple[PrimaryKey, PrimaryKey, str, str]]) -> Iterator[_Candidate]:
    """Yield a candidate for each row. Headers are fetched in batches, and parsed only when their turn comes."""
    headers: dict[PrimaryKey, bytes | memoryview] = {}
    for place, (key, series_key, acquired_at, checksum) in enumerate(rows):
        facts = _remembered.get(checksum)
        if not facts and key not in headers:
            next_keys = [row[0] for row in rows[place : place + _HEADERS_PER_QUERY]]
            headers = dict(Header.objects.filter(pk__in=next_keys).values_list("pk", "data"))
        # A document that has just been deleted has no header.
        if not facts and key in headers:
            facts = _read(checksum, headers[key])
        if facts:
            yield _Candidate(key, series_key, acquired_at[:8], facts)


def _read(checksum: str, packed_header: bytes | memoryview) -> _Facts:
    """Return the facts in a header, and remember them."""
    header = indexing.read_header(packed_header)
    (elapsed,) = angiography.since_injection(header, 1)
    facts = _Facts(exams.of(header), elapsed.seconds if elapsed else None)
    if len(_remembered) >= _MAX_REMEMBERED:
        _remembered.clear()
    _remembered[checksum] = facts
    return facts
