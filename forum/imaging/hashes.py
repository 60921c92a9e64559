"""BLAKE3 hashes of what a data set says, whichever uncompressed syntax and character set it is written in."""

import struct
from collections.abc import Callable, Container, Iterator

from blake3 import blake3

from forum.imaging import charsets, format1_text, tags, vrs
from forum.imaging.charsets import Charset
from forum.imaging.dataset import Bulk, DataSet
from forum.imaging.parser import MAX_DEPTH, as_sequence, fragments

_ENCODING = {tags.SPECIFIC_CHARACTER_SET, tags.TRAILING_PADDING}
# What we, or another archive, may change to say whose object this is and where it is kept.
_FILING = {
    tags.named(keyword)
    for keyword in (
        "SOPInstanceUID",
        "StudyInstanceUID",
        "StudyID",
        "StudyDate",
        "StudyTime",
        "StudyDescription",
        "AccessionNumber",
        "ReferringPhysicianName",
        "AdmittingDiagnosesDescription",
        "SeriesInstanceUID",
        "SeriesDescription",
        "RetrieveAETitle",
        "InstanceAvailability",
        "InstanceCoercionDateTime",
        "OriginalAttributesSequence",
        "RequestAttributesSequence",
        "ReferencedPatientSequence",
        "ReferencedStudySequence",
        "ReferencedRequestSequence",
        "IssuerOfAccessionNumberSequence",
    )
}
_PATIENT_AND_VISIT_GROUPS = (0x0010, 0x0038)


def content_tag(dataset: DataSet) -> int | None:
    """Return the tag of the pixels or the document, if the data set has either."""
    for tag in tags.CONTENT:
        value = dataset[tag][1] if tag in dataset else None
        if isinstance(value, Bulk) and value.length:
            return tag
    return None


def content_hash(dataset: DataSet) -> str:
    """Return a hash of the pixels or the document.

    An object with neither is hashed by its other values, except those that say whose it is and where it is filed.
    """
    content = content_tag(dataset)
    if content:
        vr, value = dataset[content]
        assert isinstance(value, Bulk)
        digest = blake3()
        for chunk in _bulk_chunks(vr, value):
            digest.update(chunk)
        return digest.hexdigest()
    return fingerprint(dataset, _FILING | {tag for tag in dataset if tag >> 16 in _PATIENT_AND_VISIT_GROUPS})


def fingerprint(dataset: DataSet, ignored: Container[int] = ()) -> str:
    """Return a hash of every value in the data set, except those of the `ignored` top-level tags."""
    digest = blake3()
    kept = {tag: element for tag, element in dataset.items() if tag not in ignored}
    _feed(digest.update, kept, charsets.of(dataset), depth=0)
    return digest.hexdigest()


def _bulk_chunks(vr: str, value: Bulk) -> Iterator[bytes]:
    """Yield a large value in the form that is hashed: its fragments if it is compressed, else padded little endian."""
    if value.encapsulated:
        parts = fragments(value)
        next(parts, None)  # The offset table, which senders fill or empty as they like.
        for part in parts:
            yield from part.chunks()
        return
    for chunk in value.chunks():
        yield vrs.swapped(vr, chunk) if value.big_endian else chunk
    yield vrs.padding(vr) if value.length % 2 else b""


def _feed(update: Callable[[bytes], object], dataset: DataSet, inherited: Charset, depth: int) -> None:
    """Pass each element to a hash's `update`, in one form for every uncompressed syntax and character set.

    Stored hashes were made from exactly these bytes, so the form must not change.
    """
    charset = charsets.of(dataset, inherited)
    for tag in sorted(dataset):
        if tags.is_group_length(tag) or tag in _ENCODING:
            continue
        vr, value = dataset[tag]
        may_nest = vr == "SQ" or (vr == "UN" and depth < MAX_DEPTH)
        sequence = as_sequence(value) if may_nest else None
        if sequence is not None:
            update(struct.pack("<IQ", tag, len(sequence)))
            for item in sequence:
                _feed(update, item, charset, depth + 1)
                update(struct.pack("<I", tags.ITEM_END))
        elif isinstance(value, Bulk):
            update(struct.pack("<I", tag))
            for chunk in _bulk_chunks(vr, value):
                update(chunk)
        elif isinstance(value, bytes):
            if vr in vrs.TEXT:
                value = format1_text.decode(value, vr, charset.terms).rstrip(" ").encode()
            if len(value) % 2:
                value += vrs.padding(vr)
            if vr in vrs.SPACE_PADDED and not tags.is_private(tag):
                value = value.rstrip(b" \0")
            update(struct.pack("<IQ", tag, len(value)) + value)
