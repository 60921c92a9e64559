"""Sends data sets as DICOM JSON, or in the Native DICOM Model (PS3.19 annex A) that older clients ask for."""

import json
import re
from collections.abc import Generator, Iterable
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

from django.http import HttpRequest, HttpResponse
from django.http.response import HttpResponseBase
from pydicom.datadict import keyword_for_tag

from dicomweb import accept, multipart
from forum import responses

JSON, XML = "application/dicom+json", "application/dicom+xml"

_NAME_PARTS = ("FamilyName", "GivenName", "MiddleName", "NamePrefix", "NameSuffix")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def media_type(request: HttpRequest) -> str:
    return accept.choose(request, JSON, "application/json", XML)[0]


def many(objects: Iterable[str], kind: str) -> HttpResponseBase:
    if kind == XML:
        return multipart.response(((XML, [_xml(one)]) for one in objects), XML)
    if isinstance(objects, list):
        return HttpResponse(f"[{','.join(objects)}]", content_type=kind)

    def chunks() -> Generator[bytes, None, None]:
        separator = "["
        for one in objects:
            yield (separator + one).encode()
            separator = ","
        yield b"[]" if separator == "[" else b"]"

    return responses.streamed(chunks(), kind)


def one(text: str, kind: str, status: int) -> HttpResponse:
    return HttpResponse(_xml(text) if kind == XML else text, content_type=kind, status=status)


def _xml(text: str) -> bytes:
    root = Element("NativeDicomModel", xmlns="http://dicom.nema.org/PS3.19/models/NativeDICOM")
    _fill(root, json.loads(text))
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
        for part, text in zip(_NAME_PARTS, name.split("^"), strict=False):
            if text:
                SubElement(element, part).text = text
