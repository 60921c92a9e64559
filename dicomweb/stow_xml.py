"""Reads the Native DICOM Model (PS3.19 annex A) into the objects of the JSON model, which has the same content."""

from contextlib import suppress
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from dicomweb.dataset_responses import NAME_PARTS
from dicomweb.stow_json import MAX_NODES, tag_of
from forum.imaging import tags
from forum.imaging.errors import Unreadable
from forum.imaging.parser import MAX_DEPTH

# An empty value may be left out, which leaves a gap in the numbering. An attribute may have this many gaps.
_MAX_GAPS = 64
_MAX_NUMBER_DIGITS = 9
_PRIVATE_BLOCKS = range(0x10, 0x100)


def parse(data: bytes, charset: str = "") -> list[Any]:
    """Parse XML metadata, and return a list with the one instance in it, as an object of the JSON model."""
    if data.count(b"<") + data.count(b"=") > MAX_NODES:
        raise Unreadable(f"The metadata has more than {MAX_NODES:,} values.")
    try:
        root = fromstring(_document(data, charset), forbid_dtd=True)
    except ParseError as error:
        raise Unreadable("The metadata is not XML, at line {}, column {}.".format(*error.position)) from None
    except DefusedXmlException:
        raise Unreadable("The metadata may have no DOCTYPE.") from None
    except (ValueError, LookupError):
        raise Unreadable("The metadata is in an encoding that cannot be read. Use UTF-8.") from None
    if _local_name(root) != "NativeDicomModel":
        raise Unreadable("The root of the metadata is not NativeDicomModel.")
    return [_attributes(root, 0)]


def _document(data: bytes, charset: str) -> bytes | str:
    """Return the XML as text if it is UTF-8 or in `charset`, and otherwise as bytes for the parser to decode.

    Valid UTF-8 is read as that whatever it declares, since programs declare the UTF-16 or Latin-1 that the text had
    before they encoded it.
    """
    if b"\0" in data[:4]:  # It really is UTF-16 or UTF-32.
        return data
    for codec in ("utf-8-sig", charset):
        with suppress(ValueError, LookupError):
            return data.decode(codec).lstrip()
    return data.lstrip()


def _local_name(element: Element) -> str:
    """Return an element's name without its namespace."""
    return element.tag.rpartition("}")[2]


def _attributes(parent: Element, depth: int) -> dict[str, Any]:
    """Convert the `DicomAttribute` children of the root or of an item into an object of the JSON model."""
    if depth > MAX_DEPTH:
        raise Unreadable(f"Sequences are nested more than {MAX_DEPTH} deep.")
    by_tag: dict[int, dict[str, Any]] = {}
    # Private attributes come last, when the blocks that their creators have reserved are known.
    for element in sorted(parent, key=lambda element: "privateCreator" in element.attrib):
        if _local_name(element) != "DicomAttribute":
            raise Unreadable("The metadata has another element where a DicomAttribute belongs.")
        tag = tag_of(element.get("tag") or element.get("keyword", ""))
        if tags.is_private(tag) and element.get("privateCreator"):
            tag = _private_tag(by_tag, tag, element.attrib["privateCreator"].strip())
        attribute = _attribute(element, tag, depth)
        if by_tag.setdefault(tag, attribute) != attribute:
            raise Unreadable(f"{tags.describe(tag)} appears twice, with different values.")
    return {f"{tag:08X}": attribute for tag, attribute in by_tag.items()}


def _private_tag(by_tag: dict[int, dict[str, Any]], tag: int, creator: str) -> int:
    """Return a private tag with its creator's block put in, which the XML model leaves out.

    If the creator has no block in `by_tag` yet, reserve a free one there.
    """
    # A private tag is (gggg,bbee): its group, its creator's block, and its element in that block.
    group = tag & 0xFFFF0000
    stated_block = tag >> 8 & 0xFF
    candidates = [stated_block, *_PRIVATE_BLOCKS] if stated_block in _PRIVATE_BLOCKS else _PRIVATE_BLOCKS
    own_blocks = (block for block in candidates if by_tag.get(group | block, {}).get("Value") == [creator])
    block = next(own_blocks, None)
    if block is None:
        free_blocks = (block for block in candidates if group | block not in by_tag)
        block = next(free_blocks, None)
    if block is None:
        raise Unreadable("A private group has too many creators.")
    by_tag.setdefault(group | block, {"vr": "LO", "Value": [creator]})
    return group | block << 8 | tag & 0xFF


def _attribute(element: Element, tag: int, depth: int) -> dict[str, Any]:
    """Convert one `DicomAttribute` element into an attribute of the JSON model, with its values in numbered order."""
    attribute: dict[str, Any] = {"vr": element.get("vr")}
    numbered: dict[int, Any] = {}
    if (element.text or "").strip():
        raise Unreadable(f"{tags.describe(tag)} has text outside a Value element.")
    for place, child in enumerate(element, 1):
        name = _local_name(child)
        number = child.get("number", str(place)).strip()
        if name == "BulkData" and len(element) == 1:
            uri = child.get("uri") or child.get("URI") or f"urn:uuid:{child.get('uuid')}"
            return attribute | {"BulkDataURI": uri}
        if name == "InlineBinary" and len(element) == 1:
            return attribute | {"InlineBinary": _text(child, tag)}
        if not number.isdecimal() or len(number) > _MAX_NUMBER_DIGITS or int(number) in numbered:
            raise Unreadable(f"The values of {tags.describe(tag)} are wrongly numbered.")
        if name == "Item":
            numbered[int(number)] = _attributes(child, depth + 1)
        elif name == "PersonName":
            numbered[int(number)] = _person_name(child, tag)
        elif name == "Value":
            numbered[int(number)] = _text(child, tag)
        else:
            raise Unreadable(f"{tags.describe(tag)} has an element that DICOM does not define.")
    # Some writers count from 0.
    numbers = range(min(1, *numbered), max(numbered) + 1) if numbered else range(0)
    if len(numbers) > len(numbered) + _MAX_GAPS:
        raise Unreadable(f"The values of {tags.describe(tag)} are wrongly numbered.")
    return attribute | {"Value": [numbered.get(number) for number in numbers]}


def _text(element: Element, tag: int) -> str:
    """Return an element's text. Raise `Unreadable` if it has child elements."""
    if len(element):
        raise Unreadable(f"{tags.describe(tag)} has an element where text belongs.")
    text = element.text or ""
    # A formatter may put a value on a line of its own.
    return text.strip() if text.startswith("\n") else text


def _person_name(element: Element, tag: int) -> dict[str, str] | str:
    """Return a `PersonName` element as the JSON model's object of name groups, or as text if it holds only text."""
    if not len(element):
        return _text(element, tag).strip()
    groups = {}
    for group in element:
        parts = {_local_name(part): _text(part, tag).strip() for part in group}
        if len(parts) < len(group) or not set(parts) <= set(NAME_PARTS) or _local_name(group) in groups:
            raise Unreadable(f"{tags.describe(tag)} has an element that DICOM does not define.")
        name = "^".join(parts.get(part, "") for part in NAME_PARTS).rstrip("^")
        groups[_local_name(group)] = name or (group.text or "").strip()
    return groups
