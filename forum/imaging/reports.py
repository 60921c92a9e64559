"""The content tree of a structured report (PS3.3 C.17.3), as lines for people."""

from collections.abc import Iterator
from typing import NamedTuple

from forum.imaging import charsets, names, tags, values
from forum.imaging.charsets import Charset
from forum.imaging.dataset import DataSet, ascii_text, items

CONTENT = tags.named("ContentSequence")


class Code(NamedTuple):
    value: str = ""
    scheme: str = ""
    meaning: str = ""


class Line(NamedTuple):
    depth: int
    name: str
    value: str


def code(item: DataSet, sequence: str, inherited: Charset) -> Code:
    entry = next(iter(items(item, tags.named(sequence))), {})
    charset, parts = charsets.of(entry, inherited), ("CodeValue", "CodingSchemeDesignator", "CodeMeaning")
    return Code(*(charsets.text(entry, tags.named(keyword), charset) for keyword in parts))


def lines(item: DataSet, inherited: Charset | None = None, depth: int = 0) -> Iterator[Line]:
    charset = charsets.of(item, inherited)
    name, value = code(item, "ConceptNameCodeSequence", charset).meaning, _value(item, charset)
    if name or value:
        yield Line(depth, name, value)
    for child in items(item, CONTENT):
        yield from lines(child, charset, depth + 1)


def _value(item: DataSet, charset: Charset) -> str:
    def text(keyword: str, of: DataSet = item) -> str:
        return charsets.text(of, tags.named(keyword), charset)

    match ascii_text(item, tags.named("ValueType")):
        case "NUM":
            measured = next(iter(items(item, tags.named("MeasuredValueSequence"))), {})
            unit = code(measured, "MeasurementUnitsCodeSequence", charset).value
            number = f"{text('NumericValue', measured)} {unit if unit != '1' else ''}".strip()
            return number or code(item, "NumericValueQualifierCodeSequence", charset).meaning or "no value"
        case "CODE":
            return code(item, "ConceptCodeSequence", charset).meaning
        case "PNAME":
            return names.display(text("PersonName"))
        case "DATE" | "DATETIME":
            return values.display_datetime(text("Date") or text("DateTime"))
        case "IMAGE" | "COMPOSITE" | "WAVEFORM":
            return ", ".join(
                text("ReferencedSOPInstanceUID", one) for one in items(item, tags.named("ReferencedSOPSequence"))
            )
    return text("TextValue") or text("Time") or text("UID") or text("GraphicType")
