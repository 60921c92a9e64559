"""The content tree of a structured report (PS3.3 C.17.3), as lines for people."""

from collections.abc import Iterator
from typing import NamedTuple

from forum.imaging import charsets, names, tags, values
from forum.imaging.charsets import Charset
from forum.imaging.dataset import DataSet, ascii_text, items

CONTENT = tags.named("ContentSequence")
# The unit of a number that has none, such as a ratio.
_NO_UNIT = "1"


class Code(NamedTuple):
    """A coded concept: its identifier, the coding scheme that defines it, and its meaning in words."""

    value: str = ""
    scheme: str = ""
    meaning: str = ""


class Line(NamedTuple):
    """One content item as text, with its depth in the report's tree."""

    depth: int
    name: str
    value: str


def code(item: DataSet, sequence: str, inherited: Charset) -> Code:
    """Return the first code in the item's sequence with this keyword. Its fields are empty if there is none."""
    entry = next(iter(items(item, tags.named(sequence))), {})
    charset = charsets.of(entry, inherited)
    return Code(
        value=charsets.text(entry, tags.named("CodeValue"), charset),
        scheme=charsets.text(entry, tags.named("CodingSchemeDesignator"), charset),
        meaning=charsets.text(entry, tags.named("CodeMeaning"), charset),
    )


def lines(item: DataSet, inherited: Charset | None = None, depth: int = 0) -> Iterator[Line]:
    """Yield a line for a report or a content item, and then for each item below it, if it has a name or a value."""
    charset = charsets.of(item, inherited)
    name = code(item, "ConceptNameCodeSequence", charset).meaning
    value = _display_value(item, charset)
    if name or value:
        yield Line(depth, name, value)
    for child in items(item, CONTENT):
        yield from lines(child, charset, depth + 1)


def _display_value(item: DataSet, charset: Charset) -> str:
    """Return a content item's value as text for people, according to its value type."""

    def text(keyword: str, dataset: DataSet = item) -> str:
        return charsets.text(dataset, tags.named(keyword), charset)

    match ascii_text(item, tags.named("ValueType")):
        case "NUM":
            measured = next(iter(items(item, tags.named("MeasuredValueSequence"))), {})
            unit = code(measured, "MeasurementUnitsCodeSequence", charset).value
            if unit == _NO_UNIT:
                unit = ""
            number = f"{text('NumericValue', measured)} {unit}".strip()
            if number:
                return number
            why_missing = code(item, "NumericValueQualifierCodeSequence", charset).meaning
            return why_missing or "no value"
        case "CODE":
            return code(item, "ConceptCodeSequence", charset).meaning
        case "PNAME":
            return names.display(text("PersonName"))
        case "DATE" | "DATETIME":
            return values.display_datetime(text("Date") or text("DateTime"))
        case "IMAGE" | "COMPOSITE" | "WAVEFORM":
            references = items(item, tags.named("ReferencedSOPSequence"))
            return ", ".join(text("ReferencedSOPInstanceUID", reference) for reference in references)
    return text("TextValue") or text("Time") or text("UID") or text("GraphicType")
