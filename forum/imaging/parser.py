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

# The source is read ahead by this much, and the bytes that are held are called the window.
_WINDOW = 64 * 1024
_VR_BY_CODE = {vr.encode(): vr for vr in vrs.ALL}
_SHORT_VRS = {code: vr for code, vr in _VR_BY_CODE.items() if vr not in vrs.LONG_LENGTH}
_DOCUMENT = tags.DOCUMENT
# In explicit syntaxes, an element starts with 8 bytes: its group, its number, its VR and a short length.
_SHORT_HEADER = Struct("<HH2sH").unpack_from
# Some VRs have a long length after those, which makes 12 bytes.
_LITTLE_HEADER = Struct("<HH2sHI").unpack_from
_BIG_HEADER = Struct(">HH2sHI").unpack_from
# Items, delimiters and elements without a VR start with 8 bytes: a group, a number and a long length.
_LITTLE_TAG_AND_LENGTH = Struct("<HHI").unpack_from
_BIG_TAG_AND_LENGTH = Struct(">HHI").unpack_from
_ITEM_START = b"\xfe\xff\x00\xe0"
_PATIENT_GROUP = 0x0010
_PIXEL_GROUP = 0x7FE0
_ITEM_GROUP = 0xFFFE


class Parser:
    """A reader of one encoded data set. It raises `Unreadable` if that is broken or passes one of our limits."""

    def __init__(self, source: Source, max_elements: int = MAX_ELEMENTS) -> None:
        self.source = source
        # Set when the encoding is not the declared one, so that other readers may fail on it.
        self.irregular = False
        self._max_elements = max_elements
        self._element_count = 0
        self._bytes_read = 0
        self._signed_pixels = False
        self._window = b""
        self._window_start = 0

    def parse(self, syntax: str, offset: int = 0) -> DataSet:
        """Read the data set from `offset` to the end of the source, which must already be inflated."""
        explicit = syntax != syntaxes.IMPLICIT_LITTLE
        self._read(offset, 8)  # Starts the window at the first element.
        if not explicit and self._read(offset + 4, 2) in _VR_BY_CODE:
            # The first element states a VR, whatever the syntax says.
            explicit = self.irregular = True
        big_endian = syntax == syntaxes.EXPLICIT_BIG
        dataset, _ = self._read_dataset(offset, self.source.size, explicit, big_endian, depth=0, delimited=False)
        return dataset

    def _read(self, position: int, length: int) -> bytes:
        """Return bytes of the source. If the window does not hold them, move it there first."""
        at = position - self._window_start
        if at < 0 or at + length > len(self._window):
            self._window = self.source.read(position, max(length, _WINDOW))
            self._window_start = position
            at = 0
        return self._window[at : at + length]

    def _count_elements(self, more: int = 1) -> None:
        """Add to the number of elements read, and raise `Unreadable` if it passes the limit."""
        self._element_count += more
        if self._element_count > self._max_elements:
            raise Unreadable(f"The data set has more than {self._max_elements:,} elements.")

    def _read_dataset(
        self, position: int, end: int, explicit: bool, big_endian: bool, depth: int, delimited: bool
    ) -> tuple[DataSet, int]:
        """Read the elements of a data set or an item. Return them, and the position after them.

        A `delimited` item ends at its delimiter, and anything else at `end`. The loop runs for each element, so it is
        kept in one piece to save calls.
        """
        dataset: DataSet = {}
        unpack_header = _BIG_HEADER if big_endian else _LITTLE_HEADER
        unpack_tag_and_length = _BIG_TAG_AND_LENGTH if big_endian else _LITTLE_TAG_AND_LENGTH
        while position < end:
            if explicit and not big_endian:
                position = self._read_short_elements(dataset, position, end)
                if position >= end:
                    break

            # Read the tag, which may show that the data set ends here.
            self._count_elements()
            head = self._read(position, 12).ljust(12, b"\0")
            group, number, code, length, long_length = unpack_header(head)
            tag = group << 16 | number
            if tag == tags.ITEM_END and delimited and position + 8 <= end:
                return dataset, position + 8
            if not tag and not depth and dataset and self._only_zeros(position, end):
                return dataset, end
            if group == _ITEM_GROUP:
                raise Unreadable("An item or delimiter stands where an element should.")

            # Find the VR and the length.
            vr = _VR_BY_CODE.get(code) if explicit else None
            is_vr_stated = vr is not None
            position += 8
            if vr is None:
                if explicit:
                    self.irregular = True
                vr = "UN"
                _, _, length = unpack_tag_and_length(head)
            elif vr in vrs.LONG_LENGTH:
                length = long_length
                position += 4
            # Whatever the syntax, a value of unknown VR is implicit little endian (PS3.5 6.2.2).
            is_vr_known = vr != "UN"
            is_big_endian_value = big_endian and is_vr_known
            if not is_vr_known:
                vr = self._implied_vr(tag, dataset)

            # Read the value.
            value: Value
            if length != UNDEFINED_LENGTH and position + length > end:
                raise Unreadable(f"The data set ends inside {tags.describe(tag)}.")
            if vr == "SQ" or (length == UNDEFINED_LENGTH and vr == "UN"):
                vr = "SQ"
                if unsigned_short(dataset, tags.PIXEL_REPRESENTATION) == 1:
                    self._signed_pixels = True
                explicit_items = is_vr_known or (is_vr_stated and self._first_item_is_explicit(position))
                value, position = self._read_sequence(position, length, end, explicit_items, is_big_endian_value, depth)
            elif length == UNDEFINED_LENGTH:
                value = self._skip_encapsulated(position, end)
                vr = "OB"
                position += value.length + 8
            else:
                value = self._read_value(tag, vr, position, length, is_big_endian_value, depth)
                position += length

            if tag not in dataset:
                dataset[tag] = (vr, value)
            elif group == _PATIENT_GROUP and dataset[tag][1] != value:
                # Readers disagree on which one counts, so the object would name two people.
                raise Unreadable(f"{tags.describe(tag)} appears twice, with different values.")
        if delimited or position > end:
            raise Unreadable("The data set ends inside a sequence item.")
        return dataset, position

    def _read_short_elements(self, dataset: DataSet, position: int, end: int) -> int:
        """Add elements to `dataset` until one needs more care, and return the position of that one.

        This is the fast path for explicit little endian. Most elements are short, plain and already in the window.
        """
        window = self._window
        window_start = self._window_start
        count_before = len(dataset)
        at = position - window_start
        stop = min(len(window), end - window_start)
        while 0 <= at <= stop - 8:
            group, number, code, length = _SHORT_HEADER(window, at)
            tag = group << 16 | number
            after = at + 8 + length
            vr = _SHORT_VRS.get(code)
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
        self._count_elements(len(dataset) - count_before)
        return at + window_start

    def _implied_vr(self, tag: int, dataset: DataSet) -> str:
        """Return the dictionary's VR for a tag. Where it allows US or SS, choose by whether the pixels are signed."""
        vr = vrs.implied(tag)
        if vr != vrs.US_OR_SS:
            return vr
        signed = self._signed_pixels or unsigned_short(dataset, tags.PIXEL_REPRESENTATION) == 1
        return "SS" if signed else "US"

    def _first_item_is_explicit(self, position: int) -> bool:
        """Return whether the first element of a sequence's first item states a VR.

        Some writers label a sequence UN and still encode its items explicitly.
        """
        return self._read(position + 12, 2) in _VR_BY_CODE

    def _only_zeros(self, position: int, end: int) -> bool:
        """Return whether all that is left is a short run of zeros, which is taken as padding."""
        return end - position <= _WINDOW and not any(self._read(position, end - position))

    def _read_value(self, tag: int, vr: str, position: int, length: int, big_endian: bool, depth: int) -> bytes | Bulk:
        """Return a value in little-endian order, or an unread `Bulk` if it is large, the pixels or the document."""
        is_large = length > SHORT_VALUE and (length > LARGEST_READ_VALUE or self._bytes_read > READ_BUDGET)
        if is_large or (not depth and tag in tags.CONTENT):
            return Bulk(self.source, position, length, big_endian=big_endian)
        self._bytes_read += length
        value = self._read(position, length)
        return vrs.swapped(vr, value) if big_endian else value

    def _read_marker(self, position: int, end: int, big_endian: bool) -> tuple[int, int]:
        """Return the tag and the length of the item or delimiter at `position`."""
        self._count_elements()
        if position + 8 > end:
            raise Unreadable("The data set ends inside a sequence or its pixel data.")
        unpack_tag_and_length = _BIG_TAG_AND_LENGTH if big_endian else _LITTLE_TAG_AND_LENGTH
        group, number, length = unpack_tag_and_length(self._read(position, 8))
        return group << 16 | number, length

    def _read_sequence(
        self, position: int, length: int, end: int, explicit: bool, big_endian: bool, depth: int
    ) -> tuple[list[DataSet], int]:
        """Read the items of a sequence. Return them, and the position after the sequence."""
        if depth >= MAX_DEPTH:
            raise Unreadable(f"Sequences are nested more than {MAX_DEPTH} deep.")
        delimited = length == UNDEFINED_LENGTH
        if not delimited:
            end = position + length
        items: list[DataSet] = []
        while delimited or position < end:
            tag, item_length = self._read_marker(position, end, big_endian)
            position += 8
            if tag == tags.SEQUENCE_END and (delimited or position == end):
                break
            is_item_delimited = item_length == UNDEFINED_LENGTH
            item_end = end if is_item_delimited else position + item_length
            if tag != tags.ITEM or item_end > end:
                raise Unreadable("A sequence holds something that is not a whole item.")
            item, position = self._read_dataset(position, item_end, explicit, big_endian, depth + 1, is_item_delimited)
            items.append(item)
        return items, position

    def _skip_encapsulated(self, start: int, end: int) -> Bulk:
        """Find the end of compressed pixel data, and return it as an unread `Bulk`."""
        position = start
        while True:
            # A window of one marker keeps the frames between the markers from being read.
            self._window = self.source.read(position, 8)
            self._window_start = position
            tag, length = self._read_marker(position, end, big_endian=False)
            if tag == tags.SEQUENCE_END:
                return Bulk(self.source, start, position - start, encapsulated=True)
            if tag != tags.ITEM:
                raise Unreadable("The pixel data holds something that is not a fragment.")
            position += 8 + length


def parse(data: bytes, syntax: str, max_elements: int = MAX_ELEMENTS) -> DataSet:
    """Parse a data set that is in memory and has no file header. Raise `Unreadable` if it is broken."""
    return Parser(BytesSource(data), max_elements).parse(syntax)


def as_sequence(value: Value) -> list[DataSet] | None:
    """Return the items of a value, or None if it is not a sequence.

    The bytes of a private sequence that came without its VR are parsed, too.
    """
    if isinstance(value, list):
        return value
    if isinstance(value, Bulk):
        source, offset, length = value.source, value.offset, value.length
    else:
        source, offset, length = BytesSource(value), 0, len(value)
    if length < 8 or source.read(offset, 4) != _ITEM_START:
        return None
    try:
        items, _ = Parser(source)._read_sequence(
            offset, length, offset + length, explicit=False, big_endian=False, depth=0
        )
    except Unreadable:
        return None
    return items


def fragments(pixel_data: Bulk) -> Iterator[Bulk]:
    """Yield the items of encapsulated pixel data, unread. The first is the offset table."""
    position = pixel_data.offset
    while position < pixel_data.offset + pixel_data.length:
        _, _, length = _LITTLE_TAG_AND_LENGTH(pixel_data.source.read(position, 8))
        yield Bulk(pixel_data.source, position + 8, length)
        position += 8 + length
