"""Reads and writes the segments of a message (HL7 chapter 2).

python-hl7 would need our own line ends, byte-order marks and escapes around it, which is nearly all there is.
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
# A value that clears what we hold. An empty one keeps it.
NULL = '""'

_HEADER: Location = ("MSH", 1, 0)
# The segments that the standard allows in the messages that we take.
_KNOWN_NAME = (
    "(?:ACC|AI[GLPS]|AL1|ARV|BLG|CT[DI]|DB1|DG1|DRG|DSC|ERR|EVN|FT1|GT1|IAM|IN[123]|IPC|MRG|MS[AH]|NK1|NTE|OB[RX]|OD[ST]"
    "|OH[1-4]|ORC|PD[1A]|PID|PR[1T]|PV[12]|RF1|RGS|ROL|RQ[1D]|RX[CEOR]|SAC|SCH|SFT|SPM|TQ[12]|UAC|UB[12])"
)
_ANY_NAME = "[A-Z][A-Z0-9]{2}"
_NOTES = ("NTE", "OBX")
_ESCAPED = str.maketrans(
    {"\\": "\\E\\", "|": "\\F\\", "^": "\\S\\", "&": "\\T\\", "~": "\\R\\"}
    | {chr(n): f"\\X{n:02X}\\" for n in range(32)}
)


@dataclass(frozen=True, slots=True)
class Syntax:
    field: str
    component: str
    repeat: str
    escape: str
    subcomponent: str
    codec: str

    def unescape(self, text: str) -> str:
        if self.escape not in text:
            return text
        named = {"F": self.field, "S": self.component, "R": self.repeat, "E": self.escape, "T": self.subcomponent}
        named |= {".br": "\n", ".sp": "\n", "H": "", "N": ""}
        mark = re.escape(self.escape)
        # Neighbouring hex escapes may be the bytes of one character.
        pattern = rf"{mark}([FSRETHN]|\.br|\.sp){mark}|((?:{mark}X(?:[0-9A-Fa-f]{{2}})+{mark})+)"
        return re.sub(pattern, lambda found: named[found[1]] if found[1] else self._from_hex(found[2]), text)

    def _from_hex(self, escapes: str) -> str:
        data = bytes.fromhex(escapes.replace(self.escape, "").replace("X", ""))
        for codec in ("utf-8", self.codec, "cp1252"):
            try:
                return data.decode(codec)
            except UnicodeError:
                continue
        return data.decode("latin-1")


@dataclass(frozen=True, slots=True)
class Value:
    """One repeat of a field."""

    raw: str
    syntax: Syntax

    def __call__(self, component: int = 1, subcomponent: int = 1) -> str:
        part = _nth(self.raw.split(self.syntax.component, component), component)
        return self.syntax.unescape(_nth(part.split(self.syntax.subcomponent, subcomponent), subcomponent)).strip()

    @property
    def is_empty(self) -> bool:
        return not self.raw.strip(f" {self.syntax.component}{self.syntax.subcomponent}")


def _nth(parts: list[str], number: int) -> str:
    return parts[number - 1] if number <= len(parts) else ""


@dataclass(frozen=True, slots=True)
class Segment:
    name: str
    # Which of its kind it is, from 1. A segment that the message lacks has 0, and empty fields.
    number: int
    fields: Sequence[str]
    syntax: Syntax
    # The field and the text of each warning, once each and in order.
    warnings: dict[tuple[int, str], None] = dataclass_field(default_factory=dict, compare=False)

    def __bool__(self) -> bool:
        return self.number > 0

    def __call__(self, field: int, component: int = 1, subcomponent: int = 1) -> str:
        return self.value(field)(component, subcomponent)

    def raw(self, field: int) -> str:
        return self.fields[field] if field < len(self.fields) else ""

    def value(self, field: int) -> Value:
        return Value(self.raw(field).partition(self.syntax.repeat)[0], self.syntax)

    def repeats(self, field: int) -> list[Value]:
        if len(parts := self.raw(field).split(self.syntax.repeat, MAX_REPEATS)) > MAX_REPEATS:
            raise self.refusal(Code.DATA_TYPE_ERROR, field, f"It repeats more than {MAX_REPEATS} times.")
        return [value for part in parts if not (value := Value(part, self.syntax)).is_empty]

    def at(self, field: int) -> Location:
        return self.name, self.number or 1, field

    def refusal(self, code: Code, field: int, message: str) -> Refusal:
        return Refusal(code, self.at(field), message)

    def warn(self, field: int, message: str) -> None:
        """Tell the log and the sender of something that does not stop the message. It must name no patient."""
        self.warnings[field, message] = None


@dataclass(frozen=True, slots=True)
class Group:
    """A message, or a run of its segments."""

    segments: Sequence[Segment]
    syntax: Syntax

    def all(self, name: str) -> list[Segment]:
        return [segment for segment in self.segments if segment.name == name]

    def first(self, name: str) -> Segment:
        return next((found for found in self.segments if found.name == name), Segment(name, 0, (), self.syntax))

    def warnings(self) -> list[tuple[Location, str]]:
        return [(segment.at(field), text) for segment in self.segments for field, text in segment.warnings]

    def only(self, name: str) -> Segment:
        """A second one would not be applied, and so is refused."""
        if len(found := self.all(name)) > 1:
            raise found[1].refusal(Code.SEGMENT_SEQUENCE_ERROR, 0, "There may be only one here.")
        return self.required(name)

    def required(self, name: str) -> Segment:
        if not (segment := self.first(name)):
            raise segment.refusal(Code.SEGMENT_SEQUENCE_ERROR, 0, "This segment is missing.")
        return segment

    def split_at(self, name: str) -> Iterator["Group"]:
        """Each segment of this name, with those that follow it."""
        starts = [index for index, segment in enumerate(self.segments) if segment.name == name]
        for start, end in zip(starts, [*starts[1:], None], strict=False):
            yield Group(self.segments[start:end], self.syntax)

    def notes_after(self, *names: str) -> str | None:
        notes, follows = [], False
        for segment in self.segments:
            if segment.name == "NTE" and follows:
                notes += [self.syntax.unescape(note.raw).strip() for note in segment.repeats(3)]
            elif segment.name not in ("NTE", "PRT", "PD1", "ZDS", "TQ1"):
                follows = segment.name in names
        return "\n".join(note for note in notes if note != NULL) if notes else None


def parse(text: str, codec: str) -> Group:
    text = text.strip("\r\n\t \0\x0b\x1a\x1c")
    marks = text[3:8]
    if not text.startswith("MSH") or len(set(marks)) < 5 or not set(marks) <= set(string.punctuation):
        raise Refusal(Code.SEGMENT_SEQUENCE_ERROR, _HEADER, "A message must start with MSH and its five delimiters.")
    if "\0" in text:
        raise Refusal(Code.DATA_TYPE_ERROR, _HEADER, "The message holds a NUL character.")
    syntax = Syntax(marks[0], marks[1], marks[2], marks[3], marks[4], codec)
    segments: list[Segment] = []
    counts: Counter[str] = Counter()
    for line in _lines(text, syntax):
        name, fields = line[:3], line.split(syntax.field, 100)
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


def _pieces(text: str, syntax: Syntax) -> Iterator[str]:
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


def _lines(text: str, syntax: Syntax) -> list[str]:
    """Return the text of each segment. A note goes on after a line break that no segment follows."""
    lines: list[list[str]] = []
    for count, piece in enumerate(_pieces(text, syntax), 1):
        if count > MAX_SEGMENTS:
            raise Refusal(Code.SEGMENT_SEQUENCE_ERROR, _HEADER, f"The message has more than {MAX_SEGMENTS:,} segments.")
        is_after_note = bool(lines) and lines[-1][0].startswith(_NOTES)
        if is_after_note and syntax.field not in piece and not re.fullmatch(_KNOWN_NAME, piece):
            lines[-1].append(piece)
        else:
            lines.append([piece])
    return ["\n".join(line) for line in lines]


def _check_for_damage(segment: Segment) -> None:
    """Warn of broken bytes, and of a line feed after which the fields may be another segment's."""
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
    """Fields by number, each as text or as its components. All of it is escaped."""
    written = {
        number: "^".join(part.translate(_ESCAPED) for part in ([value] if isinstance(value, str) else value)).rstrip(
            "^"
        )
        for number, value in fields.items()
    }
    if name == "MSH":
        written[2] = "^~\\&"
    numbers = range(2 if name == "MSH" else 1, max(written) + 1)
    return "|".join([name, *(written.get(number, "") for number in numbers)]).rstrip("|") + "\r"
