"""The one way out of the archive.

An instance leaves under the patient, study and series that its rows name. If its header agrees with them, and
the receiver takes its syntax, it leaves byte for byte. A file whose checksum fails does not leave at all.
"""

import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from django.db.models import QuerySet

from forum.archive import files, indexing
from forum.archive.attributes import ATTRIBUTES, STORED, Level
from forum.archive.errors import NoFittingSyntax, Unavailable
from forum.archive.models import Instance, Series
from forum.batches import in_batches
from forum.imaging import charsets, decompression, part10, recoding, syntaxes, tags, uids
from forum.imaging.dataset import BytesSource, DataSet, Source, read_chunks
from forum.imaging.encoder import Encoder
from forum.imaging.errors import Undecodable, Unreadable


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


def with_headers(instances: QuerySet[Instance]) -> Iterator[Instance]:
    """With their owners too, which are read once for each series."""
    known: dict[int, Series] = {}
    for instance in in_batches(instances.select_related(None).select_related("header")):
        if instance.series_id not in known:
            known[instance.series_id] = Series.objects.select_related("study__patient").get(pk=instance.series_id)
        instance.series = known[instance.series_id]
        yield instance


@contextmanager
def opened(instance: Instance, accepted: Collection[str], latin1: bool = False) -> Iterator[Outgoing]:
    """In the stored syntax if it is `accepted`, else uncompressed. `latin1` turns UTF-8 into Latin-1."""
    syntax = instance.syntax if instance.syntax in accepted else syntaxes.best_uncompressed(list(accepted))
    if not syntax:
        raise NoFittingSyntax(f"The receiver takes neither {uids.name(instance.syntax)} nor an uncompressed syntax.")
    with ExitStack() as stack:
        source = stack.enter_context(files.open_intact(instance))
        if syntax == instance.syntax and not latin1 and _is_filed_as_it_says(instance):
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


def filing(instance: Instance) -> dict[int, str]:
    """The values that the rows decide, whatever the file says."""
    study = instance.series.study
    return {attribute.tag: getattr(study.patient, attribute.field) for attribute in STORED[Level.PATIENT]} | {
        tags.STUDY_INSTANCE_UID: study.uid,
        tags.SERIES_INSTANCE_UID: instance.series.uid,
        tags.SOP_INSTANCE_UID: instance.uid,
        tags.SOP_CLASS_UID: instance.sop_class_uid,
    }


def _is_filed_as_it_says(instance: Instance) -> bool:
    return instance.filing_hash == indexing.filing_hash(filing(instance).values())


def _with_current_values(instance: Instance, dataset: DataSet, latin1: bool) -> DataSet:
    """The very same data set, if nothing needs to change."""
    current = filing(instance)
    charset = charsets.of(dataset)
    changes = {
        tag: value for tag, value in current.items() if indexing.value_of(ATTRIBUTES[tag], dataset, charset) != value
    }
    wanted = None
    if latin1 and (charset.is_utf8 or not all(map(charset.holds, changes.values()))):
        wanted = charsets.LATIN1
    return recoding.with_values(dataset, changes, wanted) if changes or wanted else dataset


def header(instance: Instance) -> DataSet:
    """The stored header with the current values. It needs no file."""
    return _with_current_values(instance, indexing.read_header(instance.header.data), latin1=False)
