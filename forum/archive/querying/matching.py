"""Turns query keys into the rows that match. Keys of any level work at any level, as in a relational query."""

from collections.abc import Callable
from typing import Any

from django.db.models import Exists, Model, OuterRef, Q, QuerySet

from forum.archive import attributes, identity
from forum.archive.attributes import ATTRIBUTES, TIME_OF, Attribute, Level, Match
from forum.archive.errors import InvalidValue
from forum.archive.models import Instance, Patient, Reference, Series, SeriesRequest, Study
from forum.archive.querying import conditions
from forum.imaging import charsets, return_keys, tags, vrs
from forum.imaging.charsets import Charset
from forum.imaging.dataset import Bulk, DataSet, items

MODELS: dict[Level, type[Model]] = dict(zip(Level, (Patient, Study, Series, Instance), strict=True))

_SIMPLE: dict[Match, Callable[[str, str], Q]] = {
    Match.TEXT: conditions.text,
    Match.CODE: conditions.code,
    Match.UID: conditions.uid,
    Match.NUMBER: conditions.number,
    Match.NAME: conditions.name,
    Match.DATE: conditions.date,
    Match.TIME: conditions.time,
    Match.DATETIME: conditions.datetime,
}
_OF_PATIENT = {tags.SPECIFIC_CHARACTER_SET, *(attribute.tag for attribute in attributes.STORED[Level.PATIENT])}
_NAMING_A_STUDY = (tags.STUDY_INSTANCE_UID, tags.SERIES_INSTANCE_UID, tags.SOP_INSTANCE_UID)
_ACCESSION_NUMBER = tags.named("AccessionNumber")
_INDEXED_LEVELS = {tag: attribute.level for tag, attribute in ATTRIBUTES.items()} | attributes.SEQUENCE_LEVELS
_TIME_TO_DATE = {time.tag: date_tag for date_tag, time in TIME_OF.items()}


def path(start: Level, above: Level) -> str:
    """Return the lookup prefix that leads from one level's model up to another's, such as `study__patient__`."""
    return "".join(f"{Level(level).name.lower()}__" for level in range(start - 1, above - 1, -1))


def column(attribute: Attribute, prefix: str) -> str:
    """Return the lookup of an attribute's column. `prefix` is the `path` to the attribute's level."""
    field = prefix + attribute.field
    # Seen from an instance, Laterality is its own, since a series often holds both eyes.
    return "series_laterality" if field == "series__laterality" else field


def key_text(keys: DataSet, tag: int, charset: Charset) -> str:
    """Return the value of a query key as text, or empty if the key is absent or matches everything."""
    value = keys[tag][1] if tag in keys else b""
    if isinstance(value, Bulk):
        keys = {tag: (keys[tag][0], b"".join(value.chunks()))}
    text = charsets.text(keys, tag, charset)
    return "" if conditions.is_universal(text) else text


def ignored_keys(keys: DataSet) -> list[int]:
    """Return the tags of the query keys that have a value, but that the index cannot match on."""
    ignored = return_keys.valued_but(keys, ATTRIBUTES.keys() | attributes.SEQUENCE_LEVELS.keys())
    for tag in attributes.SEQUENCE_LEVELS:
        template = _template(keys, tag)
        if template is None:
            continue
        if tag == attributes.REQUEST_SEQUENCE:
            ignored += return_keys.valued_but(template, attributes.REQUEST_FIELDS)
        else:
            ignored += return_keys.valued_but(template, {*attributes.REFERENCE_FIELDS, attributes.PURPOSE_SEQUENCE})
        purpose = _template(template, attributes.PURPOSE_SEQUENCE)
        if purpose is not None:
            ignored += return_keys.valued_but(purpose, attributes.PURPOSE_FIELDS)
    return ignored


def indexed_sequences(keys: DataSet) -> DataSet:
    """Return the sequence keys that `matching` goes by, without what it ignores in their items."""
    sequences: DataSet = {}
    for tag in attributes.SEQUENCE_LEVELS.keys() & keys.keys():
        template = _template(keys, tag) or {}
        if tag == attributes.REQUEST_SEQUENCE:
            indexed = _only(template, attributes.REQUEST_FIELDS)
        else:
            indexed = _only(template, attributes.REFERENCE_FIELDS)
            purpose = _template(template, attributes.PURPOSE_SEQUENCE)
            if purpose is not None:
                indexed[attributes.PURPOSE_SEQUENCE] = ("SQ", [_only(purpose, attributes.PURPOSE_FIELDS)])
        sequences[tag] = ("SQ", [indexed])
    return sequences


def _template(keys: DataSet, tag: int) -> "DataSet | None":
    """Return the first item of a sequence key, which holds what stored items must match. Return None if it has none."""
    templates = items(keys, tag)
    return templates[0] if templates else None


def _only(template: DataSet, columns: dict[int, str]) -> DataSet:
    """Return those of an item's query keys that have a column, each with its standard VR."""
    return {tag: (vrs.implied(tag), template[tag][1]) for tag in columns if tag in template}


def instances_below(level: Level, keys: DataSet) -> QuerySet[Instance] | None:
    """Return the instances that fit the query keys of the levels below this one, or None if none has a value."""
    lower = {tag: element for tag, element in keys.items() if _INDEXED_LEVELS.get(tag, level) > level}
    if not any(map(return_keys.has_value, lower.values())):
        return None
    return matching(Level.IMAGE, lower | charsets.declaration(keys))


def matching(level: Level, keys: DataSet, fuzzy: bool = False) -> QuerySet[Any]:
    """Return the rows of a level that match those of the query keys that the index has.

    `fuzzy` also finds a patient's name by its words, in any order and without accents.
    """
    valued = _ValuedKeys(keys, fuzzy)
    own_and_above = [other for other in Level if other <= level]
    rows = MODELS[level]._default_manager.filter(valued.condition(level, own_and_above))
    below = [other for other in Level if other > level and valued.tags_by_level[other]]
    if below:
        # All query keys of lower levels must fit one and the same descendant.
        lowest = below[-1]
        descendants = MODELS[lowest]._default_manager.filter(valued.condition(lowest, below))
        rows = rows.filter(Exists(descendants.filter(**{f"{path(lowest, level)}pk": OuterRef("pk")})))
    return rows


class _ValuedKeys:
    """The indexed query keys that have a value, grouped by their level."""

    def __init__(self, keys: DataSet, fuzzy: bool) -> None:
        self.keys = keys
        self.fuzzy = fuzzy
        self.charset = charsets.of(keys)
        # The values of all but the sequences, by tag.
        self.texts: dict[int, str] = {}
        self.tags_by_level: dict[Level, list[int]] = {level: [] for level in Level}
        for tag in keys:
            if tag in ATTRIBUTES:
                text = key_text(keys, tag, self.charset)
                if text:
                    self.texts[tag] = text
                    self.tags_by_level[ATTRIBUTES[tag].level].append(tag)
            elif tag in attributes.SEQUENCE_LEVELS and return_keys.has_value(keys[tag]):
                self.tags_by_level[attributes.SEQUENCE_LEVELS[tag]].append(tag)

    def condition(self, seen_from: Level, levels: list[Level]) -> Q:
        """Return the condition that the query keys of these levels put on a row of the level `seen_from`."""
        condition = Q()
        for level in levels:
            prefix = path(seen_from, level)
            if level == Level.PATIENT and prefix:
                # As a subquery, the database starts from the patients' indexes and not from the newest images.
                on_patient = self.condition(Level.PATIENT, [Level.PATIENT])
                if on_patient:
                    condition &= Q(**{f"{prefix}pk__in": Patient.objects.filter(on_patient)})
            else:
                for tag in self.tags_by_level[level]:
                    condition &= self._condition_of(tag, prefix)
        return condition

    def _condition_of(self, tag: int, prefix: str) -> Q:
        """Return the condition of one query key. If its value is invalid, the error names the attribute."""
        try:
            if tag in self.texts:
                return _attribute_condition(ATTRIBUTES[tag], prefix, self.texts, self.fuzzy)
            return _sequence_condition(tag, prefix, _template(self.keys, tag) or {}, self.charset)
        except InvalidValue as error:
            raise InvalidValue(f"{tags.describe(tag)}: {error}.") from None


def mixes_people(keys: DataSet, fuzzy: bool = False) -> bool:
    """Return whether a search asks for a whole patient ID that several people have, and nothing tells them apart."""
    charset = charsets.of(keys)
    # Some viewers put stars around the ID when they ask for a patient's earlier studies.
    patient_id = key_text(keys, tags.PATIENT_ID, charset).strip("*")
    if len(identity.sharing_id(patient_id, "")) < 2 or any(key_text(keys, tag, charset) for tag in _NAMING_A_STUDY):
        return False
    of_patient = {tag: element for tag, element in keys.items() if tag in _OF_PATIENT or tag == _ACCESSION_NUMBER}
    return matching(Level.PATIENT, of_patient, fuzzy).filter(patient_id=patient_id).count() > 1


def _attribute_condition(attribute: Attribute, prefix: str, texts: dict[int, str], fuzzy: bool) -> Q:
    """Return the condition for one attribute, by its kind of matching. `texts` has the query's values by tag."""
    field = column(attribute, prefix)
    wanted = texts[attribute.tag]
    time = TIME_OF.get(attribute.tag)
    if time and time.tag in texts:
        return conditions.date_and_time(field, wanted, prefix + time.field, texts[time.tag])
    is_matched_with_its_date = _TIME_TO_DATE.get(attribute.tag) in texts
    if is_matched_with_its_date or attribute.match in (Match.COUNT, Match.AVAILABILITY):
        return Q()
    if attribute.match == Match.PATIENT_NAME:
        exact = conditions.patient_name(prefix, wanted)
        return (exact | conditions.name_words(wanted)) if fuzzy else exact
    if attribute.match == Match.VALUES:
        return conditions.some_values(field, wanted.upper() if attribute.vr == "CS" else wanted)
    if attribute.match == Match.MODALITIES:
        return Q(Exists(Series.objects.filter(conditions.code("modality", wanted), study=OuterRef(f"{prefix}pk"))))
    if attribute.match == Match.CLASSES:
        of_class = Instance.objects.filter(conditions.uid("sop_class_uid", wanted))
        return Q(Exists(of_class.filter(series__study=OuterRef(f"{prefix}pk"))))
    return _SIMPLE[attribute.match](field, wanted)


def _sequence_condition(tag: int, prefix: str, template: DataSet, charset: Charset) -> Q:
    """Return the condition that a series has a request, or an instance a reference, that matches the template."""
    owners: QuerySet[Any, Any]
    if tag == attributes.REQUEST_SEQUENCE:
        on_item = _item_condition(template, attributes.REQUEST_FIELDS, charset)
        owners = SeriesRequest.objects.filter(on_item).values("series")
    else:
        on_item = _item_condition(template, attributes.REFERENCE_FIELDS, charset)
        purpose = _template(template, attributes.PURPOSE_SEQUENCE)
        if purpose is not None:
            on_item &= _item_condition(purpose, attributes.PURPOSE_FIELDS, charset)
        owners = Reference.objects.filter(on_item, sequence=tag).values("instance")
    return Q(**{f"{prefix}pk__in": owners}) if on_item else Q()


def _item_condition(template: DataSet, columns: dict[int, str], charset: Charset) -> Q:
    """Return the condition that the row of a sequence's item matches the template in these columns."""
    condition = Q()
    for tag, field in columns.items():
        wanted = key_text(template, tag, charset)
        if wanted:
            condition &= conditions.uid(field, wanted) if field.endswith("uid") else conditions.text(field, wanted)
    return condition
