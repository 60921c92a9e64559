"""DICOM files (PS3.10 section 7): the preamble, the file meta information, and the data set behind them."""

import struct
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

from forum.imaging import syntax_detection, syntaxes, tags, uids, vrs
from forum.imaging.dataset import CHUNK_SIZE, DataSet, FileSource, Source, ascii_text, read_chunks
from forum.imaging.encoder import Encoder
from forum.imaging.errors import Unreadable
from forum.imaging.parser import Parser

PREAMBLE = bytes(128) + b"DICM"
# Enough of a file's start to hold any file meta information.
HEAD_SIZE = 64 * 1024
# A deflated data set may grow to this size, or by this factor, whichever is more.
INFLATED_ALLOWANCE = 256 << 20
MAX_INFLATION = 100

_META_GROUP = 2
_META_GROUP_START = b"\2\0"
# A data set starts with group 8, in either byte order.
_DATASET_STARTS = (b"\x08\0", b"\0\x08")
_GROUP_LENGTH = tags.named("FileMetaInformationGroupLength")
_CLASS = tags.named("MediaStorageSOPClassUID")
_INSTANCE = tags.named("MediaStorageSOPInstanceUID")
_SYNTAX = tags.named("TransferSyntaxUID")
_SOURCE_TITLE = tags.named("SourceApplicationEntityTitle")
_element = Encoder(syntaxes.EXPLICIT_LITTLE).element
_VERSION = _element(tags.named("FileMetaInformationVersion"), "OB", b"\0\1")
_IMPLEMENTATION = _element(
    tags.named("ImplementationClassUID"), "UI", uids.IMPLEMENTATION_CLASS_UID.encode()
) + _element(tags.named("ImplementationVersionName"), "SH", uids.IMPLEMENTATION_VERSION_NAME.encode())


@dataclass(frozen=True, slots=True)
class Meta:
    """What the file meta information, which comes before the data set, says about the object and its encoding."""

    sop_class_uid: str
    sop_instance_uid: str
    syntax: str
    # Where the data set starts.
    offset: int
    # What a second (0002,0010) says, which a sender left at the start of the data set.
    stale_syntax: str = ""


@dataclass(frozen=True, slots=True)
class DicomFile:
    """A parsed file. Its large values are still unread, so it is usable only while the file is open."""

    meta: Meta
    dataset: DataSet
    source: Source
    # Whether the data set can be sent as it is. Receivers abort on an odd length, or on an undeclared encoding.
    is_sound: bool


def header(sop_class_uid: str, sop_instance_uid: str, syntax: str, sender: str = "") -> bytes:
    """Return the preamble and the file meta information, which go before a data set to make it a file."""
    group = (
        _VERSION
        + _element(_CLASS, "UI", sop_class_uid.encode("latin-1"))
        + _element(_INSTANCE, "UI", sop_instance_uid.encode("latin-1"))
        + _element(_SYNTAX, "UI", syntax.encode())
        + _IMPLEMENTATION
        + (_element(_SOURCE_TITLE, "AE", sender.encode()) if sender else b"")
    )
    return PREAMBLE + _element(_GROUP_LENGTH, "UL", struct.pack("<I", len(group))) + group


def missing_header(head: bytes) -> bytes:
    """Return the bytes that must go before `head` to make it the start of a proper DICOM file.

    That is nothing, the preamble, or the meta information too. Raise `Unreadable` if it is not DICOM at all.
    """
    if head[128:132] == b"DICM":
        return b""
    if head[:2] == _META_GROUP_START:
        return PREAMBLE
    if head[:2] in _DATASET_STARTS and len(head) >= 8:
        return header("", "", _sniff_syntax(head))
    raise Unreadable("It is not a DICOM file.")


def _sniff_syntax(start: bytes) -> str:
    """Guess the uncompressed syntax of a data set from the header of its first element."""
    if start[4:6].decode("latin-1") not in vrs.ALL:
        return syntaxes.IMPLICIT_LITTLE
    return syntaxes.EXPLICIT_BIG if start[:1] == b"\0" else syntaxes.EXPLICIT_LITTLE


def read_meta(head: bytes) -> Meta:
    """Read the file meta information from a file's first bytes. Raise `Unreadable` if it is not a DICOM file.

    A second copy of it, which some senders leave in the data set, is passed over.
    """
    if head[128:132] != b"DICM":
        raise Unreadable("It is not a DICOM file.")
    stated: dict[int, list[str]] = {_CLASS: [], _INSTANCE: [], _SYNTAX: []}
    position = _read_group(head, len(PREAMBLE), stated)
    if head[position + 128 : position + 134] == b"DICM" + _META_GROUP_START:
        position = _read_group(head, position + len(PREAMBLE), stated)
    if position >= len(head):
        raise Unreadable("There is no data set after the file meta information.")
    syntax, *stale = stated[_SYNTAX] or [_sniff_syntax(head[position : position + 8])]
    sop_class = next(iter(stated[_CLASS]), "")
    sop_instance = next(iter(stated[_INSTANCE]), "")
    return Meta(sop_class, sop_instance, syntax, position, stale[-1] if stale else "")


def _read_group(head: bytes, position: int, stated: dict[int, list[str]]) -> int:
    """Add the values of group 2 to `stated`, and return where the group ends."""
    # The group length is often wrong or absent, so the group ends where another begins.
    while head[position : position + 2] == _META_GROUP_START and position + 12 <= len(head):
        number, code, length, long_length = struct.unpack_from("<2xH2sHI", head, position)
        vr = code.decode("latin-1")
        if vr in vrs.LONG_LENGTH:
            position += 4
            length = long_length
        elif vr not in vrs.ALL:
            # The element is implicit, so its length stands where the VR would.
            length = struct.unpack_from("<I", head, position + 4)[0]
        tag = _META_GROUP << 16 | number
        start = position + 8
        position = start + length
        if tag in stated:
            value = ascii_text({tag: (vr, head[start:position])}, tag)
            if value:
                stated[tag].append(value)
    return position


@contextmanager
def read(source: Source, scratch: Path) -> Iterator[DicomFile]:
    """Parse a DICOM file, for use in a `with` block. Raise `Unreadable` if it is broken.

    A deflated data set is inflated into a nameless file in the `scratch` folder. If the pixels contradict the declared
    syntax, the result names the true one.
    """
    meta = read_meta(source.read(0, HEAD_SIZE))
    if meta.syntax not in syntaxes.STORABLE:
        raise Unreadable("Its transfer syntax is not a standard one.")
    with ExitStack() as stack:
        if syntaxes.is_deflated(meta.syntax):
            inflated = stack.enter_context(tempfile.TemporaryFile(dir=scratch))
            _inflate(source, meta.offset, inflated)
            parser = Parser(FileSource(inflated.fileno()))
            dataset = parser.parse(meta.syntax)
        else:
            parser = Parser(source)
            dataset = parser.parse(meta.syntax, meta.offset)
        if not any(tag >> 16 > _META_GROUP for tag in dataset):
            raise Unreadable("The data set is empty.")
        is_sound = not parser.irregular and (source.size - meta.offset) % 2 == 0
        # File meta information does not belong in the data set. Asking `min` first spares most files the slower scan.
        if min(dataset) >> 16 <= _META_GROUP and any(tag >> 16 == _META_GROUP for tag in dataset):
            dataset = {tag: element for tag, element in dataset.items() if tag >> 16 != _META_GROUP}
            is_sound = False
        syntax = syntax_detection.of(dataset, meta.syntax, meta.stale_syntax)
        if syntax != meta.syntax:
            meta = replace(meta, syntax=syntax)
            is_sound = False
        yield DicomFile(meta, dataset, source, is_sound)


def _inflate(source: Source, offset: int, target: IO[bytes]) -> None:
    """Inflate the data set at `offset` into `target`. Raise `Unreadable` if it is damaged, cut off or too large."""
    limit = max(INFLATED_ALLOWANCE, source.size * MAX_INFLATION)
    inflater = zlib.decompressobj(wbits=-zlib.MAX_WBITS)
    for chunk in read_chunks(source, offset):
        while not inflater.eof:
            try:
                data = inflater.decompress(chunk, CHUNK_SIZE)
            except zlib.error as error:
                raise Unreadable("The deflated data set is damaged.") from error
            target.write(data)
            if target.tell() > limit:
                raise Unreadable(f"The deflated data set grows past {limit >> 20} MB.")
            chunk = inflater.unconsumed_tail
            if not chunk and not data:
                break
        if inflater.eof:
            target.flush()
            return
    raise Unreadable("The deflated data set is cut off.")
