"""Reads and writes the segments of a message (HL7 chapter 2).

We do not use python-hl7: we would still have to handle line ends, byte-order marks and escapes around it, and those are
nearly all of the work.
"""

import re
import string
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from dataclasses import field as dataclass_field

from worklist.hl7.charsets import BROKEN
from worklist.hl7.errors import Code, Location, Refusal

MAX_SEGMENTS = 10_000
MAX_REPEATS = 100
# HL7's null clears the value that we have stored, whereas an empty field keeps it.
NULL = '""'

_HEADER: Location = ("MSH", 1, 0)
# The segments that the standard allows in the messages that we take.
_KNOWN_NAME = (
    "(?:ACC|AI[GLPS]|AL1|ARV|BLG|CT[DI]|DB1|DG1|DRG|DSC|ERR|EVN|FT1|GT1|IAM|IN[123]|IPC|MRG|MS[AH]|NK1|NTE|OB[RX]|OD[ST]"
    "|OH[1-4]|ORC|PD[1A]|PID|PR[1T]|PV[12]|RF1|RGS|ROL|RQ[1D]|RX[CEOR]|SAC|SCH|SFT|SPM|TQ[12]|UAC|UB[12])"
)
_ANY_NAME = "[A-Z][A-Z0-9]{2}"
_NOTES = ("NTE", "OBX")
# What follows this many fields of a segment is not split any further.
_MAX_FIELDS = 100
_ESCAPED = str.maketrans(
    {"\\": "\\E\\", "|": "\\F\\", "^": "\\S\\", "&": "\\T\\", "~": "\\R\\"}
    | {chr(n): f"\\X{n:02X}\\" for n in range(32)}
)


@dataclass(frozen=True, slots=True)
class Syntax:
    """The delimiters that a message declares in MSH-1 and MSH-2, and the codec of its bytes."""

    field: str
    component: str
    repeat: str
    escape: str
    subcomponent: str
    codec: str

    def unescape(self, text: str) -> str:
        """Return the text with each escape sequence replaced by what it stands for."""
        if self.escape not in text:
            return text
        named = {"F": self.field, "S": self.component, "R": self.repeat, "E": self.escape, "T": self.subcomponent}
        named |= {".br": "\n", ".sp": "\n", "H": "", "N": ""}
        mark = re.escape(self.escape)
        # Neighbouring hex escapes may be the bytes of one character.
        pattern = rf"{mark}([FSRETHN]|\.br|\.sp){mark}|((?:{mark}X(?:[0-9A-Fa-f]{{2}})+{mark})+)"
        return re.sub(pattern, lambda match: named[match[1]] if match[1] else self._from_hex(match[2]), text)

    def _from_hex(self, escapes: str) -> str:
        """Return the text that hex escapes spell, in the first codec that can read their bytes."""
        data = bytes.fromhex(escapes.replace(self.escape, "").replace("X", ""))
        for codec in ("utf-8", self.codec, "cp1252"):
            try:
                return data.decode(codec)
            except UnicodeError:
                continue
        return data.decode("latin-1")


@dataclass(frozen=True, slots=True)
class Value:
    """One repeat of a field. Call it for a component's text: `value(4, 2)` is subcomponent 2 of component 4."""

    raw: str
    syntax: Syntax

    def __call__(self, component: int = 1, subcomponent: int = 1) -> str:
        part = _nth(self.raw.split(self.syntax.component, component), component)
        return self.syntax.unescape(_nth(part.split(self.syntax.subcomponent, subcomponent), subcomponent)).strip()

    @property
    def is_empty(self) -> bool:
        return not self.raw.strip(f" {self.syntax.component}{self.syntax.subcomponent}")


def _nth(parts: list[str], number: int) -> str:
    """Return the part with this number, counted from 1, or "" if there are fewer."""
    return parts[number - 1] if number <= len(parts) else ""


@dataclass(frozen=True, slots=True)
class Segment:
    """One segment of a message. Call it for a field's text: `pid(5, 2)` is PID-5.2, of the first repeat.

    A segment that the message lacks is false, and all its fields are empty.
    """

    name: str
    # Its number among the segments of this name, from 1. A segment that the message lacks has 0.
    number: int
    fields: Sequence[str]
    syntax: Syntax
    # The field and the text of each warning. The dict serves as an ordered set.
    warnings: dict[tuple[int, str], None] = dataclass_field(default_factory=dict, compare=False)

    def __bool__(self) -> bool:
        return self.number > 0

    def __call__(self, field: int, component: int = 1, subcomponent: int = 1) -> str:
        return self.value(field)(component, subcomponent)

    def raw(self, field: int) -> str:
        """Return a whole field as it was sent, with its delimiters and escapes."""
        return self.fields[field] if field < len(self.fields) else ""

    def value(self, field: int) -> Value:
        """Return the first repeat of a field."""
        return Value(self.raw(field).partition(self.syntax.repeat)[0], self.syntax)

    def repeats(self, field: int) -> list[Value]:
        """Return the repeats of a field that are not empty. Refuse the message if there are too many."""
        parts = self.raw(field).split(self.syntax.repeat, MAX_REPEATS)
        if len(parts) > MAX_REPEATS:
            raise self.refusal(Code.DATA_TYPE_ERROR, field, f"It repeats more than {MAX_REPEATS} times.")
        values = []
        for part in parts:
            value = Value(part, self.syntax)
            if not value.is_empty:
                values.append(value)
        return values

    def at(self, field: int) -> Location:
        """Return the location of a field, for an error or a warning. Field 0 is the whole segment."""
        return self.name, self.number or 1, field

    def refusal(self, code: Code, field: int, message: str) -> Refusal:
        """Return a `Refusal` that points at this field, for the caller to raise."""
        return Refusal(code, self.at(field), message)

    def warn(self, field: int, message: str) -> None:
        """Add a warning for the log and the sender. It does not stop the message, and must name no patient."""
        self.warnings[field, message] = None


@dataclass(frozen=True, slots=True)
class Group:
    """A whole message, or a run of its segments such as one order."""

    segments: Sequence[Segment]
    syntax: Syntax

    def all(self, name: str) -> list[Segment]:
        return [segment for segment in self.segments if segment.name == name]

    def first(self, name: str) -> Segment:
        """Return the first segment of this name, or an empty one, which is false, if there is none."""
        for segment in self.segments:
            if segment.name == name:
                return segment
        return Segment(name, 0, (), self.syntax)

    def warnings(self) -> list[tuple[Location, str]]:
        return [(segment.at(field), text) for segment in self.segments for field, text in segment.warnings]

    def only(self, name: str) -> Segment:
        """Return the one segment of this name. Refuse none, and refuse a second, which would not be applied."""
        segments = self.all(name)
        if len(segments) > 1:
            raise segments[1].refusal(Code.SEGMENT_SEQUENCE_ERROR, 0, "There may be only one here.")
        return self.required(name)

    def required(self, name: str) -> Segment:
        """Return the first segment of this name. Refuse the message if there is none."""
        segment = self.first(name)
        if not segment:
            raise segment.refusal(Code.SEGMENT_SEQUENCE_ERROR, 0, "This segment is missing.")
        return segment

    def split_at(self, name: str) -> Iterator["Group"]:
        """Yield a group for each segment of this name, which runs up to the next one."""
        starts = [index for index, segment in enumerate(self.segments) if segment.name == name]
        for start, end in zip(starts, [*starts[1:], None], strict=False):
            yield Group(self.segments[start:end], self.syntax)

    def notes_after(self, *names: str) -> str | None:
        """Return the text of the notes (NTE) that follow segments of these names, or None if there are none."""
        notes = []
        follows_named = False
        for segment in self.segments:
            if segment.name == "NTE" and follows_named:
                notes += [self.syntax.unescape(note.raw).strip() for note in segment.repeats(3)]
            # These may stand between a segment and its notes.
            elif segment.name not in ("NTE", "PRT", "PD1", "ZDS", "TQ1"):
                follows_named = segment.name in names
        return "\n".join(note for note in notes if note != NULL) if notes else None


def parse(text: str, codec: str) -> Group:
    """Split the text of one message into segments, or raise `Refusal`. The codec is needed for hex escapes."""
    text = text.strip("\r\n\t \0\x0b\x1a\x1c")
    delimiters = text[3:8]
    if not text.startswith("MSH") or len(set(delimiters)) < 5 or not set(delimiters) <= set(string.punctuation):
        raise Refusal(Code.SEGMENT_SEQUENCE_ERROR, _HEADER, "A message must start with MSH and its five delimiters.")
    if "\0" in text:
        raise Refusal(Code.DATA_TYPE_ERROR, _HEADER, "The message holds a NUL character.")
    syntax = Syntax(delimiters[0], delimiters[1], delimiters[2], delimiters[3], delimiters[4], codec)
    segments: list[Segment] = []
    counts: Counter[str] = Counter()
    for line in _segment_texts(text, syntax):
        name = line[:3]
        fields = line.split(syntax.field, _MAX_FIELDS)
        if not re.fullmatch(_ANY_NAME, fields[0]):
            place = segments[-1].at(0) if segments else _HEADER
            raise Refusal(Code.SEGMENT_SEQUENCE_ERROR, place, "What follows it is not a segment.")
        counts[name] += 1
        # MSH counts its separator as a field.
        segments.append(Segment(name, counts[name], ["", *fields] if name == "MSH" else fields, syntax))
        if BROKEN in line or "\n" in line:
            _check_for_damage(segments[-1])
    if counts["MSH"] > 1:
        raise Refusal(Code.SEGMENT_SEQUENCE_ERROR, ("MSH", 2, 0), "Send one message in each frame.")
    return Group(segments, syntax)


def _split_at_line_ends(text: str, syntax: Syntax) -> Iterator[str]:
    """Split a message at each carriage return, and at each line feed that a segment follows."""
    separator = re.escape(syntax.field)
    known = rf"{_KNOWN_NAME}(?:{separator}|[\r\n]|$)|Z[A-Z0-9]{{2}}{separator}"
    # Where segments end in CR, a line feed before a word such as IOP is more likely text than an unknown segment.
    segment_start = re.compile(known if "\r" in text else f"{known}|{_ANY_NAME}{separator}")
    start = 0
    for line_end in re.finditer(r"[\r\n]\s*", text):
        if "\r" in line_end[0] or segment_start.match(text, line_end.end()):
            yield text[start : line_end.start()]
            start = line_end.end()
    yield text[start:]


def _segment_texts(text: str, syntax: Syntax) -> list[str]:
    """Return the text of each segment. A note goes on after a line break that no segment follows."""
    lines: list[list[str]] = []
    for count, piece in enumerate(_split_at_line_ends(text, syntax), 1):
        if count > MAX_SEGMENTS:
            raise Refusal(Code.SEGMENT_SEQUENCE_ERROR, _HEADER, f"The message has more than {MAX_SEGMENTS:,} segments.")
        is_after_note = bool(lines) and lines[-1][0].startswith(_NOTES)
        if is_after_note and syntax.field not in piece and not re.fullmatch(_KNOWN_NAME, piece):
            lines[-1].append(piece)
        else:
            lines.append([piece])
    return ["\n".join(line) for line in lines]


def _check_for_damage(segment: Segment) -> None:
    """Warn of undecodable bytes, and warn or refuse where a line feed in a field may hide another segment's start."""
    for number, text in enumerate(segment.fields):
        if BROKEN in text:
            segment.warn(number, "It holds bytes that are no characters in the message's character set.")
        _, line_feed, last_line = text.rpartition("\n")
        if not line_feed or number == len(segment.fields) - 1:
            continue
        if segment.name not in _NOTES and re.fullmatch(rf"\W*{_KNOWN_NAME}", last_line, re.IGNORECASE):
            raise segment.refusal(Code.SEGMENT_SEQUENCE_ERROR, 0, "What follows it is not a segment.")
        if re.fullmatch(_ANY_NAME, last_line):
            segment.warn(number, "A line feed in it was read as text, although an unknown segment may start there.")


Field = str | Sequence[str]


def segment(name: str, fields: dict[int, Field]) -> str:
    """Return the escaped text of a segment to send. Each field is given by number, as text or as its components."""
    written = {}
    for number, value in fields.items():
        components = [value] if isinstance(value, str) else value
        written[number] = "^".join(component.translate(_ESCAPED) for component in components).rstrip("^")
    first = 1
    if name == "MSH":
        # MSH-1 is the separator itself, and MSH-2 holds the other delimiters, unescaped.
        first = 2
        written[2] = "^~\\&"
    numbers = range(first, max(written) + 1)
    return "|".join([name, *(written.get(number, "") for number in numbers)]).rstrip("|") + "\r"
