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

_SYNTAX, _AVAILABLE_SYNTAX = tags.named("TransferSyntaxUID"), tags.named("AvailableTransferSyntaxUID")
# What may stand before the first character, in UTF-8 or UTF-16.
_MARKS_AND_SPACES = b"\xef\xbb\xbf\xfe\xff\0 \t\r\n"
# These describe a search's answer, or fragments that we lay out anew.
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
    """One instance, or why it could not be made."""

    sop_class_uid: str = ""
    sop_instance_uid: str = ""
    chunks: Chunks = ()
    error: Exception | None = None
    # What the sender stated for each attribute that was given another value.
    replaced: DataSet = field(default_factory=dict)


def _normalized(name: str) -> str:
    return unquote(name.strip().strip('<>"'))


def _parsed(metadata: bytes, content_type: str) -> list[Any]:
    """Read a part as JSON or XML, by its first character. If that fits neither, its type says which was meant."""
    kind, parameters = accept.parse(content_type)
    first = metadata.lstrip(_MARKS_AND_SPACES)[:1]
    if not first:
        raise Unreadable("A part with metadata is empty.")
    is_xml = first == b"<" or (first not in b"[{" and kind.endswith("xml"))
    parse = stow_xml.parse if is_xml else stow_json.parse
    return parse(metadata, parameters.get("charset", ""))


def _stated_uid(attributes: Any, tag: int) -> str:
    """Read one UID by itself, so that a failure in the rest can be reported under it."""
    if isinstance(attributes, dict):
        attribute = attributes.get(f"{tag:08X}") or attributes.get(tags.describe(tag))
        with suppress(Unreadable):
            return ascii_text(stow_json.dataset({f"{tag:08X}": attribute}, lambda *_: b""), tag)[:128]
    return ""


class Assembly:
    """Collects the parts, which may come in any order."""

    def __init__(self, spool: Spool, study_uid: str) -> None:
        self._spool = spool
        self._study_uid = study_uid
        self._metadata: list[tuple[str, Bulk]] = []
        self._bulk: dict[str, list[BulkPart]] = {}
        self._used: set[str] = set()

    def add(self, part: RequestPart) -> None:
        if part.role == Role.METADATA:
            self._metadata.append((part.content_type, self._spool.add(self._limited(part.body))))
            return
        kind, parameters = accept.parse(part.content_type)
        # Headers are read as Latin-1, and the metadata that names the part is Unicode.
        name = _normalized(part.name.encode("latin-1").decode(errors="replace"))
        syntax = parameters.get("transfer-syntax", "").strip("*")
        self._bulk.setdefault(name, []).append(BulkPart(kind, syntax, self._spool.add(part.body)))

    def _limited(self, chunks: Chunks) -> Iterator[bytes | memoryview]:
        size = 0
        for chunk in chunks:
            size += len(chunk)
            if size > stow_json.MAX_BYTES:
                raise Problem(413, f"A part with metadata is larger than {stow_json.MAX_BYTES >> 20} MB.")
            yield chunk

    def instances(self) -> Iterator[Assembled]:
        """Yield each instance, and then a failure if a part was left over."""
        is_complete = True
        for number, attributes in enumerate(self._objects()):
            if number == MAX_INSTANCES:
                yield Assembled(error=Unreadable(f"It has more than {MAX_INSTANCES:,} instances."))
                return
            result = Assembled(error=attributes) if isinstance(attributes, Unreadable) else self._instance(attributes)
            is_complete &= not result.error
            yield result
        if is_complete and self._bulk.keys() - self._used:
            yield Assembled(error=Unreadable("No BulkDataURI names the Content-Location of one of the parts."))

    def _objects(self) -> Iterator[Any]:
        """Yield the attributes of each instance, or the error of a part that cannot be read."""
        for content_type, value in self._metadata:
            data = value.source.read(value.offset, value.length)
            try:
                yield from _parsed(data, content_type)
            except Unreadable as error:
                if len(self._metadata) == 1:
                    raise Malformed(str(error)) from None
                yield error

    @cached_property
    def _references(self) -> Counter[str]:
        """How often the metadata names each location."""
        counts: Counter[str] = Counter()
        pending = []
        for attributes in self._objects():
            pending.append(attributes)
            while pending:
                value = pending.pop()
                if isinstance(value, str):
                    counts.update({_normalized(value)} & self._bulk.keys())
                elif isinstance(value, dict | list):
                    pending += value.values() if isinstance(value, dict) else value
        return counts

    def _parts(self, tag: int, uri: str) -> list[BulkPart]:
        """Only the request is looked in. A URI is never fetched."""
        name = _normalized(uri)
        if not name or name not in self._bulk:
            raise Unreadable(f"No part has the BulkDataURI of {tags.describe(tag)}.")
        self._used.add(name)
        parts = self._bulk[name]
        # Two instances with a photo.jpg each must not both get the two pictures.
        if len(parts) > 1 and (tag not in tags.PIXELS or self._references[name] > 1):
            raise Unreadable("Several parts have the same Content-Location.")
        return parts

    def _instance(self, attributes: Any) -> Assembled:
        result = Assembled(_stated_uid(attributes, tags.SOP_CLASS_UID), _stated_uid(attributes, tags.SOP_INSTANCE_UID))
        try:
            self._assemble(attributes, result)
        except (Unreadable, Undecodable, OutOfSpace) as error:
            result.error = error
        return result

    def _assemble(self, attributes: Any, result: Assembled) -> None:
        parts_by_value: dict[int, list[BulkPart]] = {}

        def resolve(tag: int, uri: str) -> Value:
            parts = self._parts(tag, uri)
            value = stow_pixels.joined([part.data for part in parts])
            parts_by_value[id(value)] = parts
            return value

        stated = stow_json.dataset(attributes, resolve)
        dataset = {tag: element for tag, element in stated.items() if tag >> 16 > 2 and tag not in _NOT_OF_THE_INSTANCE}
        dataset[tags.SPECIFIC_CHARACTER_SET] = ("CS", charsets.UTF8.encode())

        def parts_of(tag: int) -> list[BulkPart]:
            value = dataset.get(tag, ("", b""))[1]
            if isinstance(value, bytes) and value:
                return [BulkPart("", "", stow_pixels.in_memory(value))]
            return parts_by_value.get(id(value), [])

        syntax = syntaxes.EXPLICIT_LITTLE
        if parts := parts_of(tags.PIXEL_DATA):
            stated_syntax = ascii_text(stated, _SYNTAX)
            if not stated_syntax and parts[0].head(4) == stow_pixels.ITEM:
                stated_syntax = ascii_text(stated, _AVAILABLE_SYNTAX)
            pixels = stow_pixels.of(parts, dataset, stated_syntax, self._spool)
            syntax, result.replaced = pixels.syntax, stow_defaults.add_pixels(dataset, pixels)
        elif parts := parts_of(tags.DOCUMENT):
            result.replaced = stow_defaults.add_document(dataset, parts[0])
        stow_defaults.complete(dataset)
        result.replaced |= stow_defaults.spell_eye(dataset) | self._supply_uids(dataset)
        result.sop_class_uid = ascii_text(dataset, tags.SOP_CLASS_UID)
        result.sop_instance_uid = ascii_text(dataset, tags.SOP_INSTANCE_UID)
        if not uids.is_usable(result.sop_instance_uid) or len(result.sop_class_uid) > 128:
            raise Unreadable("Its SOP Instance UID or SOP Class UID is not a UID.")
        header = part10.header(result.sop_class_uid, result.sop_instance_uid, syntax)
        result.chunks = chain([header], encoder.Encoder(syntax).chunks(dataset))

    def _supply_uids(self, dataset: DataSet) -> DataSet:
        """Return those that were missing. The archive makes any other Study or Series UID, as it does for a file."""
        missing: DataSet = {}
        if self._study_uid and not ascii_text(dataset, tags.STUDY_INSTANCE_UID):
            dataset[tags.STUDY_INSTANCE_UID] = ("UI", self._study_uid.encode())
        if not ascii_text(dataset, tags.SOP_INSTANCE_UID):
            # From the content, so that a request that is sent again adds nothing.
            uid = uids.derive(StorageSettings.load().uid_root, hashes.fingerprint(dataset))
            dataset[tags.SOP_INSTANCE_UID], missing[tags.SOP_INSTANCE_UID] = ("UI", uid.encode()), ("UI", b"")
        return missing
