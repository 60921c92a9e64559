"""Prepares an instance to be sent. This is the one way out of the archive, whichever door it leaves through.

An instance leaves under the patient, study and series that its rows name. If its header agrees with them, and
the receiver takes its syntax, it leaves byte for byte. A file whose checksum fails does not leave at all.
"""

import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from django.db.models import QuerySet

from forum.archive import indexing
from forum.archive.attributes import ATTRIBUTES, STORED, Level
from forum.archive.errors import NoFittingSyntax, Unavailable
from forum.archive.models import Instance, Series
from forum.archive.storage import files, nearline
from forum.imaging import charsets, decompression, laterality, part10, recoding, syntaxes, tags, uids
from forum.imaging.dataset import BytesSource, DataSet, Source, read_chunks
from forum.imaging.encoder import Encoder
from forum.imaging.errors import Undecodable, Unreadable

_HEADERS_PER_QUERY = 200

# The study's attributes that the rows decide for an instance that was moved to another study.
_STUDY_TAGS = [
    tags.named(keyword)
    for keyword in (
        "StudyID",
        "StudyDate",
        "StudyTime",
        "AccessionNumber",
        "ReferringPhysicianName",
        "AdmittingDiagnosesDescription",
        "StudyDescription",
    )
]
# What is removed from an instance that was moved to another patient. The groups describe the patient and the visit.
_PERSONAL_GROUPS = (0x0010, 0x0038)
_PERSONAL_SEQUENCES = {
    tags.named(f"{name}Sequence")
    for name in (
        "OriginalAttributes",
        "RequestAttributes",
        "ReferencedPatient",
        "ReferencedStudy",
        "ReferencedRequest",
        "IssuerOfAccessionNumber",
    )
}


@dataclass(frozen=True, slots=True)
class Outgoing:
    """An instance that is ready to be sent, in one transfer syntax."""

    syntax: str
    # The encoded data set, without file meta information.
    chunks: Iterable[bytes | memoryview]

    def as_file(self, instance: Instance) -> Iterator[bytes | memoryview]:
        """Yield the chunks of a whole DICOM file: the preamble and meta information, and then the data set."""
        yield part10.header(instance.sop_class_uid, instance.uid, self.syntax)
        yield from self.chunks


def with_owners(instances: QuerySet[Instance]) -> QuerySet[Instance]:
    """Return the query with each instance's series, study and patient joined, so that `opened` makes no query."""
    return instances.select_related("series__study__patient")


class HeaderRow(NamedTuple):
    """An instance's packed header, with the columns that are needed to bring it up to date."""

    uid: str
    sop_class_uid: str
    syntax: str
    is_refiled: bool
    changed_hands: bool
    data: bytes
    bulk: str
    corrected_eye: str | None = None


def headers_by_series(instances: QuerySet[Instance]) -> Iterator[tuple[Series, list[HeaderRow]]]:
    """Yield each series of these instances with their headers. A long series is yielded several times, in pieces."""
    columns = [f"header__{name}" if name in ("data", "bulk") else name for name in HeaderRow._fields]
    # Each pair holds the primary keys of a series and an instance.
    pairs = list(instances.order_by("series", "pk").values_list("series", "pk"))
    for start in range(0, len(pairs), _HEADERS_PER_QUERY):
        batch = pairs[start : start + _HEADERS_PER_QUERY]
        instance_keys = [instance_key for _, instance_key in batch]
        series_keys = {series_key for series_key, _ in batch}
        rows = list(Instance.objects.filter(pk__in=instance_keys).values_list("series", "pk", *columns))
        series_by_pk = Series.objects.select_related("study__patient").in_bulk(series_keys)
        header_by_pair = {row[:2]: HeaderRow(*row[2:]) for row in rows}
        # An instance that has been reassigned meanwhile is in another series, and so is left out.
        unmoved = sorted(header_by_pair.keys() & batch)
        for series_key, pairs_of_series in groupby(unmoved, lambda pair: pair[0]):
            yield series_by_pk[series_key], [header_by_pair[pair] for pair in pairs_of_series]


@contextmanager
def opened(instance: Instance, accepted: Collection[str], latin1: bool = False) -> Iterator[Outgoing]:
    """Open an instance for sending, with the values that its rows have. Raise `Unavailable` if it cannot be sent.

    It is in the stored transfer syntax if that is `accepted`, and otherwise uncompressed. `latin1` turns UTF-8 into
    Latin-1.
    """
    with ExitStack() as stack:
        source = stack.enter_context(nearline.opened(instance))
        syntax = instance.syntax if instance.syntax in accepted else syntaxes.best_uncompressed(list(accepted))
        if not syntax:
            raise NoFittingSyntax(
                f"The receiver takes neither {uids.name(instance.syntax)} nor an uncompressed syntax."
            )
        if syntax == instance.syntax and not latin1 and is_filed_as_it_says(instance):
            meta = part10.read_meta(source.read(0, part10.HEAD_SIZE))
            yield Outgoing(syntax, _rest_of(source, meta.offset))
            return
        try:
            file = stack.enter_context(part10.read(source, files.scratch_folder()))
            dataset = _with_current_values(instance, file.dataset, latin1)
            if syntax != instance.syntax and not syntaxes.is_native(instance.syntax):
                scratch = stack.enter_context(tempfile.TemporaryFile(dir=files.scratch_folder()))
                dataset = decompression.decompressed(dataset, instance.syntax, scratch)
        except Undecodable as error:
            raise NoFittingSyntax(str(error)) from error
        except Unreadable as error:
            raise Unavailable(str(error)) from error
        if dataset is file.dataset and syntax == instance.syntax and file.is_sound:
            yield Outgoing(syntax, _rest_of(source, file.meta.offset))
        else:
            yield Outgoing(syntax, Encoder(syntax).chunks(dataset))


def _rest_of(source: Source, offset: int) -> Iterable[bytes | memoryview]:
    """Return the chunks of a file from `offset` to its end, without a copy if the file is in memory."""
    if isinstance(source, BytesSource):
        return [memoryview(source.data)[offset:]]
    return read_chunks(source, offset)


def filing_of_series(series: Series) -> dict[int, str]:
    """Return, by tag, the patient's values and the study and series UIDs. These override what a file says."""
    patient = {attribute.tag: getattr(series.study.patient, attribute.field) for attribute in STORED[Level.PATIENT]}
    return patient | {tags.STUDY_INSTANCE_UID: series.study.uid, tags.SERIES_INSTANCE_UID: series.uid}


def of_new_study(series: Series) -> dict[int, str]:
    """Return, by tag, the study's and series' values that also override the file of an instance moved here."""
    study = {tag: getattr(series.study, ATTRIBUTES[tag].field) for tag in _STUDY_TAGS}
    return study | {tags.named("SeriesDescription"): series.description}


def without_former_owner(dataset: DataSet) -> DataSet:
    """Return the data set without the details of the patient under whom it was made by mistake.

    That removes their address and their order, for example. The indexed attributes stay, to be overwritten.
    """
    kept = {attribute.tag for attribute in STORED[Level.PATIENT]}
    return {
        tag: element
        for tag, element in dataset.items()
        if tag in kept or (tag >> 16 not in _PERSONAL_GROUPS and tag not in _PERSONAL_SEQUENCES)
    }


def corrected(dataset: DataSet, changed_hands: bool, eye: str | None) -> DataSet:
    """Return the data set without a former owner, and with the corrected eye. It is the same one if neither applies."""
    if changed_hands:
        dataset = without_former_owner(dataset)
    return dataset if eye is None else laterality.with_eye(dataset, eye)


def _values_from_rows(instance: Instance) -> dict[int, str]:
    """Return, by tag, all the values that the rows decide for this instance."""
    own_uids = {tags.SOP_INSTANCE_UID: instance.uid, tags.SOP_CLASS_UID: instance.sop_class_uid}
    values = filing_of_series(instance.series) | own_uids
    if instance.is_refiled:
        values |= of_new_study(instance.series)
    return values


def is_filed_as_it_says(instance: Instance) -> bool:
    """Return whether the file is known to agree with the rows, so that it can be sent without being parsed."""
    if instance.corrected_eye is not None:
        return False
    return instance.filing_hash == indexing.filing_hash(_values_from_rows(instance).values())


def _with_current_values(instance: Instance, dataset: DataSet, latin1: bool) -> DataSet:
    """Return the data set with the rows' values and corrections. It is the same object if nothing needs to change."""
    current = _values_from_rows(instance)
    dataset = corrected(dataset, instance.changed_hands, instance.corrected_eye)
    charset = charsets.of(dataset)
    changes = {
        tag: value for tag, value in current.items() if indexing.value_of(ATTRIBUTES[tag], dataset, charset) != value
    }
    needs_latin1 = latin1 and (
        charset.is_utf8 or recoding.has_undeclared_utf8(dataset) or not all(map(charset.holds, changes.values()))
    )
    if not changes and not needs_latin1:
        return dataset
    return recoding.with_values(dataset, changes, charsets.LATIN1 if needs_latin1 else None)


def header(instance: Instance) -> DataSet:
    """Return an instance's stored header, with the values that its rows have. This does not need the file."""
    return _with_current_values(instance, indexing.read_header(instance.header.data), latin1=False)
