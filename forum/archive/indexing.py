"""Reads from a data set what the index keeps. What cannot be understood is left out, and stays in the file."""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from blake3 import blake3

from forum.archive import attributes, prepared_sql
from forum.archive.attributes import STORED, Attribute, Level
from forum.archive.errors import InvalidValue
from forum.archive.models import Header, Reference
from forum.db.keys import PrimaryKey
from forum.imaging import charsets, encoder, names, parser, syntaxes, tags, values, vrs
from forum.imaging.charsets import Charset
from forum.imaging.dataset import Bulk, DataSet, ascii_text, items, without_bulk

# The longest ID or code that is indexed. PostgreSQL indexes no value much over 2,700 bytes, and DICOM allows only 64.
MAX_KEY_LENGTH = 256
MAX_NAME_COMPONENT = 100
MAX_INDEXED_ITEMS = 2000

# Values for a row, by column name.
Fields = dict[str, Any]

# By VR: the function that turns a value into the form that the index keeps.
_READERS: dict[str, Callable[[str], str | None]] = {
    "AS": values.read_age,
    "CS": str.upper,
    "DA": values.read_date,
    "DT": values.read_datetime,
    "IS": values.read_integer,
    "TM": values.read_time,
}
_STORED_BY_LEVEL = [STORED[level] for level in Level]
_SHORT_HEADER_SIZE = 8 << 10
_MAX_PURPOSES = 4
_BIRTH_DATE = tags.named("PatientBirthDate")
_IDENTIFYING = (tags.PATIENT_ID, tags.ISSUER_OF_PATIENT_ID, tags.named("PatientName"), _BIRTH_DATE)
# What stands in for Acquisition DateTime, in this order.
_ACQUISITION_FALLBACKS = [
    (tags.named(f"{prefix}Date"), tags.named(f"{prefix}Time"))
    for prefix in ("Acquisition", "Series", "Study", "Content")
]


@dataclass(slots=True)
class Description:
    """The column values that have been read from an object, for each row that it needs."""

    patient: Fields
    study: Fields
    series: Fields
    instance: Fields
    requests: list[Fields]
    references: list[Fields]
    header: Fields


def value_of(attribute: Attribute, dataset: DataSet, charset: Charset) -> str:
    """Return an attribute's value in the form that the index keeps, or "" if it is missing or unreadable."""
    if attribute.tag not in dataset:
        return ""
    vr, value = dataset[attribute.tag]
    if not value or not isinstance(value, bytes):
        return ""
    if len(value) <= MAX_KEY_LENGTH:
        return _remembered(attribute.tag, vr, value, charset)
    return _understood(attribute.tag, vr, value, charset)


def _understood(tag: int, vr: str, value: bytes, charset: Charset) -> str:
    """Decode an element's bytes, and normalise the text if it is a date, a time, a number, an age or a code."""
    attribute = attributes.ATTRIBUTES[tag]
    text = charsets.text({tag: (vr, value)}, tag, charset)
    # A backslash separates values, except in free text.
    if "\\" in text and attribute.vr not in ("LT", "ST"):
        text = "\\".join(part.strip() for part in text.split("\\"))
    read = _READERS.get(attribute.vr)
    if not read:
        return text
    normalised = read(text)
    if normalised:
        return normalised
    # Two birth dates that we cannot read may still tell two people apart.
    return text if attribute.tag == _BIRTH_DATE else ""


# `_understood` with a cache, because objects that are sent together repeat nearly all their values.
_remembered = lru_cache(maxsize=1024)(_understood)


def describe(dataset: DataSet) -> Description:
    """Read the values for an object's rows from its data set. Raise `InvalidValue` if its identity is unusable."""
    charset = charsets.of(dataset)
    patient, study, series, instance = (
        {
            attribute.field: value_of(attribute, dataset, charset) if attribute.tag in dataset else ""
            for attribute in level_attributes
        }
        for level_attributes in _STORED_BY_LEVEL
    )
    _check_identity(dataset, patient)
    stated_uids = (study["uid"], series["uid"], instance["uid"], instance["sop_class_uid"])
    instance["filing_hash"] = filing_hash(patient.values(), *stated_uids)
    study["accession_number"] = study["accession_number"][:MAX_KEY_LENGTH]
    if not study["patient_age"]:
        study["patient_age"] = values.age_on(patient["birth_date"], study["date"]) or ""
    study["referring_physician_key"] = physician_key(study["referring_physician"])
    series["performing_physician_key"] = physician_key(series["performing_physician"])
    instance["acquired_at"] = instance["acquired_at"] or _acquired_at(dataset)
    instance["series_laterality"] = series["laterality"]
    instance["laterality"] = instance["laterality"] or series["laterality"]
    requests = [
        _item_fields(item, attributes.REQUEST_FIELDS, charset)
        for item in items(dataset, attributes.REQUEST_SEQUENCE)[:MAX_INDEXED_ITEMS]
    ]
    # `without_bulk` fills this with the VR of each large value that it leaves out, by path.
    bulk: dict[str, str] = {}
    data = packed_header(without_bulk(dataset, bulk))
    header = {"data": data, "bulk": " ".join(f"{path}:{vr}" for path, vr in bulk.items())}
    return Description(patient, study, series, instance, requests, _references(dataset, charset), header)


def filing_hash(patient: Iterable[str], *uids: str) -> str:
    """Return a hash of the values that say where an object is filed.

    These are the patient's values in the order of `attributes.STORED`, and the study, series, instance and class UIDs.
    """
    return blake3("\0".join((*patient, *uids)).encode(errors="replace")).hexdigest(16)


def packed_header(header: DataSet) -> bytes:
    """Encode and compress a header, as `Header.data` keeps it."""
    # Setting up zlib's usual tables takes longer than packing a short header.
    packer = zlib.compressobj(1, wbits=12, memLevel=4)
    return packer.compress(encoder.encode(header, syntaxes.EXPLICIT_LITTLE)) + packer.flush()


def read_header(data: bytes | memoryview) -> DataSet:
    """Decompress and parse a header that `packed_header` has made."""
    # Delimiters that we added count as elements, so the stored form may have more than the object had.
    return parser.parse(zlib.decompress(data), syntaxes.EXPLICIT_LITTLE, max_elements=3 * parser.MAX_ELEMENTS)


def read_headers(packed: Sequence[bytes | memoryview]) -> Iterator[DataSet]:
    """Yield the parsed headers of one series' instances, in order.

    Most differ from the first in only a few short values, so only those values are read again.
    """
    if not packed:
        return
    first = read_header(packed[0])
    yield first
    is_worth_comparing = len(packed) > 2 and len(packed[0]) < _SHORT_HEADER_SIZE
    if not is_worth_comparing:
        for data in packed[1:]:
            yield read_header(data)
        return
    encoded_elements = [(tag, encoder.encode({tag: first[tag]}, syntaxes.EXPLICIT_LITTLE)) for tag in first]
    for data in packed[1:]:
        yield _read_as_variant(first, encoded_elements, zlib.decompress(data)) or read_header(data)


def _read_as_variant(first: DataSet, encoded_elements: list[tuple[int, bytes]], raw: bytes) -> DataSet:
    """Read the encoded header `raw` by comparing it with the encoded elements of `first`.

    Return an empty data set unless it has the same tags, and differs only in short values outside sequences.
    """
    header = dict(first)
    offset = 0
    for tag, element in encoded_elements:
        if raw.startswith(element, offset):
            offset += len(element)
            continue
        # A short element begins with 6 bytes of tag and VR, and 2 bytes of length (PS3.5 7.1.2).
        vr = first[tag][0]
        if vr in vrs.LONG_LENGTH or not raw.startswith(element[:6], offset):
            return {}
        value_start = offset + 8
        offset = value_start + int.from_bytes(raw[offset + 6 : value_start], "little")
        header[tag] = (vr, raw[value_start:offset])
    return header if offset == len(raw) else {}


def name_keys(name: str) -> Fields:
    """Return the values of the columns by which a patient's name is searched."""
    groups = []
    for search_key in names.search_keys(name):
        groups.append("^".join(component[:MAX_NAME_COMPONENT] for component in search_key.split("^")))
    # A name has up to three groups: alphabetic, ideographic and phonetic.
    first, second, third, *_ = (*groups, None, None, None)
    return {"name_key_1": first or "", "name_key_2": second, "name_key_3": third, "words": names.search_words(name)}


def physician_key(text: str) -> str:
    """Return one or more physicians' names in the form that searches match, with backslashes between."""
    if not text:
        return ""
    return "\\".join(search_key for name in text.split("\\") for search_key in names.search_keys(name))


def _check_identity(dataset: DataSet, patient: Fields) -> None:
    """Raise `InvalidValue` if a value that identifies the patient is too long to index, or is not text.

    Cutting it short could make two people look like one.
    """
    for tag in _IDENTIFYING:
        field = attributes.ATTRIBUTES[tag].field
        too_long = field != "name" and len(patient[field]) > MAX_KEY_LENGTH
        if too_long or (tag in dataset and isinstance(dataset[tag][1], (Bulk, list))):
            raise InvalidValue(f"{tags.describe(tag)} is too long, or is not text.")


def _acquired_at(dataset: DataSet) -> str:
    """Return a stand-in for Acquisition DateTime from the object's other dates and times, or ""."""
    for date_tag, time_tag in _ACQUISITION_FALLBACKS:
        day = values.read_date(ascii_text(dataset, date_tag))
        if day:
            return day + (values.read_time(ascii_text(dataset, time_tag)) or "")
    return ""


def _item_fields(item: DataSet, columns: dict[int, str], inherited: Charset) -> Fields:
    """Return the column values for one item of a sequence. `columns` has each tag's column name."""
    charset = charsets.of(item, inherited)
    return {field: charsets.text(item, tag, charset)[:MAX_KEY_LENGTH] for tag, field in columns.items()}


def _references(dataset: DataSet, charset: Charset) -> list[Fields]:
    """Return the values of a `Reference` row for each instance that is referenced, once for each purpose."""
    rows = []
    for sequence in attributes.REFERENCE_SEQUENCES:
        for item in items(dataset, sequence)[:MAX_INDEXED_ITEMS]:
            target = {"sequence": sequence} | _item_fields(item, attributes.REFERENCE_FIELDS, charset)
            purposes = items(item, attributes.PURPOSE_SEQUENCE)[:_MAX_PURPOSES]
            # A reference without a purpose gets one row, with empty codes.
            for purpose in purposes or [{}]:
                rows.append(target | _item_fields(purpose, attributes.PURPOSE_FIELDS, charset))
    return rows


def insert_details(instance_key: PrimaryKey, description: Description) -> None:
    """Insert an instance's `Header` row and its `Reference` rows."""
    prepared_sql.insert(Header, description.header | {"instance_id": instance_key})
    for reference in description.references:
        prepared_sql.insert(Reference, reference | {"instance_id": instance_key})
