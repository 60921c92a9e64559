"""Writes a DICOMDIR record by record (PS3.3 F.3), in flat memory. Offsets are filled in as their targets come."""

import struct
from typing import IO

from forum.archive.models import Instance
from forum.imaging import builder, encoder, part10, syntaxes, uids
from forum.imaging.dataset import DataSet
from forum.media import records

# Where an offset's value lies in a record: after the item's header, and the elements before it.
_NEXT, _LOWER = 16, 38
_ITEM = struct.Struct("<HHI")


def _encoded(dataset: DataSet) -> bytes:
    return encoder.encode(dataset, syntaxes.EXPLICIT_LITTLE)


class Directory:
    """Instances must come grouped by patient, study and series."""

    def __init__(self, file: IO[bytes], name: str, uid: str) -> None:
        self._file = file
        # For each level of the newest branch: the key of its row, and the place of its record.
        self._branch: list[tuple[int, int]] = []
        self._first = 0
        self._start = part10.header(uids.DICOMDIR_CLASS, uid, syntaxes.EXPLICIT_LITTLE)
        self._name = name
        file.write(head := self._head(0))
        self.size = self._head_size = len(head)

    def _head(self, length: int) -> bytes:
        values = {
            "FileSetID": self._name,
            "OffsetOfTheFirstDirectoryRecordOfTheRootDirectoryEntity": self._first,
            "OffsetOfTheLastDirectoryRecordOfTheRootDirectoryEntity": self._branch[0][1] if self._branch else 0,
            "FileSetConsistencyFlag": 0,
            "DirectoryRecordSequence": [],
        }
        return (self._start + _encoded(builder.dataset(values)))[:-4] + struct.pack("<I", length)

    def add(self, instance: Instance, header: DataSet, path: str, syntax: str) -> None:
        series = instance.series
        owners = (("PATIENT", series.study.patient_id), ("STUDY", series.study_id), ("SERIES", series.pk))
        for level, (record_type, key) in enumerate(owners):
            if len(self._branch) <= level or self._branch[level][0] != key:
                self._append(level, key, records.keys_of(record_type, instance, header))
        file = {
            "ReferencedFileID": path.split("/"),
            "ReferencedSOPClassUIDInFile": instance.sop_class_uid,
            "ReferencedSOPInstanceUIDInFile": instance.uid,
            "ReferencedTransferSyntaxUIDInFile": syntax,
        }
        keys = records.keys_of(records.type_of(instance.sop_class_uid), instance, header)
        self._append(len(owners), instance.pk, keys | builder.dataset(file))

    def _append(self, level: int, key: int, keys: DataSet) -> None:
        links = {
            "OffsetOfTheNextDirectoryRecord": 0,
            "RecordInUseFlag": 0xFFFF,
            "OffsetOfReferencedLowerLevelDirectoryEntity": 0,
        }
        record = _encoded(keys | builder.dataset(links))
        if len(self._branch) > level:
            self._write(self._branch[level][1] + _NEXT, struct.pack("<I", self.size))
        elif level:
            self._write(self._branch[-1][1] + _LOWER, struct.pack("<I", self.size))
        self._first = self._first or self.size
        self._branch[level:] = [(key, self.size)]
        self._write(self.size, _ITEM.pack(0xFFFE, 0xE000, len(record)) + record)
        self.size += _ITEM.size + len(record)

    def _write(self, offset: int, data: bytes) -> None:
        self._file.seek(offset)
        self._file.write(data)

    def finished(self) -> IO[bytes]:
        self._write(0, self._head(self.size - self._head_size))
        return self._file
