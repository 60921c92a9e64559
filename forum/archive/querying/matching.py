"""Turns query keys into the rows that match. Keys of any level work at any level, as in a relational query."""

from collections import defaultdict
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
_OF_PATIENT = {tags.SPECIFIC_CHARACTER_SET, *(one.tag for one in attributes.STORED[Level.PATIENT])}
_NAMING_A_STUDY = (tags.STUDY_INSTANCE_UID, tags.SERIES_INSTANCE_UID, tags.SOP_INSTANCE_UID)
_ACCESSION_NUMBER = tags.named("AccessionNumber")
_INDEXED_LEVELS = {tag: attribute.level for tag, attribute in ATTRIBUTES.items()} | attributes.SEQUENCE_LEVELS
_TIME_TO_DATE = {time.tag: date_tag for date_tag, time in TIME_OF.items()}


def path(start: Level, above: Level) -> str:
    """The lookup prefix that leads from one level's model up to another's."""
    return "".join(f"{Level(level).name.lower()}__" for level in range(start - 1, above - 1, -1))


def column(attribute: Attribute, prefix: str) -> str:
    """`prefix` is the `path` to the attribute's level. Seen from an instance, Laterality is its own."""
    return "series_laterality" if (field := prefix + attribute.field) == "series__laterality" else field


def key_text(keys: DataSet, tag: int, charset: Charset) -> str:
    """Empty if the key matches everything."""
    value = keys[tag][1] if tag in keys else b""
    if isinstance(value, Bulk):
        keys = {tag: (keys[tag][0], b"".join(value.chunks()))}
    text = charsets.text(keys, tag, charset)
    return "" if conditions.is_universal(text) else text


def ignored_keys(keys: DataSet) -> list[int]:
    """Keys that have a value, but that we cannot match on."""
    ignored = return_keys.valued_but(keys, ATTRIBUTES.keys() | attributes.SEQUENCE_LEVELS.keys())
    for tag in attributes.SEQUENCE_LEVELS:
        known = {*attributes.REFERENCE_FIELDS, attributes.PURPOSE_SEQUENCE}
        for item in items(keys, tag)[:1]:
            ignored += return_keys.valued_but(
                item, attributes.REQUEST_FIELDS if tag == attributes.REQUEST_SEQUENCE else known
            )
            for purpose in items(item, attributes.PURPOSE_SEQUENCE)[:1]:
                ignored += return_keys.valued_but(purpose, attributes.PURPOSE_FIELDS)
    return ignored


def indexed_sequences(keys: DataSet) -> DataSet:
    """Return the sequence keys that `matching` goes by, without what it ignores in their items."""
    found: DataSet = {}
    for tag in attributes.SEQUENCE_LEVELS.keys() & keys.keys():
        template = next(iter(items(keys, tag)), {})
        is_request = tag == attributes.REQUEST_SEQUENCE
        indexed = _only(template, attributes.REQUEST_FIELDS if is_request else attributes.REFERENCE_FIELDS)
        for purpose in [] if is_request else items(template, attributes.PURPOSE_SEQUENCE)[:1]:
            indexed[attributes.PURPOSE_SEQUENCE] = ("SQ", [_only(purpose, attributes.PURPOSE_FIELDS)])
        found[tag] = ("SQ", [indexed])
    return found


def _only(template: DataSet, columns: dict[int, str]) -> DataSet:
    return {tag: (vrs.implied(tag), template[tag][1]) for tag in columns if tag in template}


def instances_below(level: Level, keys: DataSet) -> QuerySet[Instance] | None:
    """Return the instances that fit the keys of the levels below this one, if any such key has a value."""
    lower = {tag: key for tag, key in keys.items() if _INDEXED_LEVELS.get(tag, level) > level}
    if not any(map(return_keys.has_value, lower.values())):
        return None
    return matching(Level.IMAGE, lower | charsets.declaration(keys))


def matching(level: Level, keys: DataSet, fuzzy: bool = False) -> QuerySet[Any]:
    """`fuzzy` also finds a patient's name by its words, in any order and without accents."""
    charset = charsets.of(keys)
    texts = {tag: text for tag in keys if tag in ATTRIBUTES and (text := key_text(keys, tag, charset))}
    by_level: dict[Level, list[int]] = defaultdict(list)
    for tag in keys:
        if tag in texts:
            by_level[ATTRIBUTES[tag].level].append(tag)
        elif tag in attributes.SEQUENCE_LEVELS and return_keys.has_value(keys[tag]):
            by_level[attributes.SEQUENCE_LEVELS[tag]].append(tag)

    def condition(seen_from: Level, levels: list[Level]) -> Q:
        result = Q()
        for key_level in levels:
            prefix = path(seen_from, key_level)
            if key_level == Level.PATIENT and prefix:
                # As a subquery, the database starts from the patients' indexes and not from the newest images.
                if wanted := condition(Level.PATIENT, [Level.PATIENT]):
                    result &= Q(**{f"{prefix}pk__in": Patient.objects.filter(wanted)})
                continue
            for tag in by_level[key_level]:
                try:
                    result &= (
                        _attribute(ATTRIBUTES[tag], prefix, texts, fuzzy)
                        if tag in texts
                        else _sequence(tag, prefix, items(keys, tag), charset)
                    )
                except InvalidValue as error:
                    raise InvalidValue(f"{tags.describe(tag)}: {error}.") from None
        return result

    rows = MODELS[level]._default_manager.filter(condition(level, [other for other in Level if other <= level]))
    if below := sorted(other for other, found in by_level.items() if found and other > level):
        # All keys of lower levels must fit one and the same descendant.
        lowest = below[-1]
        descendants = MODELS[lowest]._default_manager.filter(condition(lowest, below))
        rows = rows.filter(Exists(descendants.filter(**{f"{path(lowest, level)}pk": OuterRef("pk")})))
    return rows


def mixes_people(keys: DataSet, fuzzy: bool = False) -> bool:
    """Whether a search asks for a whole patient ID that several people have, and nothing in it tells them apart."""
    charset = charsets.of(keys)
    # Some viewers put stars around the ID when they ask for a patient's earlier studies.
    patient_id = key_text(keys, tags.PATIENT_ID, charset).strip("*")
    if len(identity.sharing_id(patient_id, "")) < 2 or any(key_text(keys, tag, charset) for tag in _NAMING_A_STUDY):
        return False
    of_patient = {tag: key for tag, key in keys.items() if tag in _OF_PATIENT or tag == _ACCESSION_NUMBER}
    return matching(Level.PATIENT, of_patient, fuzzy).filter(patient_id=patient_id).count() > 1


def _attribute(attribute: Attribute, prefix: str, texts: dict[int, str], fuzzy: bool) -> Q:
    tag, field = attribute.tag, column(attribute, prefix)
    key = texts[tag]
    if (time := TIME_OF.get(tag)) and time.tag in texts:
        return conditions.date_and_time(field, key, prefix + time.field, texts[time.tag])
    if _TIME_TO_DATE.get(tag) in texts or attribute.match in (Match.COUNT, Match.AVAILABILITY):
        return Q()
    if attribute.match == Match.PATIENT_NAME:
        exact = conditions.patient_name(prefix, key)
        return exact | conditions.name_words(key) if fuzzy else exact
    if attribute.match == Match.VALUES:
        return conditions.some_values(field, key.upper() if attribute.vr == "CS" else key)
    if attribute.match == Match.MODALITIES:
        return Q(Exists(Series.objects.filter(conditions.code("modality", key), study=OuterRef(f"{prefix}pk"))))
    if attribute.match == Match.CLASSES:
        of_class = Instance.objects.filter(conditions.uid("sop_class_uid", key))
        return Q(Exists(of_class.filter(series__study=OuterRef(f"{prefix}pk"))))
    return _SIMPLE[attribute.match](field, key)


def _sequence(tag: int, prefix: str, templates: list[DataSet], charset: Charset) -> Q:
    template = templates[0] if templates else {}
    owners: QuerySet[Any, Any]
    if tag == attributes.REQUEST_SEQUENCE:
        wanted = _item(template, attributes.REQUEST_FIELDS, charset)
        owners = SeriesRequest.objects.filter(wanted).values("series")
    else:
        wanted = _item(template, attributes.REFERENCE_FIELDS, charset)
        for purpose in items(template, attributes.PURPOSE_SEQUENCE)[:1]:
            wanted &= _item(purpose, attributes.PURPOSE_FIELDS, charset)
        owners = Reference.objects.filter(wanted, sequence=tag).values("instance")
    return Q(**{f"{prefix}pk__in": owners}) if wanted else Q()


def _item(template: DataSet, columns: dict[int, str], charset: Charset) -> Q:
    wanted = Q()
    for tag, field in columns.items():
        if key := key_text(template, tag, charset):
            wanted &= conditions.uid(field, key) if field.endswith("uid") else conditions.text(field, key)
    return wanted
