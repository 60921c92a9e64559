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

JSON, XML = "application/dicom+json", "application/dicom+xml"

_OFFERS = (Offer(JSON, False), Offer("application/json", False), Offer(XML, True), Offer(JSON, True))
_UIDS = ("0020000D", "0020000E", "00080018")
_RETRIEVE_URL = "00081190"
NAME_PARTS = ("FamilyName", "GivenName", "MiddleName", "NamePrefix", "NameSuffix")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def media_type(request: HttpRequest) -> str:
    """Return the `kind` of answer for `many`."""
    return str(accept.best(request, _OFFERS))


def single_media_type(request: HttpRequest) -> str:
    """Return the `kind` of answer for `one`. A single data set in XML needs no multipart around it."""
    return str(accept.best(request, [*_OFFERS[:2], Offer(XML, False), *_OFFERS[2:]]))


def many(objects: Iterable[str], kind: str, base: str = "") -> HttpResponseBase:
    """`base` is the URL of DICOMweb. Without it, each data set must have a Retrieve URL to be located by."""
    name, parameters = accept.parse(kind)
    if name in (accept.MULTIPART, XML):
        part_type = parameters.get("type", XML)
        return multipart.response((_part(one, part_type, base) for one in objects), part_type)
    if isinstance(objects, list):
        return HttpResponse(f"[{','.join(objects)}]", content_type=kind)

    def chunks() -> Generator[bytes, None, None]:
        separator = "["
        for one in objects:
            yield (separator + one).encode()
            separator = ","
        yield b"[]" if separator == "[" else b"]"

    return responses.streamed(chunks(), kind)


def one(text: str, kind: str, status: int, location: str = "") -> HttpResponseBase:
    name, parameters = accept.parse(kind)
    part_type = parameters.get("type", name)
    body = _xml(json.loads(text)) if part_type == XML else text.encode()
    response = multipart.single(Part(part_type, [body], location), is_multipart=name == accept.MULTIPART)
    response.status_code = status
    return response


def _first(dataset: dict[str, Any], tag: str) -> str:
    return str(dataset.get(tag, {}).get("Value", [""])[0])


def _part(text: str, part_type: str, base: str) -> Part:
    dataset = json.loads(text)
    if base:
        location = endpoints.url_of(base, *(_first(dataset, tag) for tag in _UIDS)) + "/metadata"
    else:
        location = _first(dataset, _RETRIEVE_URL)
    return Part(part_type, [_xml(dataset) if part_type == XML else f"[{text}]".encode()], location)


def _xml(dataset: dict[str, Any]) -> bytes:
    root = Element("NativeDicomModel", xmlns="http://dicom.nema.org/PS3.19/models/NativeDICOM")
    _fill(root, dataset)
    return _NOT_IN_XML.sub("?", '<?xml version="1.0" encoding="UTF-8"?>' + tostring(root, "unicode")).encode()


def _fill(parent: Element, dataset: dict[str, Any]) -> None:
    for tag, attribute in dataset.items():
        element = SubElement(parent, "DicomAttribute", {"tag": tag, "vr": attribute["vr"]})
        if keyword := keyword_for_tag(int(tag, 16)):
            element.set("keyword", keyword)
        elif creator := dataset.get(f"{tag[:4]}00{tag[4:6]}", {}).get("Value") if tag[4:6] != "00" else None:
            element.attrib |= {"tag": f"{tag[:4]}00{tag[6:]}", "privateCreator": str(creator[0])}
        if "BulkDataURI" in attribute:
            SubElement(element, "BulkData", uri=attribute["BulkDataURI"])
        if "InlineBinary" in attribute:
            SubElement(element, "InlineBinary").text = attribute["InlineBinary"]
        for number, value in enumerate(attribute.get("Value", ()), 1):
            name = {"SQ": "Item", "PN": "PersonName"}.get(attribute["vr"], "Value")
            child = SubElement(element, name, number=str(number))
            if name == "Item":
                _fill(child, value)
            elif name == "PersonName":
                _fill_name(child, value or {})
            elif value is not None:
                child.text = str(value)


def _fill_name(parent: Element, groups: dict[str, str]) -> None:
    for group, name in groups.items():
        element = SubElement(parent, group)
        for part, text in zip(NAME_PARTS, name.split("^"), strict=False):
            if text:
                SubElement(element, part).text = text
