"""The one way out of the archive.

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

_OF_STUDY = [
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
# The patient and the visit.
_PERSONAL_GROUPS = (0x0010, 0x0038)
_PERSONAL = {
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
    syntax: str
    # The encoded data set, without file meta information.
    chunks: Iterable[bytes | memoryview]

    def as_file(self, instance: Instance) -> Iterator[bytes | memoryview]:
        yield part10.header(instance.sop_class_uid, instance.uid, self.syntax)
        yield from self.chunks


def with_owners(instances: QuerySet[Instance]) -> QuerySet[Instance]:
    """Loads all that `opened` needs, so that it makes no query."""
    return instances.select_related("series__study__patient")


class HeaderRow(NamedTuple):
    uid: str
    sop_class_uid: str
    syntax: str
    is_refiled: bool
    changed_hands: bool
    data: bytes
    bulk: str
    corrected_eye: str | None = None


def headers_by_series(instances: QuerySet[Instance]) -> Iterator[tuple[Series, list[HeaderRow]]]:
    """A long series comes in several pieces."""
    columns = [f"header__{name}" if name in ("data", "bulk") else name for name in HeaderRow._fields]
    listed = list(instances.order_by("series", "pk").values_list("series", "pk"))
    for start in range(0, len(listed), 200):
        batch = listed[start : start + 200]
        rows = list(Instance.objects.filter(pk__in=[key for _, key in batch]).values_list("series", "pk", *columns))
        owners = Series.objects.select_related("study__patient").in_bulk({key for key, _ in batch})
        # What has been reassigned meanwhile is left out.
        kept = sorted(set(batch) & {row[:2] for row in rows})
        by_key = {row[1]: HeaderRow(*row[2:]) for row in rows}
        for series_key, pairs in groupby(kept, lambda pair: pair[0]):
            yield owners[series_key], [by_key[key] for _, key in pairs]


@contextmanager
def opened(instance: Instance, accepted: Collection[str], latin1: bool = False) -> Iterator[Outgoing]:
    """In the stored syntax if it is `accepted`, else uncompressed. `latin1` turns UTF-8 into Latin-1."""
    with ExitStack() as stack:
        source = stack.enter_context(nearline.opened(instance))
        syntax = instance.syntax if instance.syntax in accepted else syntaxes.best_uncompressed(list(accepted))
        if not syntax:
            raise NoFittingSyntax(
                f"The receiver takes neither {uids.name(instance.syntax)} nor an uncompressed syntax."
            )
        if syntax == instance.syntax and not latin1 and is_filed_as_it_says(instance):
            yield Outgoing(syntax, _rest_of(source, part10.read_meta(source.read(0, part10.HEAD_SIZE)).offset))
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
    return [memoryview(source.data)[offset:]] if isinstance(source, BytesSource) else read_chunks(source, offset)


def filing_of_series(series: Series) -> dict[int, str]:
    """The values that the rows decide, whatever a file says."""
    patient = {attribute.tag: getattr(series.study.patient, attribute.field) for attribute in STORED[Level.PATIENT]}
    return patient | {tags.STUDY_INSTANCE_UID: series.study.uid, tags.SERIES_INSTANCE_UID: series.uid}


def of_new_study(series: Series) -> dict[int, str]:
    """What the rows also decide for an instance that was moved here."""
    study = {tag: getattr(series.study, ATTRIBUTES[tag].field) for tag in _OF_STUDY}
    return study | {tags.named("SeriesDescription"): series.description}


def without_former_owner(dataset: DataSet) -> DataSet:
    """Such as the address and the order of the patient under whom the instance was made by mistake."""
    kept = {attribute.tag for attribute in STORED[Level.PATIENT]}
    return {
        tag: element
        for tag, element in dataset.items()
        if tag in kept or (tag >> 16 not in _PERSONAL_GROUPS and tag not in _PERSONAL)
    }


def corrected(dataset: DataSet, changed_hands: bool, eye: str | None) -> DataSet:
    """Return the data set without a former owner, and with the corrected eye. It is the same one if neither applies."""
    if changed_hands:
        dataset = without_former_owner(dataset)
    return dataset if eye is None else laterality.with_eye(dataset, eye)


def _filing(instance: Instance) -> dict[int, str]:
    own = {tags.SOP_INSTANCE_UID: instance.uid, tags.SOP_CLASS_UID: instance.sop_class_uid}
    return filing_of_series(instance.series) | own | (of_new_study(instance.series) if instance.is_refiled else {})


def is_filed_as_it_says(instance: Instance) -> bool:
    return instance.corrected_eye is None and instance.filing_hash == indexing.filing_hash(_filing(instance).values())


def _with_current_values(instance: Instance, dataset: DataSet, latin1: bool) -> DataSet:
    """The very same data set, if nothing needs to change."""
    current = _filing(instance)
    dataset = corrected(dataset, instance.changed_hands, instance.corrected_eye)
    charset = charsets.of(dataset)
    changes = {
        tag: value for tag, value in current.items() if indexing.value_of(ATTRIBUTES[tag], dataset, charset) != value
    }
    wanted = None
    if latin1 and (
        charset.is_utf8 or recoding.has_undeclared_utf8(dataset) or not all(map(charset.holds, changes.values()))
    ):
        wanted = charsets.LATIN1
    return recoding.with_values(dataset, changes, wanted) if changes or wanted else dataset


def header(instance: Instance) -> DataSet:
    """The stored header with the current values. It needs no file."""
    return _with_current_values(instance, indexing.read_header(instance.header.data), latin1=False)
