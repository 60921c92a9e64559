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

from forum.archive import files, indexing, matching, outgoing
from forum.archive.attributes import ATTRIBUTES, Attribute, Level, Match
from forum.archive.errors import Unavailable
from forum.archive.matching import MODELS, path
from forum.archive.models import Departure, Header, Instance, Series
from forum.imaging import part10, tags
from forum.imaging.dataset import DataSet, in_memory

MAX_RETURNED_VALUE = 4 << 20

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


class _Distinct(Func):
    """The different values of a column, in order, with commas between."""

    output_field = TextField()
    template = "GROUP_CONCAT(DISTINCT %(expressions)s)"

    def as_postgresql(self, compiler: Any, connection: Any) -> Any:
        return self.as_sql(compiler, connection, template="STRING_AGG(DISTINCT %(expressions)s, ',')")


def search(
    level: Level, keys: DataSet, limit: int, hide_conflicted: bool = False, offset: int = 0, fuzzy: bool = False
) -> Matches:
    rows = matching.matching(level, keys, fuzzy)
    if hide_conflicted:
        rows = rows.filter(**{f"{path(level, Level.PATIENT)}conflicted": False})
    indexed = [ATTRIBUTES[tag] for tag in sorted(keys) if tag in ATTRIBUTES]
    columns = [attribute for attribute in indexed if attribute.level <= level]
    header_keys = {
        tag: key
        for tag, key in keys.items()
        if tag not in ATTRIBUTES and tag != tags.SPECIFIC_CHARACTER_SET and not tags.is_group_length(tag)
    }
    selected = [_column(attribute, level) for attribute in columns]
    if header_keys:
        selected.append(_first_instance(level))
    found = list(rows.order_by(*_ORDER[level]).values_list(*selected, _patient_key(level))[offset : offset + limit + 1])
    return Matches(
        columns,
        header_keys,
        [attribute for attribute in indexed if attribute.level > level],
        _as_text(found[:limit], columns),
        len(found) > limit,
        {row[-1] for row in found[:limit]},
    )


def headers(instance_keys: Iterable[int | None], wanted: DataSet) -> dict[int, bytes]:
    """Stored headers by instance, for `indexing.read_header`. Large values that are `wanted` come from the file."""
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
    return found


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
    return F(matching.column(attribute, path(level, attribute.level)))


def _availability(level: Level) -> Combinable:
    """A departure can begin while the query runs, so a single image is always looked up."""
    is_leaving = Q(pk__in=Departure.objects.values("instance"))
    if level == Level.IMAGE:
        # An archive that offloads to us must not rely on a file that we know is bad. The table is `forum.care`'s.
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


def _first_instance(level: Level) -> Combinable:
    if level == Level.IMAGE:
        return F("id")
    instances: QuerySet[Instance] = _below(Level.IMAGE, level, level)
    return Subquery(instances.values(first=Func("pk", function="MIN", output_field=IntegerField())))


def _as_text(rows: list[tuple[Any, ...]], columns: list[Attribute]) -> list[tuple[Any, ...]]:
    """Also drops the patient's key, which comes last."""
    derived = [(n, one.match) for n, one in enumerate(columns) if one.match in (Match.COUNT, Match.MODALITIES)]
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
