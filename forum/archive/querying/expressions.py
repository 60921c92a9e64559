"""Builds the SQL expressions that a search selects: plain columns, and values that are derived from the rows below."""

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

from forum.archive.attributes import Attribute, Level, Match
from forum.archive.models import Departure, Instance, Series
from forum.archive.querying import matching
from forum.archive.querying.matching import MODELS, path


class _Distinct(Func):
    """An SQL aggregate that joins the different values of a column with commas."""

    output_field = TextField()
    template = "GROUP_CONCAT(DISTINCT %(expressions)s)"

    def as_postgresql(self, compiler: Any, connection: Any) -> Any:
        return self.as_sql(compiler, connection, template="STRING_AGG(DISTINCT %(expressions)s, ',')")


def value_of(attribute: Attribute, level: Level) -> Combinable:
    """Return the expression for an attribute's value in a row of this level."""
    if attribute.match == Match.COUNT:
        count = Func(template="COUNT(*)", output_field=IntegerField())
        return Subquery(_descendants(Level[attribute.field], attribute.level, level).values(count=count))
    if attribute.match == Match.AVAILABILITY:
        return _availability(level)
    if attribute.match == Match.MODALITIES:
        series: QuerySet[Series] = _descendants(Level.SERIES, Level.STUDY, level)
        return Subquery(series.values(modalities=_Distinct("modality")))
    if attribute.match == Match.CLASSES:
        return Subquery(_descendants(Level.IMAGE, Level.STUDY, level).values(classes=_Distinct("sop_class_uid")))
    return F(matching.column(attribute, path(level, attribute.level)))


def first_instance(level: Level, fitting: QuerySet[Instance] | None) -> Combinable:
    """Return the expression for the primary key of the instance whose header answers for a row.

    That is the row's first instance, among those `fitting` the query keys of lower levels if there are any.
    """
    if level == Level.IMAGE:
        return F("id")
    instances = (Instance.objects.all() if fitting is None else fitting).order_by()
    instances = instances.filter(**{f"{path(Level.IMAGE, level)}pk": OuterRef("pk")})
    return Subquery(instances.values(first=Func("pk", function="MIN", output_field=IntegerField())))


def _descendants(lower: Level, upper: Level, seen_from: Level) -> QuerySet[Any]:
    """Return a subquery for the rows of level `lower` that share the outer row's ancestor of level `upper`.

    The outer row is of the level `seen_from`, and may be that ancestor itself.
    """
    ancestor = OuterRef(f"{path(seen_from, upper)}pk")
    return MODELS[lower]._default_manager.filter(**{f"{path(lower, upper)}pk": ancestor}).order_by()


def _availability(level: Level) -> Combinable:
    """Return the expression for Instance Availability. A row is NEARLINE if any of its files is away or about to go."""
    is_leaving = Q(pk__in=Departure.objects.values("instance"))
    # A departure can begin while the query runs, so a single image is always looked up.
    if level == Level.IMAGE:
        # An archive that offloads to us must not rely on a file that we know is bad.
        # The table belongs to `forum.maintenance`.
        is_damaged = Q(path__in=RawSQL("SELECT path FROM care_damage", []))
        return Case(
            When(is_damaged, then=Value("UNAVAILABLE")),
            When(Q(path="") | is_leaving, then=Value("NEARLINE")),
            default=Value("ONLINE"),
        )
    # Departures are looked for first, because a departure ends by emptying the path.
    conditions = [is_leaving] if Departure.objects.exists() else []
    if conditions or Instance.objects.filter(path="").exists():
        conditions.append(Q(path=""))
    instances = _descendants(Level.IMAGE, level, level)
    cases = [When(Exists(instances.filter(condition)), then=Value("NEARLINE")) for condition in conditions]
    return Case(*cases, default=Value("ONLINE"))
