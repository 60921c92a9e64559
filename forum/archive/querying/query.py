"""Answers a query with rows of plain values: no model and no data set is built for a match."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from django.db.models import F, QuerySet
from django.db.models.lookups import In

from forum.archive import indexing, outgoing
from forum.archive.attributes import ATTRIBUTES, REQUEST_FIELDS, REQUEST_SEQUENCE, Attribute, Level, Match
from forum.archive.errors import InvalidValue, Unavailable
from forum.archive.models import Header, Instance, SeriesRequest
from forum.archive.querying import expressions, header_matching, header_scan, matching
from forum.archive.querying.header_matching import Matcher
from forum.archive.querying.matching import path
from forum.archive.storage import files
from forum.db.keys import PrimaryKey
from forum.imaging import charsets, part10, recoding, return_keys, tags
from forum.imaging.dataset import DataSet, in_memory, items

MAX_RETURNED_VALUE = 4 << 20

_MAX_COUNT_DIGITS = 9
# The database gives these as a number, or as a list with commas, and not as DICOM's text.
_DERIVED = (Match.COUNT, Match.MODALITIES, Match.CLASSES)
_ORDER = {
    Level.PATIENT: ("name_key_1",),
    Level.STUDY: ("-date", "-time", "-pk"),
    Level.SERIES: ("pk",),
    Level.IMAGE: ("-acquired_at", "-pk"),
}


@dataclass(frozen=True, slots=True)
class Matches:
    """One page of the results of a search, and what it takes to answer each of its return keys."""

    # The return keys that the index answers: each row starts with their values, as text.
    columns: list[Attribute]
    # The return keys that a header must answer. If there are any, each row ends with an instance's primary key.
    header_keys: DataSet
    # Indexed return keys of a lower level, which have no one value.
    empty: list[Attribute]
    rows: list[tuple[Any, ...]]
    truncated: bool
    patient_keys: set[PrimaryKey]
    # The query keys that were matched against headers or their items. `headers` takes it.
    matcher: Matcher | None = None


def search(
    level: Level,
    keys: DataSet,
    limit: int,
    hide_conflicted: bool = False,
    offset: int = 0,
    fuzzy: bool = False,
    every_key: bool = False,
) -> Matches:
    """Return up to `limit` patients, studies, series or instances that match the query keys.

    With `every_key`, counts and the query keys that only a header can answer are matched too, and not only returned.
    """
    rows = matching.matching(level, keys, fuzzy).order_by(*_ORDER[level])
    if hide_conflicted:
        rows = rows.filter(**{f"{path(level, Level.PATIENT)}conflicted": False})
    indexed = [ATTRIBUTES[tag] for tag in sorted(keys) if tag in ATTRIBUTES]
    columns = [attribute for attribute in indexed if attribute.level <= level]
    header_keys = _header_keys(keys)
    item_keys = matching.indexed_sequences(keys)
    instances = matching.instances_below(level, keys)
    if every_key:
        rows = _filter_by_derived_values(rows, columns, level, keys)

    instance_of_row: dict[PrimaryKey, PrimaryKey] = {}
    unindexed = header_scan.unindexed(header_keys if every_key else header_scan.sequences_of_text(header_keys))
    if unindexed:
        item_keys |= unindexed
        matcher = Matcher(unindexed | charsets.declaration(keys))
        candidates = Instance.objects.all() if instances is None else instances
        instance_of_row = header_scan.first_fitting(rows, level, candidates, matcher, wanted=offset + limit + 1)
        rows = rows.filter(pk__in=list(instance_of_row)[offset:])
        offset = 0

    selected = [expressions.value_of(attribute, level) for attribute in columns]
    if header_keys:
        selected.append(F("pk") if instance_of_row else expressions.first_instance(level, instances))
    patient_key_column = path(level, Level.PATIENT) + "pk"
    # One row beyond the limit tells whether there are more.
    fetched = list(rows.values_list(*selected, patient_key_column)[offset : offset + limit + 1])
    if instance_of_row:
        # Put the instance whose header matched in the place of the row's own primary key.
        fetched = [(*row[:-2], instance_of_row[row[-2]], row[-1]) for row in fetched]
    page = fetched[:limit]
    return Matches(
        columns=columns,
        header_keys=header_keys,
        empty=[attribute for attribute in indexed if attribute.level > level],
        rows=_as_text(page, columns),
        truncated=len(fetched) > limit,
        patient_keys={row[-1] for row in page},
        matcher=Matcher(item_keys | charsets.declaration(keys)),
    )


def _header_keys(keys: DataSet) -> DataSet:
    """Return the query keys that the index has no column for, so that a header must answer them."""
    return {
        tag: element
        for tag, element in keys.items()
        if tag not in ATTRIBUTES and tag != tags.SPECIFIC_CHARACTER_SET and not tags.is_group_length(tag)
    }


def unmatched_keys(level: Level, keys: DataSet) -> list[int]:
    """Return the tags of the query keys that have a value, but that even a search with `every_key` ignores."""
    counts_below = [
        tag for tag, attribute in ATTRIBUTES.items() if attribute.match == Match.COUNT and attribute.level > level
    ]
    valued = return_keys.valued_but(keys, ())
    unmatched = [tag for tag in valued if tag in counts_below or not header_matching.can_match(tag, keys[tag][0])]
    # A private creator only says whose the other query keys of its block are. That of (gggg,xxyy) is (gggg,00xx).
    used_creators = {tag & 0xFFFF0000 | (tag & 0xFF00) >> 8 for tag in keys if tags.is_private(tag)}
    unused_creators = [
        tag for tag, (_, value) in keys.items() if tags.is_private_creator(tag) and value and tag not in used_creators
    ]
    return unmatched + unused_creators


def _filter_by_derived_values(
    rows: QuerySet[Any], columns: list[Attribute], level: Level, keys: DataSet
) -> QuerySet[Any]:
    """Narrow the rows by the counts and the availability that the query gives a value for."""
    for attribute in columns:
        if attribute.match not in (Match.COUNT, Match.AVAILABILITY):
            continue
        text = matching.key_text(keys, attribute.tag, charsets.of(keys))
        if not text:
            continue
        wanted: list[Any]
        if attribute.match == Match.AVAILABILITY:
            wanted = text.upper().split("\\")
        elif text.isascii() and text.isdigit() and len(text) <= _MAX_COUNT_DIGITS:
            wanted = [int(text)]
        else:
            raise InvalidValue(f"{attribute.keyword}: it is not a whole number.")
        rows = rows.filter(In(expressions.value_of(attribute, level), wanted))
    return rows


def headers(
    instance_keys: Iterable[PrimaryKey | None], wanted: DataSet, matcher: Matcher | None = None
) -> dict[PrimaryKey, bytes]:
    """Return stored headers by instance, with corrections applied, and packed for `indexing.read_header`.

    Large values that are `wanted` come from the file. A sequence that the `matcher` has query keys for keeps only the
    items that match.
    """
    packed = {}
    rows = Header.objects.filter(pk__in=[pk for pk in instance_keys if pk])
    private_groups = {tag >> 16 for tag in wanted if tags.is_private(tag)}
    columns = ("pk", "data", "bulk", "instance__changed_hands", "instance__corrected_eye")
    for pk, data, bulk, changed_hands, eye in rows.values_list(*columns):
        packed[pk] = bytes(data)
        # Each entry begins with a top-level tag, in eight hexadecimal digits.
        left_out = {int(entry[:8], 16) for entry in bulk.split()} - set(tags.CONTENT)
        asked = {tag for tag in left_out if tag in wanted or tag >> 16 in private_groups}
        if asked:
            with suppress(Unavailable):
                packed[pk] = _with_large_values(Instance.objects.get(pk=pk), packed[pk], asked)
        if changed_hands or eye is not None:
            header = outgoing.corrected(indexing.read_header(packed[pk]), changed_hands, eye)
            packed[pk] = indexing.packed_header(header)
    if matcher and matcher.tests:
        return _with_fitting_items(packed, matcher)
    return packed


def _with_fitting_items(packed: dict[PrimaryKey, bytes], matcher: Matcher) -> dict[PrimaryKey, bytes]:
    """Return the packed headers with only the sequence items that match.

    A header that names no matching request gets those of its series, since it is the series that matched.
    """
    series_of = dict(Instance.objects.filter(pk__in=packed).values_list("pk", "series"))
    requests_by_series: dict[PrimaryKey, DataSet] = {}
    narrowed = {}
    for instance_key, series_key in series_of.items():
        header = matcher.with_fitting_items(indexing.read_header(packed[instance_key]))
        if REQUEST_SEQUENCE in matcher.tests and not items(header, REQUEST_SEQUENCE):
            if series_key not in requests_by_series:
                requests_by_series[series_key] = _fitting_requests(series_key, matcher)
            header = recoding.with_items_of(header, requests_by_series[series_key], REQUEST_SEQUENCE)
        narrowed[instance_key] = indexing.packed_header(header)
    return narrowed


def _fitting_requests(series_key: PrimaryKey, matcher: Matcher) -> DataSet:
    """Return a header of the series with only the requests that match. Its instances may each name another."""
    instance_keys = list(Instance.objects.filter(series=series_key).values_list("pk", flat=True))
    for _, header in header_scan.headers_of(instance_keys):
        header = matcher.with_fitting_items(header)
        if items(header, REQUEST_SEQUENCE):
            return header
    # The instance that named it has been deleted or moved.
    rows = SeriesRequest.objects.filter(series=series_key)
    stated: list[DataSet] = [
        {tag: ("SH", getattr(row, field).encode()) for tag, field in REQUEST_FIELDS.items()} for row in rows
    ]
    return matcher.with_fitting_items(
        {tags.SPECIFIC_CHARACTER_SET: ("CS", charsets.UTF8.encode()), REQUEST_SEQUENCE: ("SQ", stated)}
    )


def _with_large_values(instance: Instance, data: bytes, asked: set[int]) -> bytes:
    """Return the packed header with the `asked` values added from the instance's file."""
    with files.open_unchecked(instance) as source, part10.read(source, files.scratch_folder()) as file:
        large = in_memory({tag: file.dataset[tag] for tag in asked if tag in file.dataset}, MAX_RETURNED_VALUE)
    return indexing.packed_header(indexing.read_header(data) | large)


def _as_text(rows: list[tuple[Any, ...]], columns: list[Attribute]) -> list[tuple[Any, ...]]:
    """Turn the rows' counts and lists into DICOM's text, and drop the patient's primary key from the end of each."""
    derived = [(index, attribute.match) for index, attribute in enumerate(columns) if attribute.match in _DERIVED]
    if not derived:
        return [row[:-1] for row in rows]
    text_rows = []
    for row in rows:
        values = list(row[:-1])
        for index, match in derived:
            if match == Match.COUNT:
                values[index] = str(values[index])
            else:
                values[index] = "\\".join(sorted(filter(None, (values[index] or "").split(","))))
        text_rows.append(tuple(values))
    return text_rows
