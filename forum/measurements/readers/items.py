"""Reads a data set's values by keyword. A number that is absent, empty or unreadable is None, never zero."""

from dataclasses import dataclass
from typing import NamedTuple

from forum.imaging import charsets, reports, tags
from forum.imaging.charsets import Charset
from forum.imaging.dataset import DataSet, items, numbers

_MAX_TEXT_LENGTH = 200


class Reading(NamedTuple):
    """One number as a reader found it, before it is saved as a `Measurement`."""

    kind: str
    eye: str
    value: float
    unit: str
    method: str
    is_unreliable: bool = False
    # When it was measured, as a DICOM date and time. If this is empty, the instance's time counts.
    at: str = ""


@dataclass(frozen=True, slots=True)
class Item:
    """A header or an item of a sequence, with its character set.

    A `path` is a row of keywords with spaces between, and leads through the first item of each sequence.
    """

    dataset: DataSet
    charset: Charset

    @classmethod
    def of(cls, header: DataSet) -> "Item":
        return cls(header, charsets.of(header))

    def all(self, keyword: str) -> list["Item"]:
        """Return all items of the sequence with this keyword."""
        return [Item(item, charsets.of(item, self.charset)) for item in items(self.dataset, tags.named(keyword))]

    def at(self, path: str) -> "Item":
        """Return the item that a path of sequences leads to, or an empty one if any of them is missing."""
        item = self
        for keyword in path.split():
            item = next(iter(item.all(keyword)), Item({}, self.charset))
        return item

    def number(self, path: str) -> float | None:
        """Return the first number of the attribute that a path ends in, or None if there is none."""
        sequences, _, keyword = path.rpartition(" ")
        dataset = self.at(sequences).dataset
        tag = tags.named(keyword)
        stored = numbers(dataset, tag)
        if not stored:
            return None
        value = stored[0]
        if dataset[tag][0] == "FL":
            # Single precision turns 23.45 into 23.450000762.
            value = float(f"{value:.7g}")
        return value + 0.0  # Adding zero turns -0.0 into 0.0.

    def text(self, keyword: str) -> str:
        return charsets.text(self.dataset, tags.named(keyword), self.charset)[:_MAX_TEXT_LENGTH]

    def code(self, sequence: str) -> reports.Code:
        """Return the first code in a code sequence. Its parts are empty if there is none."""
        return reports.code(self.dataset, sequence, self.charset)

    def codes(self, sequence: str) -> list[reports.Code]:
        """Return every code in a code sequence."""
        parts = ("CodeValue", "CodingSchemeDesignator", "CodeMeaning")
        return [reports.Code(*map(item.text, parts)) for item in self.all(sequence)]

    @property
    def eye(self) -> str:
        """The eye that the data set states: R, L, B for both, or empty."""
        stated = self.text("MeasurementLaterality") or self.text("ImageLaterality") or self.text("Laterality")
        return stated.upper() if stated.upper() in ("R", "L", "B") else ""


def readings(item: Item, table: dict[str, tuple[str, str]], eye: str, method: str) -> list[Reading]:
    """Return a reading for each kind in `table` that the item has a number for. It gives the kind's unit and path."""
    present = []
    for kind, (unit, path) in table.items():
        value = item.number(path)
        if value is not None:
            present.append(Reading(kind, eye, value, unit, method))
    return present
