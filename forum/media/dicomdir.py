"""Writes a DICOMDIR, the table of contents of a disc, record by record and in flat memory (PS3.3 F.3).

Records form a tree of patients, studies, series and instances. Each holds the offsets of its next sibling and its first
child, which are filled in when those are written.
"""

import struct
from typing import IO, NamedTuple

from forum.archive.models import Instance
from forum.db.keys import PrimaryKey
from forum.imaging import builder, encoder, part10, syntaxes, uids
from forum.imaging.dataset import DataSet
from forum.media import records

# Where an offset's value lies in a record: after the item's header, and the elements before it.
_NEXT_SIBLING_FIELD = 16
_FIRST_CHILD_FIELD = 38
_ITEM = struct.Struct("<HHI")
_ITEM_TAG = (0xFFFE, 0xE000)
_IN_USE = 0xFFFF


class _Record(NamedTuple):
    """A record that has been written: the database row that it stands for, and where it starts in the file."""

    pk: PrimaryKey
    offset: int


def _encoded(dataset: DataSet) -> bytes:
    return encoder.encode(dataset, syntaxes.EXPLICIT_LITTLE)


class Directory:
    """A DICOMDIR that is being written to `file`. Instances must come grouped by patient, study and series."""

    def __init__(self, file: IO[bytes], name: str, uid: str) -> None:
        self._file = file
        # The newest record at each level, from the patient down.
        self._branch: list[_Record] = []
        self._first_offset = 0
        self._file_header = part10.header(uids.DICOMDIR_CLASS, uid, syntaxes.EXPLICIT_LITTLE)
        self._name = name
        head = self._head(0)
        file.write(head)
        self.size = self._head_size = len(head)

    def _head(self, records_length: int) -> bytes:
        """Return all that comes before the first record, given how many bytes the records take."""
        values = {
            "FileSetID": self._name,
            "OffsetOfTheFirstDirectoryRecordOfTheRootDirectoryEntity": self._first_offset,
            "OffsetOfTheLastDirectoryRecordOfTheRootDirectoryEntity": self._branch[0].offset if self._branch else 0,
            "FileSetConsistencyFlag": 0,
            "DirectoryRecordSequence": [],
        }
        head = self._file_header + _encoded(builder.dataset(values))
        # The last four bytes are the length of the sequence, which was encoded empty.
        return head[:-4] + struct.pack("<I", records_length)

    def add(self, instance: Instance, header: DataSet, path: str, syntax: str) -> None:
        """Write the record for an instance's file, after those for its patient, study and series if they are new."""
        series = instance.series
        owners = (("PATIENT", series.study.patient_id), ("STUDY", series.study_id), ("SERIES", series.pk))
        for level, (record_type, pk) in enumerate(owners):
            if len(self._branch) <= level or self._branch[level].pk != pk:
                self._append(level, pk, records.keys_of(record_type, instance, header))
        file_reference = {
            "ReferencedFileID": path.split("/"),
            "ReferencedSOPClassUIDInFile": instance.sop_class_uid,
            "ReferencedSOPInstanceUIDInFile": instance.uid,
            "ReferencedTransferSyntaxUIDInFile": syntax,
        }
        attributes = records.keys_of(records.type_of(instance.sop_class_uid), instance, header)
        self._append(len(owners), instance.pk, attributes | builder.dataset(file_reference))

    def _append(self, level: int, pk: PrimaryKey, attributes: DataSet) -> None:
        """Write a record at the end, and point to it from its previous sibling or, if it has none, its parent."""
        links = {
            "OffsetOfTheNextDirectoryRecord": 0,
            "RecordInUseFlag": _IN_USE,
            "OffsetOfReferencedLowerLevelDirectoryEntity": 0,
        }
        record = _encoded(attributes | builder.dataset(links))
        offset = self.size
        if len(self._branch) > level:
            sibling = self._branch[level]
            self._write(sibling.offset + _NEXT_SIBLING_FIELD, struct.pack("<I", offset))
        elif level > 0:
            parent = self._branch[-1]
            self._write(parent.offset + _FIRST_CHILD_FIELD, struct.pack("<I", offset))
        if not self._first_offset:
            self._first_offset = offset
        self._branch[level:] = [_Record(pk, offset)]
        self._write(offset, _ITEM.pack(*_ITEM_TAG, len(record)) + record)
        self.size += _ITEM.size + len(record)

    def _write(self, offset: int, data: bytes) -> None:
        self._file.seek(offset)
        self._file.write(data)

    def finished(self) -> IO[bytes]:
        """Write the final offsets and length into the head of the file, and return the file."""
        self._write(0, self._head(self.size - self._head_size))
        return self._file
