"""JSON and XML bodies. In XML an object's fields are elements, and a list's entries are `<item>`."""

import json
import re
from collections.abc import Mapping
from typing import IO, Any
from xml.etree import ElementTree

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring
from django.conf import settings
from django.utils.http import parse_header_parameters
from rest_framework.exceptions import APIException, ParseError
from rest_framework.parsers import BaseParser
from rest_framework.renderers import BaseRenderer

MAX_DEPTH = 8

_NOT_IN_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_DECLARED_ENCODING = re.compile(rb"""<\?xml [^>]{0,40}encoding=["']([\w-]{1,20})["']""")
_ELEMENT_NAME = re.compile(r"[A-Za-z_][\w.-]*", re.ASCII)


class TooLarge(APIException):
    status_code = 413


def _body(stream: IO[bytes], media_type: str | None) -> bytes | str:
    """Read a request's body, as text if its Content-Type names a charset.

    Otherwise return bytes, so that the format's own marks decide the encoding. Raise `TooLarge` past the size limit.
    """
    limit = settings.DATA_UPLOAD_MAX_MEMORY_SIZE
    data = stream.read(limit + 1)
    if len(data) > limit:
        raise TooLarge(f"The body is larger than {limit >> 20} MB.")
    _, parameters = parse_header_parameters(media_type or "")
    charset = parameters.get("charset")
    if not charset:
        return data
    try:
        return data.decode(charset).lstrip("\ufeff")
    except (LookupError, UnicodeError):
        raise ParseError(f"The body is not {charset}, which its Content-Type names.") from None


def _check_depth(value: Any, depth: int = 0) -> None:
    """Raise `RecursionError` if parsed JSON or XML is nested more than `MAX_DEPTH` deep."""
    if depth > MAX_DEPTH:
        raise RecursionError
    if isinstance(value, (dict, list, ElementTree.Element)):
        children = value.values() if isinstance(value, dict) else value
        for child in children:
            _check_depth(child, depth + 1)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return the pairs as a dict. Raise `ParseError` if a name occurs twice."""
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise ParseError("A field is given twice.")
    return fields


class JsonParser(BaseParser):
    """A JSON parser that refuses repeated fields, deep nesting and large bodies."""

    media_type = "application/json"

    def parse(self, stream: IO[Any], media_type: str | None = None, parser_context: Any = None) -> Any:
        try:
            value = json.loads(_body(stream, media_type), object_pairs_hook=_without_repeats)
            _check_depth(value)
        except UnicodeError:
            raise ParseError("The body is not UTF-8. Convert it, or name its charset in Content-Type.") from None
        except RecursionError:
            raise ParseError(f"The body is nested more than {MAX_DEPTH} deep.") from None
        except ValueError as error:
            raise ParseError(f"The body is not JSON: {error}") from None
        return value


def _as_declared(body: bytes | str) -> bytes | str:
    """Decode XML in the encoding that it declares, if any. Python's parser reads no multi-byte code page by itself."""
    if isinstance(body, bytes):
        declaration = _DECLARED_ENCODING.match(body)
        if declaration:
            return body.decode(declaration[1].decode())
    return body


class XmlParser(BaseParser):
    """An XML parser that gives the same data as JSON would. It refuses a DOCTYPE, deep nesting and large bodies."""

    media_type = "application/xml"

    def parse(self, stream: IO[Any], media_type: str | None = None, parser_context: Any = None) -> Any:
        try:
            root = fromstring(_as_declared(_body(stream, media_type).lstrip()), forbid_dtd=True)
            _check_depth(root)
        except DefusedXmlException:
            raise ParseError("The XML may have no DOCTYPE.") from None
        except RecursionError:
            raise ParseError(f"The body is nested more than {MAX_DEPTH} deep.") from None
        except (ElementTree.ParseError, ValueError, LookupError) as error:
            raise ParseError(f"The body is not XML, or not in the encoding that it declares: {error}") from None
        return _read(root) or {}


class TextXmlParser(XmlParser):
    media_type = "text/xml"


def _read(element: ElementTree.Element) -> Any:
    """Return an element's content: its text, a list if all its children are `<item>`, and otherwise a dict."""
    # Namespaces are ignored.
    children = [(child.tag.rpartition("}")[2], _read(child)) for child in element]
    if not children:
        return (element.text or "").strip()
    if all(name == "item" for name, _ in children):
        return [value for _, value in children]
    return _without_repeats(children)


class XmlRenderer(BaseRenderer):
    media_type = "application/xml"
    format = "xml"

    def render(self, data: Any, accepted_media_type: str | None = None, renderer_context: Any = None) -> bytes:
        if data is None:
            return b""
        return bytes(ElementTree.tostring(_element("response", data), encoding="utf-8", xml_declaration=True))


def _element(name: str, value: Any) -> ElementTree.Element:
    """Return a value as an XML element. A name that XML does not allow becomes `<field name="…">`."""
    if _ELEMENT_NAME.fullmatch(name):
        element = ElementTree.Element(name)
    else:
        element = ElementTree.Element("field", name=_NOT_IN_XML.sub("?", name))
    if isinstance(value, Mapping):
        element.extend([_element(str(field), inner) for field, inner in value.items()])
    elif isinstance(value, (list, tuple)):
        element.extend([_element("item", inner) for inner in value])
    elif value is not None:
        text = str(value).lower() if isinstance(value, bool) else str(value)
        element.text = _NOT_IN_XML.sub("?", text)
    return element
