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
from forum.imaging import charsets, encoder, names, parser, syntaxes, tags, values, vrs
from forum.imaging.charsets import Charset
from forum.imaging.dataset import Bulk, DataSet, ascii_text, items, without_bulk

# PostgreSQL indexes no value much over 2,700 bytes. DICOM allows these 64 characters at most.
MAX_KEY_LENGTH = 256
MAX_NAME_COMPONENT = 100
MAX_INDEXED_ITEMS = 2000

Fields = dict[str, Any]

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
_BIRTH_DATE = tags.named("PatientBirthDate")
_IDENTIFYING = (tags.PATIENT_ID, tags.ISSUER_OF_PATIENT_ID, tags.named("PatientName"), _BIRTH_DATE)
# What stands in for Acquisition DateTime, in this order.
_ACQUISITION_FALLBACKS = [
    (tags.named(f"{prefix}Date"), tags.named(f"{prefix}Time"))
    for prefix in ("Acquisition", "Series", "Study", "Content")
]


@dataclass(slots=True)
class Description:
    """Column values for each row that an object needs."""

    patient: Fields
    study: Fields
    series: Fields
    instance: Fields
    requests: list[Fields]
    references: list[Fields]
    header: Fields


def value_of(attribute: Attribute, dataset: DataSet, charset: Charset) -> str:
    if attribute.tag not in dataset:
        return ""
    vr, value = dataset[attribute.tag]
    if not value or not isinstance(value, bytes):
        return ""
    return (_remembered if len(value) <= MAX_KEY_LENGTH else _understood)(attribute.tag, vr, value, charset)


def _understood(tag: int, vr: str, value: bytes, charset: Charset) -> str:
    attribute, text = attributes.ATTRIBUTES[tag], charsets.text({tag: (vr, value)}, tag, charset)
    if "\\" in text and attribute.vr not in ("LT", "ST"):
        text = "\\".join(value.strip() for value in text.split("\\"))
    if not (read := _READERS.get(attribute.vr)):
        return text
    # Two birth dates that we cannot read may still tell two people apart.
    return read(text) or (text if attribute.tag == _BIRTH_DATE else "")


# Objects that travel together repeat nearly all their values.
_remembered = lru_cache(maxsize=1024)(_understood)


def describe(dataset: DataSet) -> Description:
    charset = charsets.of(dataset)
    patient, study, series, instance = (
        {one.field: value_of(one, dataset, charset) if one.tag in dataset else "" for one in stored}
        for stored in _STORED_BY_LEVEL
    )
    _check_identity(dataset, patient)
    stated_uids = (study["uid"], series["uid"], instance["uid"], instance["sop_class_uid"])
    instance["filing_hash"] = filing_hash(patient.values(), *stated_uids)
    study["accession_number"] = study["accession_number"][:MAX_KEY_LENGTH]
    study["patient_age"] = study["patient_age"] or values.age_on(patient["birth_date"], study["date"]) or ""
    study["referring_physician_key"] = physician_key(study["referring_physician"])
    series["performing_physician_key"] = physician_key(series["performing_physician"])
    instance["acquired_at"] = instance["acquired_at"] or _acquired_at(dataset)
    instance["series_laterality"] = series["laterality"]
    instance["laterality"] = instance["laterality"] or series["laterality"]
    requests = [
        _item_fields(item, attributes.REQUEST_FIELDS, charset)
        for item in items(dataset, attributes.REQUEST_SEQUENCE)[:MAX_INDEXED_ITEMS]
    ]
    bulk: dict[str, str] = {}
    data = packed_header(without_bulk(dataset, bulk))
    header = {"data": data, "bulk": " ".join(f"{path}:{vr}" for path, vr in bulk.items())}
    return Description(patient, study, series, instance, requests, _references(dataset, charset), header)


def filing_hash(patient: Iterable[str], *uids: str) -> str:
    """Of the patient's values in the table's order, and the study, series, instance and class UIDs."""
    return blake3("\0".join((*patient, *uids)).encode(errors="replace")).hexdigest(16)


def packed_header(header: DataSet) -> bytes:
    # Setting up zlib's usual tables takes longer than packing a short header.
    packer = zlib.compressobj(1, wbits=12, memLevel=4)
    return packer.compress(encoder.encode(header, syntaxes.EXPLICIT_LITTLE)) + packer.flush()


def read_header(data: bytes | memoryview) -> DataSet:
    # Delimiters that we added count as elements, so the stored form may have more than the object had.
    return parser.parse(zlib.decompress(data), syntaxes.EXPLICIT_LITTLE, max_elements=3 * parser.MAX_ELEMENTS)


def read_headers(packed: Sequence[bytes | memoryview]) -> Iterator[DataSet]:
    """Of one series. Most differ from the first in a few short values, so only those are parsed."""
    if not packed:
        return
    yield (first := read_header(packed[0]))
    is_worth_it = len(packed) > 2 and len(packed[0]) < _SHORT_HEADER_SIZE
    pattern = [(tag, encoder.encode({tag: first[tag]}, syntaxes.EXPLICIT_LITTLE)) for tag in first if is_worth_it]
    for data in packed[1:]:
        yield (is_worth_it and _varied(first, pattern, zlib.decompress(data))) or read_header(data)


def _varied(first: DataSet, pattern: list[tuple[int, bytes]], raw: bytes) -> DataSet:
    """Empty unless `raw` has the same elements and sequences."""
    header, at = dict(first), 0
    for tag, element in pattern:
        if raw.startswith(element, at):
            at += len(element)
        elif (vr := first[tag][0]) not in vrs.LONG_LENGTH and raw.startswith(element[:6], at):
            start, at = at + 8, at + 8 + int.from_bytes(raw[at + 6 : at + 8], "little")
            header[tag] = (vr, raw[start:at])
        else:
            return {}
    return header if at == len(raw) else {}


def name_keys(name: str) -> Fields:
    keys = ["^".join(part[:MAX_NAME_COMPONENT] for part in key.split("^")) for key in names.search_keys(name)]
    first, second, third, *_ = (*keys, None, None, None)
    return {"name_key_1": first or "", "name_key_2": second, "name_key_3": third, "words": names.search_words(name)}


def physician_key(text: str) -> str:
    return "\\".join(key for name in text.split("\\") for key in names.search_keys(name)) if text else ""


def _check_identity(dataset: DataSet, patient: Fields) -> None:
    """Cutting these short could make two people look like one."""
    for tag in _IDENTIFYING:
        field = attributes.ATTRIBUTES[tag].field
        too_long = field != "name" and len(patient[field]) > MAX_KEY_LENGTH
        if too_long or (tag in dataset and isinstance(dataset[tag][1], (Bulk, list))):
            raise InvalidValue(f"{tags.describe(tag)} is too long, or is not text.")


def _acquired_at(dataset: DataSet) -> str:
    for date_tag, time_tag in _ACQUISITION_FALLBACKS:
        if day := values.read_date(ascii_text(dataset, date_tag)):
            return day + (values.read_time(ascii_text(dataset, time_tag)) or "")
    return ""


def _item_fields(item: DataSet, columns: dict[int, str], inherited: Charset) -> Fields:
    charset = charsets.of(item, inherited)
    return {field: charsets.text(item, tag, charset)[:MAX_KEY_LENGTH] for tag, field in columns.items()}


def _references(dataset: DataSet, charset: Charset) -> list[Fields]:
    rows = []
    for sequence in attributes.REFERENCE_SEQUENCES:
        for item in items(dataset, sequence)[:MAX_INDEXED_ITEMS]:
            target = {"sequence": sequence} | _item_fields(item, attributes.REFERENCE_FIELDS, charset)
            for purpose in items(item, attributes.PURPOSE_SEQUENCE)[:4] or [{}]:
                rows.append(target | _item_fields(purpose, attributes.PURPOSE_FIELDS, charset))
    return rows


def insert_details(instance_key: int, description: Description) -> None:
    prepared_sql.insert(Header, description.header | {"instance_id": instance_key})
    for reference in description.references:
        prepared_sql.insert(Reference, reference | {"instance_id": instance_key})
