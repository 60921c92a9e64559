"""Finds the rows that match query keys for which the index has no column, by reading the stored headers."""

from collections.abc import Iterator
from typing import Any, TypeVar

from django.db.models import QuerySet

from forum.archive import indexing, outgoing
from forum.archive.attributes import REQUEST_SEQUENCE, Level
from forum.archive.errors import InvalidValue
from forum.archive.models import Header, Instance
from forum.archive.querying import header_matching, matching
from forum.archive.querying.header_matching import Matcher
from forum.db.keys import PrimaryKey
from forum.imaging import return_keys, tags, vrs
from forum.imaging.dataset import DataSet, Element

T = TypeVar("T")

MAX_HEADERS = 100_000
_AT_ONCE = 200


def unindexed(keys: DataSet) -> DataSet:
    """Return the query keys with a value that the index alone cannot match on, and their private creators."""
    valued = {
        tag: keys[tag]
        for tag in return_keys.valued_but(keys, ())
        if header_matching.can_match(tag, keys[tag][0]) and matching.ignored_keys({tag: keys[tag]})
    }
    if not valued:
        return {}
    creators = {tag: (vr, value) for tag, (vr, value) in keys.items() if tags.is_private_creator(tag) and value}
    return valued | creators


def sequences_of_text(keys: DataSet) -> DataSet:
    """Return the query keys that C-FIND matches against headers: requests and codes, if their values are all text.

    Other sequences hold qualifiers, such as an issuer, which must not hide an image that lacks them.
    """
    sequences = {}
    for tag, element in keys.items():
        vr, _ = element
        if vr != "SQ":
            continue
        is_request_or_code = tag == REQUEST_SEQUENCE or tags.describe(tag).endswith("CodeSequence")
        if is_request_or_code and _is_text(element):
            sequences[tag] = element
    return sequences


def _is_text(element: Element) -> bool:
    """Return whether a query key is text or a UID. For a sequence, that goes for each value in its items."""
    vr, value = element
    if isinstance(value, list):
        return all(_is_text(item[tag]) for item in value for tag in return_keys.valued_but(item, ()))
    return vr in vrs.SPACE_PADDED or vr == "UI"


def headers_of(instance_keys: list[PrimaryKey]) -> Iterator[tuple[PrimaryKey, DataSet]]:
    """Yield each instance's primary key and its header, with the corrected eye and without a former owner."""
    for chunk in _chunks(instance_keys):
        rows = Header.objects.filter(pk__in=chunk).order_by("pk")
        columns = ("pk", "data", "instance__changed_hands", "instance__corrected_eye")
        for pk, data, changed_hands, eye in list(rows.values_list(*columns)):
            yield pk, outgoing.corrected(indexing.read_header(data), changed_hands, eye)


def first_fitting(
    rows: QuerySet[Any], level: Level, instances: QuerySet[Instance], matcher: Matcher, wanted: int
) -> dict[PrimaryKey, PrimaryKey]:
    """Find the first `wanted` rows that have one of `instances` whose header matches.

    Return that instance's primary key by the row's. Raise `InvalidValue` if it takes more than `MAX_HEADERS` headers.
    """
    row_lookup = f"{matching.path(Level.IMAGE, level)}pk"
    fitting: dict[PrimaryKey, PrimaryKey] = {}
    headers_read = 0
    for row_keys in _chunks(list(rows.values_list("pk", flat=True)[: MAX_HEADERS + 1])):
        below = instances.filter(**{f"{row_lookup}__in": row_keys})
        row_of = dict(below.order_by("pk").values_list("pk", row_lookup))
        instance_of: dict[PrimaryKey, PrimaryKey] = {}
        for candidates in _chunks(list(row_of)):
            # A row needs only one instance that fits.
            to_read = [instance_key for instance_key in candidates if row_of[instance_key] not in instance_of]
            headers_read += len(to_read)
            if headers_read > MAX_HEADERS:
                raise _too_wide(matcher)
            for instance_key, header in headers_of(to_read):
                if row_of[instance_key] not in instance_of and matcher.fits(header):
                    instance_of[row_of[instance_key]] = instance_key
        # A patient without images has no header, and still brings the limit nearer.
        headers_read += len(set(row_keys) - set(row_of.values()))
        fitting |= {row_key: instance_of[row_key] for row_key in row_keys if row_key in instance_of}
        if len(fitting) >= wanted:
            return dict(list(fitting.items())[:wanted])
    if headers_read > MAX_HEADERS:
        raise _too_wide(matcher)
    return fitting


def _too_wide(matcher: Matcher) -> InvalidValue:
    """Return the error for a search that would have to read too many headers."""
    name = tags.describe(next(iter(matcher.tests)))
    return InvalidValue(f"{name} is looked for in up to {MAX_HEADERS:,} headers. Add a patient or a range of dates.")


def _chunks(things: list[T]) -> Iterator[list[T]]:
    return (things[start : start + _AT_ONCE] for start in range(0, len(things), _AT_ONCE))
