"""Sends data sets as DICOM JSON, or in the Native DICOM Model (PS3.19 annex A) that older clients ask for."""

import json
import re
from collections.abc import Generator, Iterable
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

from django.http import HttpRequest, HttpResponse
from django.http.response import HttpResponseBase
from pydicom.datadict import keyword_for_tag

from dicomweb import accept, endpoints, multipart
from dicomweb.accept import Offer
from dicomweb.multipart import Part
from forum.web import responses

JSON = "application/dicom+json"
XML = "application/dicom+xml"

_JSON_OFFERS = (Offer(JSON, is_multipart=False), Offer("application/json", is_multipart=False))
_MULTIPART_OFFERS = (Offer(XML, is_multipart=True), Offer(JSON, is_multipart=True))
# Study, Series and SOP Instance UID.
_UIDS = ("0020000D", "0020000E", "00080018")
_RETRIEVE_URL = "00081190"
_ELEMENT_BY_VR = {"SQ": "Item", "PN": "PersonName"}
NAME_PARTS = ("FamilyName", "GivenName", "MiddleName", "NamePrefix", "NameSuffix")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def media_type(request: HttpRequest) -> str:
    """Return the media type in which the client wants a list of data sets. Pass it to `many` as `kind`."""
    return str(accept.best(request, [*_JSON_OFFERS, *_MULTIPART_OFFERS]))


def single_media_type(request: HttpRequest) -> str:
    """Return the media type in which the client wants a single data set. Pass it to `one` as `kind`.

    Unlike a list, a single data set in XML needs no multipart around it.
    """
    return str(accept.best(request, [*_JSON_OFFERS, Offer(XML, is_multipart=False), *_MULTIPART_OFFERS]))


def many(objects: Iterable[str], kind: str, base: str = "") -> HttpResponseBase:
    """Return a response in the media type `kind` with many data sets, each given as DICOM JSON text.

    `base` is the URL of DICOMweb. Without it, each data set must have a Retrieve URL to be located by.
    """
    name, parameters = accept.parse(kind)
    if name in (accept.MULTIPART, XML):
        part_type = parameters.get("type", XML)
        return multipart.response((_part(text, part_type, base) for text in objects), part_type)
    if isinstance(objects, list):
        return HttpResponse(f"[{','.join(objects)}]", content_type=kind)

    def chunks() -> Generator[bytes, None, None]:
        separator = "["
        for text in objects:
            yield (separator + text).encode()
            separator = ","
        yield b"[]" if separator == "[" else b"]"

    return responses.streamed(chunks(), kind)


def one(text: str, kind: str, status: int, location: str = "") -> HttpResponseBase:
    """Return a response in the media type `kind` with one data set, given as DICOM JSON text."""
    name, parameters = accept.parse(kind)
    part_type = parameters.get("type", name)
    body = _xml(json.loads(text)) if part_type == XML else text.encode()
    response = multipart.single(Part(part_type, [body], location), is_multipart=name == accept.MULTIPART)
    response.status_code = status
    return response


def _first_value(dataset: dict[str, Any], tag: str) -> str:
    return str(dataset.get(tag, {}).get("Value", [""])[0])


def _part(text: str, part_type: str, base: str) -> Part:
    """Return one data set as a part of a multipart response, in XML or JSON, with its Content-Location."""
    dataset = json.loads(text)
    if base:
        location = endpoints.url_of(base, *(_first_value(dataset, tag) for tag in _UIDS)) + "/metadata"
    else:
        location = _first_value(dataset, _RETRIEVE_URL)
    body = _xml(dataset) if part_type == XML else f"[{text}]".encode()
    return Part(part_type, [body], location)


def _xml(dataset: dict[str, Any]) -> bytes:
    """Return a DICOM JSON data set as an XML document. Characters that XML forbids become question marks."""
    root = Element("NativeDicomModel", xmlns="http://dicom.nema.org/PS3.19/models/NativeDICOM")
    _add_attributes(root, dataset)
    return _NOT_IN_XML.sub("?", '<?xml version="1.0" encoding="UTF-8"?>' + tostring(root, "unicode")).encode()


def _add_attributes(parent: Element, dataset: dict[str, Any]) -> None:
    """Add a `DicomAttribute` element to `parent` for each attribute of a DICOM JSON data set."""
    for tag, attribute in dataset.items():
        element = SubElement(parent, "DicomAttribute", {"tag": tag, "vr": attribute["vr"]})
        keyword = keyword_for_tag(int(tag, 16))
        if keyword:
            element.set("keyword", keyword)
        elif tag[4:6] != "00":
            # In XML, a private attribute names its creator, and its tag leaves out the creator's block.
            group, block = tag[:4], tag[4:6]
            creator = dataset.get(f"{group}00{block}", {}).get("Value")
            if creator:
                element.attrib |= {"tag": f"{group}00{tag[6:]}", "privateCreator": str(creator[0])}
        if "BulkDataURI" in attribute:
            SubElement(element, "BulkData", uri=attribute["BulkDataURI"])
        if "InlineBinary" in attribute:
            SubElement(element, "InlineBinary").text = attribute["InlineBinary"]
        for number, value in enumerate(attribute.get("Value", ()), 1):
            name = _ELEMENT_BY_VR.get(attribute["vr"], "Value")
            child = SubElement(element, name, number=str(number))
            if name == "Item":
                _add_attributes(child, value)
            elif name == "PersonName":
                _add_person_name(child, value or {})
            elif value is not None:
                child.text = str(value)


def _add_person_name(parent: Element, groups: dict[str, str]) -> None:
    """Add an element to `parent` for each group of a person's name, with the name's components inside it."""
    for group, name in groups.items():
        element = SubElement(parent, group)
        for part, text in zip(NAME_PARTS, name.split("^"), strict=False):
            if text:
                SubElement(element, part).text = text
