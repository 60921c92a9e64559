"""Answers a query with rows of plain values: no model and no data set is built for a match."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from django.db.models import (
    Case,
    Exists,
    F,
    Func,
    IntegerField,
    OuterRef,
    Q,
    QuerySet,
    Subquery,
    TextField,
    Value,
    When,
)
from django.db.models.expressions import Combinable, RawSQL
from django.db.models.lookups import In

from forum.archive import indexing, outgoing
from forum.archive.attributes import ATTRIBUTES, REQUEST_FIELDS, REQUEST_SEQUENCE, Attribute, Level, Match
from forum.archive.errors import InvalidValue, Unavailable
from forum.archive.models import Departure, Header, Instance, Series, SeriesRequest
from forum.archive.querying import header_matching, header_scan, matching
from forum.archive.querying.header_matching import Matcher
from forum.archive.querying.matching import MODELS, path
from forum.archive.storage import files
from forum.imaging import charsets, part10, recoding, return_keys, tags
from forum.imaging.dataset import DataSet, in_memory, items

MAX_RETURNED_VALUE = 4 << 20

_DERIVED = (Match.COUNT, Match.MODALITIES, Match.CLASSES)
_ORDER = {
    Level.PATIENT: ("name_key_1",),
    Level.STUDY: ("-date", "-time", "-pk"),
    Level.SERIES: ("pk",),
    Level.IMAGE: ("-acquired_at", "-pk"),
}


@dataclass(frozen=True, slots=True)
class Matches:
    # The return keys that the index answers: each row starts with their values, as text.
    columns: list[Attribute]
    # The return keys that a header must answer. If there are any, each row ends with an instance's key.
    header_keys: DataSet
    # Indexed return keys of a lower level, which have no one value.
    empty: list[Attribute]
    rows: list[tuple[Any, ...]]
    truncated: bool
    patient_keys: set[int]
    # The keys that were matched against headers or their items. `headers` takes it.
    matcher: Matcher | None = None


class _Distinct(Func):
    """The different values of a column, in order, with commas between."""

    output_field = TextField()
    template = "GROUP_CONCAT(DISTINCT %(expressions)s)"

    def as_postgresql(self, compiler: Any, connection: Any) -> Any:
        return self.as_sql(compiler, connection, template="STRING_AGG(DISTINCT %(expressions)s, ',')")


def search(
    level: Level,
    keys: DataSet,
    limit: int,
    hide_conflicted: bool = False,
    offset: int = 0,
    fuzzy: bool = False,
    every_key: bool = False,
) -> Matches:
    """With `every_key`, counts and the keys that only a header can answer are matched too, and not only returned."""
    rows = matching.matching(level, keys, fuzzy).order_by(*_ORDER[level])
    if hide_conflicted:
        rows = rows.filter(**{f"{path(level, Level.PATIENT)}conflicted": False})
    indexed = [ATTRIBUTES[tag] for tag in sorted(keys) if tag in ATTRIBUTES]
    columns = [attribute for attribute in indexed if attribute.level <= level]
    header_keys = {
        tag: key
        for tag, key in keys.items()
        if tag not in ATTRIBUTES and tag != tags.SPECIFIC_CHARACTER_SET and not tags.is_group_length(tag)
    }
    item_keys = matching.indexed_sequences(keys)
    instances = matching.instances_below(level, keys)
    fitting: dict[int, int] = {}
    if every_key:
        rows = _with_derived_values(rows, columns, level, keys)
    if unindexed := header_scan.unindexed(header_keys if every_key else header_scan.sequences_of_text(header_keys)):
        item_keys |= unindexed
        matcher = Matcher(unindexed | charsets.declaration(keys))
        candidates = Instance.objects.all() if instances is None else instances
        fitting = header_scan.first_fitting(rows, level, candidates, matcher, wanted=offset + limit + 1)
        rows, offset = rows.filter(pk__in=list(fitting)[offset:]), 0

    selected = [_column(attribute, level) for attribute in columns]
    if header_keys:
        selected.append(F("pk") if fitting else _first_instance(level, instances))
    found = list(rows.values_list(*selected, _patient_key(level))[offset : offset + limit + 1])
    if fitting:
        found = [(*row[:-2], fitting[row[-2]], row[-1]) for row in found]
    return Matches(
        columns,
        header_keys,
        [attribute for attribute in indexed if attribute.level > level],
        _as_text(found[:limit], columns),
        len(found) > limit,
        {row[-1] for row in found[:limit]},
        Matcher(item_keys | charsets.declaration(keys)),
    )


def unmatched_keys(level: Level, keys: DataSet) -> list[int]:
    """Return the keys with a value that even a search with `every_key` does not go by."""
    counts_below = [tag for tag, one in ATTRIBUTES.items() if one.match == Match.COUNT and one.level > level]
    valued = return_keys.valued_but(keys, ())
    unmatched = [tag for tag in valued if tag in counts_below or not header_matching.can_match(tag, keys[tag][0])]
    # A private creator only says whose the other keys of its block are.
    used = {tag & 0xFFFF0000 | (tag & 0xFF00) >> 8 for tag in keys if tags.is_private(tag)}
    return unmatched + [tag for tag in keys if tags.is_private_creator(tag) and keys[tag][1] and tag not in used]


def _with_derived_values(rows: QuerySet[Any], columns: list[Attribute], level: Level, keys: DataSet) -> QuerySet[Any]:
    for attribute in (one for one in columns if one.match in (Match.COUNT, Match.AVAILABILITY)):
        key = matching.key_text(keys, attribute.tag, charsets.of(keys))
        if attribute.match == Match.COUNT and key and not (key.isascii() and key.isdigit() and len(key) < 10):
            raise InvalidValue(f"{attribute.keyword}: it is not a whole number.")
        if key:
            wanted: list[Any] = [int(key)] if attribute.match == Match.COUNT else key.upper().split("\\")
            rows = rows.filter(In(_column(attribute, level), wanted))
    return rows


def headers(instance_keys: Iterable[int | None], wanted: DataSet, matcher: Matcher | None = None) -> dict[int, bytes]:
    """Return stored headers by instance, for `indexing.read_header`.

    Large values that are `wanted` come from the file. A sequence that the `matcher` has keys for keeps only the
    items that match.
    """
    found = {}
    rows = Header.objects.filter(pk__in=[key for key in instance_keys if key])
    private_groups = {tag >> 16 for tag in wanted if tags.is_private(tag)}
    columns = ("pk", "data", "bulk", "instance__changed_hands", "instance__corrected_eye")
    for key, data, bulk, changed_hands, eye in rows.values_list(*columns):
        found[key] = bytes(data)
        left_out = {int(entry[:8], 16) for entry in bulk.split()} - set(tags.CONTENT)
        if asked := {tag for tag in left_out if tag in wanted or tag >> 16 in private_groups}:
            with suppress(Unavailable):
                found[key] = _with_large_values(Instance.objects.get(pk=key), found[key], asked)
        if changed_hands or eye is not None:
            header = outgoing.corrected(indexing.read_header(found[key]), changed_hands, eye)
            found[key] = indexing.packed_header(header)
    return _with_fitting_items(found, matcher) if matcher and matcher.tests else found


def _with_fitting_items(packed: dict[int, bytes], matcher: Matcher) -> dict[int, bytes]:
    series_of = dict(Instance.objects.filter(pk__in=packed).values_list("pk", "series"))
    requests: dict[int, DataSet] = {}
    result = {}
    for key, series_key in series_of.items():
        header = matcher.with_fitting_items(indexing.read_header(packed[key]))
        if REQUEST_SEQUENCE in matcher.tests and not items(header, REQUEST_SEQUENCE):
            if series_key not in requests:
                requests[series_key] = _fitting_requests(series_key, matcher)
            header = recoding.with_items_of(header, requests[series_key], REQUEST_SEQUENCE)
        result[key] = indexing.packed_header(header)
    return result


def _fitting_requests(series_key: int, matcher: Matcher) -> DataSet:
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
    with files.open_unchecked(instance) as source, part10.read(source, files.scratch_folder()) as file:
        large = in_memory({tag: file.dataset[tag] for tag in asked if tag in file.dataset}, MAX_RETURNED_VALUE)
    return indexing.packed_header(indexing.read_header(data) | large)


def _patient_key(level: Level) -> str:
    return path(level, Level.PATIENT) + "pk"


def _below(lower: Level, upper: Level, seen_from: Level) -> QuerySet[Any]:
    owner = OuterRef(f"{path(seen_from, upper)}pk")
    return MODELS[lower]._default_manager.filter(**{f"{path(lower, upper)}pk": owner}).order_by()


def _column(attribute: Attribute, level: Level) -> Combinable:
    if attribute.match == Match.COUNT:
        count = Func(template="COUNT(*)", output_field=IntegerField())
        return Subquery(_below(Level[attribute.field], attribute.level, level).values(count=count))
    if attribute.match == Match.AVAILABILITY:
        return _availability(level)
    if attribute.match == Match.MODALITIES:
        series: QuerySet[Series] = _below(Level.SERIES, Level.STUDY, level)
        return Subquery(series.values(modalities=_Distinct("modality")))
    if attribute.match == Match.CLASSES:
        return Subquery(_below(Level.IMAGE, Level.STUDY, level).values(classes=_Distinct("sop_class_uid")))
    return F(matching.column(attribute, path(level, attribute.level)))


def _availability(level: Level) -> Combinable:
    """A departure can begin while the query runs, so a single image is always looked up."""
    is_leaving = Q(pk__in=Departure.objects.values("instance"))
    if level == Level.IMAGE:
        # An archive that offloads to us must not rely on a file that we know is bad.
        # The table belongs to `forum.maintenance`.
        is_damaged = Q(path__in=RawSQL("SELECT path FROM care_damage", []))
        return Case(
            When(is_damaged, then=Value("UNAVAILABLE")),
            When(Q(path="") | is_leaving, then=Value("NEARLINE")),
            default=Value("ONLINE"),
        )
    # In this order, because a departure ends by emptying the path.
    conditions = [is_leaving] if Departure.objects.exists() else []
    if conditions or Instance.objects.filter(path="").exists():
        conditions.append(Q(path=""))
    below = _below(Level.IMAGE, level, level)
    cases = [When(Exists(below.filter(condition)), then=Value("NEARLINE")) for condition in conditions]
    return Case(*cases, default=Value("ONLINE"))


def _first_instance(level: Level, fitting: QuerySet[Instance] | None) -> Combinable:
    """The instance whose header answers for a row: the first of those that the keys of lower levels match."""
    if level == Level.IMAGE:
        return F("id")
    instances = (Instance.objects.all() if fitting is None else fitting).order_by()
    instances = instances.filter(**{f"{path(Level.IMAGE, level)}pk": OuterRef("pk")})
    return Subquery(instances.values(first=Func("pk", function="MIN", output_field=IntegerField())))


def _as_text(rows: list[tuple[Any, ...]], columns: list[Attribute]) -> list[tuple[Any, ...]]:
    """Also drops the patient's key, which comes last."""
    derived = [(n, one.match) for n, one in enumerate(columns) if one.match in _DERIVED]
    if not derived:
        return [row[:-1] for row in rows]
    result = []
    for row in rows:
        values = list(row[:-1])
        for index, match in derived:
            if match == Match.COUNT:
                values[index] = str(values[index])
            else:
                values[index] = "\\".join(sorted(filter(None, (values[index] or "").split(","))))
        result.append(tuple(values))
    return result
