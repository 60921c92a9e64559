"""Makes DICOM files of the metadata and the bulk data parts of a STOW request (PS3.18 10.5.1.3 and 10.5.2)."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any
from urllib.parse import unquote

from dicomweb import accept, stow_defaults, stow_json, stow_pixels, stow_xml
from dicomweb.endpoints import Problem
from dicomweb.multipart import Malformed
from dicomweb.stow_parts import RequestPart, Role
from dicomweb.stow_pixels import BulkPart
from dicomweb.stow_spool import Spool
from forum.archive.errors import OutOfSpace
from forum.archive.models import StorageSettings
from forum.imaging import charsets, encoder, hashes, part10, syntaxes, tags, uids
from forum.imaging.dataset import Bulk, DataSet, Value, ascii_text
from forum.imaging.errors import Undecodable, Unreadable
from forum.web.responses import Chunks

MAX_INSTANCES = 100_000

_SYNTAX = tags.named("TransferSyntaxUID")
_AVAILABLE_SYNTAX = tags.named("AvailableTransferSyntaxUID")
_FILE_META_GROUP = 0x0002
_MAX_UID_LENGTH = 128
# The byte order marks and white space that may come before the first character, in UTF-8 or UTF-16.
_MARKS_AND_SPACES = b"\xef\xbb\xbf\xfe\xff\0 \t\r\n"
# These attributes are dropped. They describe a search's answer, or fragments that we lay out anew.
_NOT_OF_THE_INSTANCE = {
    tags.named(keyword)
    for keyword in (
        "AvailableTransferSyntaxUID",
        "RetrieveURL",
        "InstanceAvailability",
        "ExtendedOffsetTable",
        "ExtendedOffsetTableLengths",
        "EncapsulatedPixelDataValueTotalLength",
    )
}


@dataclass(slots=True)
class Assembled:
    """One instance as the chunks of a DICOM file, or the error that kept it from being made."""

    sop_class_uid: str = ""
    sop_instance_uid: str = ""
    chunks: Chunks = ()
    error: Exception | None = None
    # What the sender stated for each attribute that was given another value.
    replaced: DataSet = field(default_factory=dict)


def _normalized_location(name: str) -> str:
    """Return a Content-Location or a BulkDataURI without brackets, quotes and percent-encoding, for comparing."""
    return unquote(name.strip().strip('<>"'))


def _parse_metadata(metadata: bytes, content_type: str) -> list[Any]:
    """Return the attributes of each instance in a metadata part.

    Its first character tells JSON from XML. If that fits neither, its Content-Type says which was meant.
    """
    kind, parameters = accept.parse(content_type)
    first = metadata.lstrip(_MARKS_AND_SPACES)[:1]
    if not first:
        raise Unreadable("A part with metadata is empty.")
    is_xml = first == b"<" or (first not in b"[{" and kind.endswith("xml"))
    parse = stow_xml.parse if is_xml else stow_json.parse
    return parse(metadata, parameters.get("charset", ""))


def _stated_uid(attributes: Any, tag: int) -> str:
    """Return one UID from an instance's metadata, or an empty string if it cannot be read.

    It is read by itself, so that a failure in the rest can be reported under it.
    """
    if isinstance(attributes, dict):
        attribute = attributes.get(f"{tag:08X}") or attributes.get(tags.describe(tag))
        with suppress(Unreadable):
            return ascii_text(stow_json.dataset({f"{tag:08X}": attribute}, lambda *_: b""), tag)[:_MAX_UID_LENGTH]
    return ""


def _attributes_to_store(stated: DataSet) -> DataSet:
    """Return the stated attributes that belong in the instance's data set, declared as UTF-8."""
    dataset = {
        tag: element
        for tag, element in stated.items()
        if tag >> 16 > _FILE_META_GROUP and tag not in _NOT_OF_THE_INSTANCE
    }
    dataset[tags.SPECIFIC_CHARACTER_SET] = ("CS", charsets.UTF8.encode())
    return dataset


def _parts_of(dataset: DataSet, tag: int, parts_by_value: dict[int, list[BulkPart]]) -> list[BulkPart]:
    """Return the parts that hold an attribute's value. A value that came inline counts as one part without a type."""
    _, value = dataset.get(tag, ("", b""))
    if isinstance(value, bytes) and value:
        return [BulkPart(media_type="", syntax="", data=stow_pixels.in_memory(value))]
    return parts_by_value.get(id(value), [])


def _stated_syntax(stated: DataSet, first_part: BulkPart) -> str:
    """Return the transfer syntax that the metadata gives the pixels, or an empty string.

    Available Transfer Syntax UID only counts for pixels that come encapsulated, as they were stored.
    """
    syntax = ascii_text(stated, _SYNTAX)
    if not syntax and first_part.head(len(stow_pixels.ITEM)) == stow_pixels.ITEM:
        return ascii_text(stated, _AVAILABLE_SYNTAX)
    return syntax


class Assembly:
    """The metadata and bulk data parts of one request, which may come in any order, and the instances they make."""

    def __init__(self, spool: Spool, study_uid: str) -> None:
        self._spool = spool
        self._study_uid = study_uid
        self._metadata: list[tuple[str, Bulk]] = []
        self._bulk_by_location: dict[str, list[BulkPart]] = {}
        self._used_locations: set[str] = set()

    def add(self, part: RequestPart) -> None:
        """Write a metadata or bulk data part to the spool, to be used by `instances`."""
        if part.role == Role.METADATA:
            self._metadata.append((part.content_type, self._spool.add(self._within_metadata_limit(part.body))))
            return
        kind, parameters = accept.parse(part.content_type)
        # Headers are read as Latin-1, and the metadata that names the part is Unicode.
        name = _normalized_location(part.name.encode("latin-1").decode(errors="replace"))
        syntax = parameters.get("transfer-syntax", "").strip("*")
        self._bulk_by_location.setdefault(name, []).append(BulkPart(kind, syntax, self._spool.add(part.body)))

    def _within_metadata_limit(self, chunks: Chunks) -> Iterator[bytes | memoryview]:
        """Yield the chunks, and raise a 413 `Problem` once they are too large for a metadata part."""
        size = 0
        for chunk in chunks:
            size += len(chunk)
            if size > stow_json.MAX_BYTES:
                raise Problem(413, f"A part with metadata is larger than {stow_json.MAX_BYTES >> 20} MB.")
            yield chunk

    def instances(self) -> Iterator[Assembled]:
        """Yield each instance or its failure. If none failed but some bulk data went unused, yield a failure last."""
        is_complete = True
        for number, attributes in enumerate(self._instance_attributes()):
            if number == MAX_INSTANCES:
                yield Assembled(error=Unreadable(f"It has more than {MAX_INSTANCES:,} instances."))
                return
            result = Assembled(error=attributes) if isinstance(attributes, Unreadable) else self._instance(attributes)
            if result.error:
                is_complete = False
            yield result
        if is_complete and self._bulk_by_location.keys() - self._used_locations:
            yield Assembled(error=Unreadable("No BulkDataURI names the Content-Location of one of the parts."))

    def _instance_attributes(self) -> Iterator[Any]:
        """Yield the attributes of each instance, or the error of a metadata part that cannot be read.

        If that is the only metadata part, raise `Malformed` instead.
        """
        for content_type, value in self._metadata:
            data = value.source.read(value.offset, value.length)
            try:
                yield from _parse_metadata(data, content_type)
            except Unreadable as error:
                if len(self._metadata) == 1:
                    raise Malformed(str(error)) from None
                yield error

    @cached_property
    def _reference_counts(self) -> Counter[str]:
        """How often the metadata names the location of each bulk data part."""
        counts: Counter[str] = Counter()
        pending = []
        for attributes in self._instance_attributes():
            pending.append(attributes)
            while pending:
                value = pending.pop()
                if isinstance(value, str):
                    location = _normalized_location(value)
                    if location in self._bulk_by_location:
                        counts[location] += 1
                elif isinstance(value, dict):
                    pending += value.values()
                elif isinstance(value, list):
                    pending += value
        return counts

    def _parts_at(self, tag: int, uri: str) -> list[BulkPart]:
        """Return the parts that a BulkDataURI names, and mark them as used. Several can only be one image's frames.

        Only the request is looked in. A URI is never fetched.
        """
        name = _normalized_location(uri)
        if not name or name not in self._bulk_by_location:
            raise Unreadable(f"No part has the BulkDataURI of {tags.describe(tag)}.")
        self._used_locations.add(name)
        parts = self._bulk_by_location[name]
        # Two instances with a photo.jpg each must not both get the two pictures.
        if len(parts) > 1 and (tag not in tags.PIXELS or self._reference_counts[name] > 1):
            raise Unreadable("Several parts have the same Content-Location.")
        return parts

    def _instance(self, attributes: Any) -> Assembled:
        """Return the instance that these attributes describe, or its failure under the UIDs that they state."""
        result = Assembled(_stated_uid(attributes, tags.SOP_CLASS_UID), _stated_uid(attributes, tags.SOP_INSTANCE_UID))
        try:
            self._assemble(attributes, result)
        except (Unreadable, Undecodable, OutOfSpace) as error:
            result.error = error
        return result

    def _assemble(self, attributes: Any, result: Assembled) -> None:
        """Build a DICOM file from one instance's attributes and its bulk data, and put it in `result`."""
        # The parts behind each value that came as bulk data, by the value's `id`.
        parts_by_value: dict[int, list[BulkPart]] = {}

        def resolve(tag: int, uri: str) -> Value:
            parts = self._parts_at(tag, uri)
            value = stow_pixels.joined([part.data for part in parts])
            parts_by_value[id(value)] = parts
            return value

        stated = stow_json.dataset(attributes, resolve)
        dataset = _attributes_to_store(stated)
        syntax = syntaxes.EXPLICIT_LITTLE
        pixel_parts = _parts_of(dataset, tags.PIXEL_DATA, parts_by_value)
        if pixel_parts:
            pixels = stow_pixels.of(pixel_parts, dataset, _stated_syntax(stated, pixel_parts[0]), self._spool)
            syntax = pixels.syntax
            result.replaced = stow_defaults.add_pixels(dataset, pixels)
        else:
            document_parts = _parts_of(dataset, tags.DOCUMENT, parts_by_value)
            if document_parts:
                result.replaced = stow_defaults.add_document(dataset, document_parts[0])
        stow_defaults.complete(dataset)
        result.replaced |= stow_defaults.spell_eye(dataset) | self._supply_uids(dataset)
        result.sop_class_uid = ascii_text(dataset, tags.SOP_CLASS_UID)
        result.sop_instance_uid = ascii_text(dataset, tags.SOP_INSTANCE_UID)
        if not uids.is_usable(result.sop_instance_uid) or len(result.sop_class_uid) > _MAX_UID_LENGTH:
            raise Unreadable("Its SOP Instance UID or SOP Class UID is not a UID.")
        header = part10.header(result.sop_class_uid, result.sop_instance_uid, syntax)
        result.chunks = chain([header], encoder.Encoder(syntax).chunks(dataset))

    def _supply_uids(self, dataset: DataSet) -> DataSet:
        """Fill in a missing Study UID from the URL, and derive a missing SOP Instance UID.

        Return an empty SOP Instance UID, as what the sender stated, if one was derived. The archive makes any other
        missing Study or Series UID, as it does for a file.
        """
        missing: DataSet = {}
        if self._study_uid and not ascii_text(dataset, tags.STUDY_INSTANCE_UID):
            dataset[tags.STUDY_INSTANCE_UID] = ("UI", self._study_uid.encode())
        if not ascii_text(dataset, tags.SOP_INSTANCE_UID):
            # It is derived from the content, so that a request that is sent again adds nothing.
            uid = uids.derive(StorageSettings.load().uid_root, hashes.fingerprint(dataset))
            dataset[tags.SOP_INSTANCE_UID] = ("UI", uid.encode())
            missing[tags.SOP_INSTANCE_UID] = ("UI", b"")
        return missing
