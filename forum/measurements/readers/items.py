"""A data set's values by keyword. What is absent, empty or no number is None, never zero."""

from dataclasses import dataclass
from typing import NamedTuple

from forum.imaging import charsets, reports, tags
from forum.imaging.charsets import Charset
from forum.imaging.dataset import DataSet, items, numbers


class Reading(NamedTuple):
    kind: str
    eye: str
    value: float
    unit: str
    method: str
    is_unreliable: bool = False
    # As a DICOM date and time. Empty for its instance's.
    at: str = ""


@dataclass(frozen=True, slots=True)
class Item:
    dataset: DataSet
    charset: Charset

    @classmethod
    def of(cls, header: DataSet) -> "Item":
        return cls(header, charsets.of(header))

    def all(self, keyword: str) -> list["Item"]:
        return [Item(item, charsets.of(item, self.charset)) for item in items(self.dataset, tags.named(keyword))]

    def at(self, path: str) -> "Item":
        """The first item of each sequence in turn, or an empty one."""
        item = self
        for keyword in path.split():
            item = next(iter(item.all(keyword)), Item({}, self.charset))
        return item

    def number(self, path: str) -> float | None:
        sequences, _, keyword = path.rpartition(" ")
        dataset, tag = self.at(sequences).dataset, tags.named(keyword)
        if not (found := numbers(dataset, tag)):
            return None
        # Single precision turns 23.45 into 23.450000762.
        return (float(f"{found[0]:.7g}") if dataset[tag][0] == "FL" else found[0]) + 0.0

    def text(self, keyword: str) -> str:
        return charsets.text(self.dataset, tags.named(keyword), self.charset)[:200]

    def code(self, sequence: str) -> reports.Code:
        return reports.code(self.dataset, sequence, self.charset)

    def codes(self, sequence: str) -> list[reports.Code]:
        parts = ("CodeValue", "CodingSchemeDesignator", "CodeMeaning")
        return [reports.Code(*map(item.text, parts)) for item in self.all(sequence)]

    @property
    def eye(self) -> str:
        stated = self.text("MeasurementLaterality") or self.text("ImageLaterality") or self.text("Laterality")
        return stated.upper() if stated.upper() in ("R", "L", "B") else ""


def readings(item: Item, table: dict[str, tuple[str, str]], eye: str, method: str) -> list[Reading]:
    """`table` gives each kind's unit and path."""
    found = ((kind, item.number(path), unit) for kind, (unit, path) in table.items())
    return [Reading(kind, eye, value, unit, method) for kind, value, unit in found if value is not None]
