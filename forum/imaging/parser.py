"""Reads an encoded data set (PS3.5 section 7) and proves that it is whole, without reading large values."""

from collections.abc import Iterator
from struct import Struct

from forum.imaging import syntaxes, tags, vrs
from forum.imaging.dataset import Bulk, BytesSource, DataSet, Source, Value, unsigned_short
from forum.imaging.errors import Unreadable

MAX_DEPTH = 64
MAX_ELEMENTS = 1_000_000
LARGEST_READ_VALUE = 64 * 1024
# Once this much has been read, only short values are, so memory stays flat for any object.
READ_BUDGET = 8 << 20
SHORT_VALUE = 256
UNDEFINED_LENGTH = 0xFFFFFFFF

_WINDOW = 64 * 1024
_VR_BY_CODE = {vr.encode(): vr for vr in vrs.ALL}
_SHORT_VRS = {code: vr for code, vr in _VR_BY_CODE.items() if vr not in vrs.LONG_LENGTH}
_SHORT_HEADER = Struct("<HH2sH").unpack_from
_DOCUMENT = tags.DOCUMENT
# Indexed by "is big endian". The third field is a VR only in explicit syntaxes.
_HEADER = (Struct("<HH2sHI").unpack_from, Struct(">HH2sHI").unpack_from)
_TAG_AND_LENGTH = (Struct("<HHI").unpack_from, Struct(">HHI").unpack_from)
_ITEM_START = b"\xfe\xff\x00\xe0"
_PATIENT_GROUP, _PIXEL_GROUP = 0x0010, 0x7FE0


class Parser:
    def __init__(self, source: Source, max_elements: int = MAX_ELEMENTS) -> None:
        self.source = source
        # Set when the encoding is not the declared one, so that other readers may fail on it.
        self.irregular = False
        self._max_elements = max_elements
        self._elements = 0
        self._bytes_read = 0
        self._signed_pixels = False
        self._window = b""
        self._base = 0

    def parse(self, syntax: str, offset: int = 0) -> DataSet:
        """The data set from `offset` to the end of the source, which must already be inflated."""
        explicit = syntax != syntaxes.IMPLICIT_LITTLE
        self._read(offset, 8)
        if not explicit and self._read(offset + 4, 2) in _VR_BY_CODE:
            explicit = self.irregular = True
        big = syntax == syntaxes.EXPLICIT_BIG
        return self._dataset(offset, self.source.size, explicit, big, depth=0, delimited=False)[0]

    def _read(self, position: int, length: int) -> bytes:
        at = position - self._base
        if at < 0 or at + length > len(self._window):
            self._window, self._base, at = self.source.read(position, max(length, _WINDOW)), position, 0
        return self._window[at : at + length]

    def _count(self, more: int = 1) -> None:
        self._elements += more
        if self._elements > self._max_elements:
            raise Unreadable(f"The data set has more than {self._max_elements:,} elements.")

    def _dataset(
        self, position: int, end: int, explicit: bool, big: bool, depth: int, delimited: bool
    ) -> tuple[DataSet, int]:
        dataset: DataSet = {}
        unpack = _HEADER[big]
        while position < end:
            if explicit and not big and (position := self._plain_run(dataset, position, end)) >= end:
                break
            self._count()
            head = self._read(position, 12).ljust(12, b"\0")
            group, number, code, length, long_length = unpack(head)
            tag = group << 16 | number
            if tag == tags.ITEM_END and delimited and position + 8 <= end:
                return dataset, position + 8
            if not tag and not depth and dataset and self._only_zeros(position, end):
                return dataset, end
            if group == 0xFFFE:
                raise Unreadable("An item or delimiter stands where an element should.")

            vr = _VR_BY_CODE.get(code) if explicit else None
            stated = vr is not None
            position += 8
            if vr is None:
                self.irregular |= explicit
                vr, length = "UN", _TAG_AND_LENGTH[big](head)[2]
            elif vr in vrs.LONG_LENGTH:
                length = long_length
                position += 4
            # Whatever the syntax, a value of unknown VR is implicit little endian (PS3.5 6.2.2).
            known = vr != "UN"
            if not known:
                vr = self._implied_vr(tag, dataset)

            value: Value
            if length != UNDEFINED_LENGTH and position + length > end:
                raise Unreadable(f"The data set ends inside {tags.describe(tag)}.")
            if vr == "SQ" or (length == UNDEFINED_LENGTH and vr == "UN"):
                vr = "SQ"
                self._signed_pixels |= unsigned_short(dataset, tags.PIXEL_REPRESENTATION) == 1
                inner_explicit = known or (stated and self._first_item_is_explicit(position))
                value, position = self._sequence(position, length, end, inner_explicit, big and known, depth)
            elif length == UNDEFINED_LENGTH:
                value = self._encapsulated(position, end)
                vr, position = "OB", position + value.length + 8
            else:
                value = self._value(tag, vr, position, length, big and known, depth)
                position += length

            if tag not in dataset:
                dataset[tag] = (vr, value)
            elif group == _PATIENT_GROUP and dataset[tag][1] != value:
                # Readers disagree on which one counts, so the object would name two people.
                raise Unreadable(f"{tags.describe(tag)} appears twice, with different values.")
        if delimited or position > end:
            raise Unreadable("The data set ends inside a sequence item.")
        return dataset, position

    def _plain_run(self, dataset: DataSet, position: int, end: int) -> int:
        """Most elements are short, plain and already in the window, and take this way. Gives where they end."""
        window, base, before = self._window, self._base, len(dataset)
        at, stop = position - base, min(len(window), end - base)
        while 0 <= at <= stop - 8:
            group, number, code, length = _SHORT_HEADER(window, at)
            tag, after, vr = group << 16 | number, at + 8 + length, _SHORT_VRS.get(code)
            if (
                not vr
                or length > SHORT_VALUE
                or after > stop
                or group >= _PIXEL_GROUP
                or tag in dataset
                or tag == _DOCUMENT
            ):
                break
            dataset[tag] = (vr, window[at + 8 : after])
            at = after
        self._count(len(dataset) - before)
        return at + base

    def _implied_vr(self, tag: int, dataset: DataSet) -> str:
        vr = vrs.implied(tag)
        if vr != vrs.US_OR_SS:
            return vr
        signed = self._signed_pixels or unsigned_short(dataset, tags.PIXEL_REPRESENTATION) == 1
        return "SS" if signed else "US"

    def _first_item_is_explicit(self, position: int) -> bool:
        """Some writers label a sequence UN and still encode its items explicitly."""
        return self._read(position + 12, 2) in _VR_BY_CODE

    def _only_zeros(self, position: int, end: int) -> bool:
        return end - position <= _WINDOW and not any(self._read(position, end - position))

    def _value(self, tag: int, vr: str, position: int, length: int, big: bool, depth: int) -> bytes | Bulk:
        is_large = length > SHORT_VALUE and (length > LARGEST_READ_VALUE or self._bytes_read > READ_BUDGET)
        if is_large or (not depth and tag in tags.CONTENT):
            return Bulk(self.source, position, length, big_endian=big)
        self._bytes_read += length
        value = self._read(position, length)
        return vrs.swapped(vr, value) if big else value

    def _marker(self, position: int, end: int, big: bool) -> tuple[int, int]:
        self._count()
        if position + 8 > end:
            raise Unreadable("The data set ends inside a sequence or its pixel data.")
        group, number, length = _TAG_AND_LENGTH[big](self._read(position, 8))
        return group << 16 | number, length

    def _sequence(
        self, position: int, length: int, end: int, explicit: bool, big: bool, depth: int
    ) -> tuple[list[DataSet], int]:
        if depth >= MAX_DEPTH:
            raise Unreadable(f"Sequences are nested more than {MAX_DEPTH} deep.")
        delimited = length == UNDEFINED_LENGTH
        if not delimited:
            end = position + length
        found: list[DataSet] = []
        while delimited or position < end:
            tag, item_length = self._marker(position, end, big)
            position += 8
            if tag == tags.SEQUENCE_END and (delimited or position == end):
                break
            open_ended = item_length == UNDEFINED_LENGTH
            item_end = end if open_ended else position + item_length
            if tag != tags.ITEM or item_end > end:
                raise Unreadable("A sequence holds something that is not a whole item.")
            item, position = self._dataset(position, item_end, explicit, big, depth + 1, open_ended)
            found.append(item)
        return found, position

    def _encapsulated(self, start: int, end: int) -> Bulk:
        position = start
        while True:
            # Only the markers, and not the frames between them.
            self._window, self._base = self.source.read(position, 8), position
            tag, length = self._marker(position, end, big=False)
            if tag == tags.SEQUENCE_END:
                return Bulk(self.source, start, position - start, encapsulated=True)
            if tag != tags.ITEM:
                raise Unreadable("The pixel data holds something that is not a fragment.")
            position += 8 + length


def parse(data: bytes, syntax: str, max_elements: int = MAX_ELEMENTS) -> DataSet:
    return Parser(BytesSource(data), max_elements).parse(syntax)


def as_sequence(value: Value) -> list[DataSet] | None:
    """The items of a value, also of a private sequence that came without its VR; None if it has none."""
    if isinstance(value, list):
        return value
    if isinstance(value, Bulk):
        source, offset, length = value.source, value.offset, value.length
    else:
        source, offset, length = BytesSource(value), 0, len(value)
    if length < 8 or source.read(offset, 4) != _ITEM_START:
        return None
    try:
        return Parser(source)._sequence(offset, length, offset + length, False, False, 0)[0]
    except Unreadable:
        return None


def fragments(pixel_data: Bulk) -> Iterator[Bulk]:
    """The items of encapsulated pixel data. The first is the offset table."""
    position = pixel_data.offset
    while position < pixel_data.offset + pixel_data.length:
        length = _TAG_AND_LENGTH[False](pixel_data.source.read(position, 8))[2]
        yield Bulk(pixel_data.source, position + 8, length)
        position += 8 + length
