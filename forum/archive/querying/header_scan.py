"""Finds the rows that match keys for which the index has no column, by reading the stored headers."""

from collections.abc import Iterator
from typing import Any, TypeVar

from django.db.models import QuerySet

from forum.archive import indexing, outgoing
from forum.archive.attributes import REQUEST_SEQUENCE, Level
from forum.archive.errors import InvalidValue
from forum.archive.models import Header, Instance
from forum.archive.querying import header_matching, matching
from forum.archive.querying.header_matching import Matcher
from forum.imaging import return_keys, tags, vrs
from forum.imaging.dataset import DataSet, Element

T = TypeVar("T")

MAX_HEADERS = 100_000
_AT_ONCE = 200


def unindexed(keys: DataSet) -> DataSet:
    """Return the keys with a value that the index alone cannot match on, and their private creators."""
    valued = {
        tag: keys[tag]
        for tag in return_keys.valued_but(keys, ())
        if header_matching.can_match(tag, keys[tag][0]) and matching.ignored_keys({tag: keys[tag]})
    }
    creators = {tag: key for tag, key in keys.items() if tags.is_private_creator(tag) and key[1]}
    return valued | creators if valued else {}


def sequences_of_text(keys: DataSet) -> DataSet:
    """Return the keys that C-FIND matches against headers: requests and codes, if their values are all text.

    Other sequences hold qualifiers, such as an issuer, which must not hide an image that lacks them.
    """
    return {
        tag: key
        for tag, key in keys.items()
        if key[0] == "SQ" and (tag == REQUEST_SEQUENCE or tags.describe(tag).endswith("CodeSequence")) and _is_text(key)
    }


def _is_text(key: Element) -> bool:
    vr, value = key
    if isinstance(value, list):
        return all(_is_text(item[tag]) for item in value for tag in return_keys.valued_but(item, ()))
    return vr in vrs.SPACE_PADDED or vr == "UI"


def headers_of(instance_keys: list[int]) -> Iterator[tuple[int, DataSet]]:
    """Yield each instance's key and its header, with the corrected eye and without a former owner."""
    for some_keys in _chunks(instance_keys):
        rows = Header.objects.filter(pk__in=some_keys).order_by("pk")
        columns = ("pk", "data", "instance__changed_hands", "instance__corrected_eye")
        for key, data, changed_hands, eye in list(rows.values_list(*columns)):
            yield key, outgoing.corrected(indexing.read_header(data), changed_hands, eye)


def first_fitting(
    rows: QuerySet[Any], level: Level, instances: QuerySet[Instance], matcher: Matcher, wanted: int
) -> dict[int, int]:
    """Find the first `wanted` rows with one of `instances` that fits. Return that instance's key by the row's."""
    owner = f"{matching.path(Level.IMAGE, level)}pk"
    fitting: dict[int, int] = {}
    read = 0
    for row_keys in _chunks(list(rows.values_list("pk", flat=True)[: MAX_HEADERS + 1])):
        below = instances.filter(**{f"{owner}__in": row_keys})
        row_of = dict(below.order_by("pk").values_list("pk", owner))
        found: dict[int, int] = {}
        for candidates in _chunks(list(row_of)):
            open_keys = [key for key in candidates if row_of[key] not in found]
            read += len(open_keys)
            if read > MAX_HEADERS:
                raise _too_wide(matcher)
            for key, header in headers_of(open_keys):
                if row_of[key] not in found and matcher.fits(header):
                    found[row_of[key]] = key
        # A patient without images has no header, and still brings the limit nearer.
        read += len(set(row_keys) - set(row_of.values()))
        fitting |= {row_key: found[row_key] for row_key in row_keys if row_key in found}
        if len(fitting) >= wanted:
            return dict(list(fitting.items())[:wanted])
    if read > MAX_HEADERS:
        raise _too_wide(matcher)
    return fitting


def _too_wide(matcher: Matcher) -> InvalidValue:
    name = tags.describe(next(iter(matcher.tests)))
    return InvalidValue(f"{name} is looked for in up to {MAX_HEADERS:,} headers. Add a patient or a range of dates.")


def _chunks(things: list[T]) -> Iterator[list[T]]:
    return (things[start : start + _AT_ONCE] for start in range(0, len(things), _AT_ONCE))
