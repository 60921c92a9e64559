"""HL7's data types as the archive's values, remembering which field each came from."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any

from forum.archive import errors
from forum.archive.indexing import Fields
from worklist import orders
from worklist.hl7.charsets import BROKEN
from worklist.hl7.errors import Code, Location, Refusal
from worklist.hl7.message import NULL, Group, Segment, Value
from worklist.models import today

_TIME = re.compile(r"(\d{8})(\d\d)?(\d\d)?(\d\d)?(?:\.\d{1,6})?(Z|[+-]\d{4})?", re.ASCII)
_ISO_TIME = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d))?)?(?:\.\d+)?(?:(Z|[+-]\d\d):?(\d\d)?)?")
_PART_OF_A_DATE = re.compile(r"(\d{4})(?:-?(0[1-9]|1[0-2]))?(?:-?00){0,2}0*", re.ASCII)
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")
# DICOM's limit for a long text.
_MAX_TEXT = 10_240
_CODES: dict[type[Exception], Code] = {
    errors.MissingField: Code.REQUIRED_FIELD_MISSING,
    errors.Taken: Code.DUPLICATE_KEY_IDENTIFIER,
    errors.AmbiguousPatient: Code.DUPLICATE_KEY_IDENTIFIER,
    errors.Unknown: Code.UNKNOWN_KEY_IDENTIFIER,
    errors.WrongState: Code.APPLICATION_RECORD_LOCKED,
}


class BrokenText(Refusal):
    """A value that must be whole holds bytes that are no characters."""

    def __init__(self, location: Location) -> None:
        super().__init__(Code.DATA_TYPE_ERROR, location, "It holds bytes that are no characters, and must be whole.")


class Stated:
    """What a message says. A field that is left empty says nothing, and `""` says that there is no value."""

    def __init__(self, whole: Location) -> None:
        self.values: Fields = {}
        self.places: dict[str, Location] = {}
        self._whole = whole

    def take(self, name: str, segment: Segment, field: int, value: str | None = None) -> None:
        """Take a value that must be whole. The first field that says anything counts."""
        value = segment(field) if value is None else value
        if value and name not in self.values:
            if BROKEN in value:
                raise BrokenText(segment.at(field))
            self.values[name], self.places[name] = "" if value == NULL else value, segment.at(field)
        self.places.setdefault(name, segment.at(field))

    def take_if_usable(
        self, name: str, segment: Segment, field: int, value: str, check: Callable[[Fields], Fields] = orders.check
    ) -> None:
        """Take a value that the message can do without. One that DICOM cannot hold is left out, with a warning."""
        if name not in self.values and is_usable(name, segment, field, value, check):
            self.take(name, segment, field, value)

    def take_text(self, name: str, segment: Segment, field: int, value: str) -> None:
        """Take free text, as much of it as DICOM can hold."""
        if name in self.values:
            return
        value, controls = _CONTROL.subn(" ", value.replace(BROKEN, "\ufffd"))
        if controls:
            segment.warn(field, "Its control characters were left out.")
        value = unicodedata.normalize("NFC", value).strip()
        if len(value) > _MAX_TEXT:
            segment.warn(field, f"What follows its first {_MAX_TEXT - 3:,} characters was left out.")
            value = value[: _MAX_TEXT - 3] + "..."
        self.take(name, segment, field, value)

    def take_notes(self, group: Group, *after: str) -> None:
        if (notes := group.notes_after(*after)) is not None:
            self.take_text("comments", group.first("NTE"), 3, notes or NULL)

    def take_start(self, segment: Segment, field: int, component: int = 1) -> None:
        if "date" not in self.values and (found := start(segment, field, component)):
            self.places["date"] = segment.at(field)
            self.values |= found

    def only(self, *names: str) -> dict[str, Any]:
        return {name: self.values.get(name, "") for name in names}

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Gives the archive's refusals the field that caused them."""
        try:
            yield
        except errors.Refused as error:
            place = self.places.get(getattr(error, "field", ""), self._whole)
            raise Refusal(_CODES.get(type(error), Code.DATA_TYPE_ERROR), place, str(error)) from None


def is_usable(name: str, segment: Segment, field: int, value: str, check: Callable[[Fields], Fields]) -> bool:
    """Return whether the archive can keep a value, and warn if it cannot."""
    if BROKEN in value:
        segment.warn(field, "It was left out.")
        return False
    try:
        if value not in ("", NULL):
            check({name: value})
    except errors.BadField as error:
        segment.warn(field, f"{error} It was left out.")
        return False
    return True


def start(segment: Segment, field: int, component: int = 1) -> Fields:
    """Return the date and time in a field, in clinic time. Zeros stand for none."""
    text = segment(field, component)
    # Some write the time alone where a quantity with its timing belongs.
    if not text and _TIME.fullmatch(segment(field)):
        text = segment(field)
    if text == NULL or not text.strip("0"):
        return {}
    stated = moment(text, segment.at(field))
    # A day without a time is the same day in every zone.
    if re.fullmatch(r"(\d{8}|\d{4}-\d\d-\d\d)(Z|[+-][\d:]+)", text):
        stated = stated.replace(tzinfo=None)
    with Stated(segment.at(field)).blamed():
        return orders.moment(stated)


def birth_date(segment: Segment, field: int) -> str:
    """Return a birth date as YYYYMMDD, or as much of that as is stated. A placeholder gives nothing."""
    text = segment(field)
    if text in ("", NULL):
        return text
    if re.fullmatch(r"(0000|0001|1800|9999)[\d:T -]*|0+|U|UNK|UNKNOWN|N/?A", text.upper()):
        segment.warn(field, "It stands for an unknown date, and was left out.")
        return ""
    part = _PART_OF_A_DATE.fullmatch(text)
    if part and "1850" <= part[1] <= today()[:4]:
        segment.warn(field, "It is not a whole date, and was left out.")
        return "".join(part.groups(""))
    return f"{moment(text, segment.at(field)):%Y%m%d}"


def moment(text: str, place: Location) -> datetime:
    if written_out := _ISO_TIME.fullmatch(text):
        text = "".join(written_out.groups(""))
    if match := _TIME.fullmatch(text):
        digits, zone = "".join(match.groups("")[:4]).ljust(14, "0"), match[5] or ""
        try:
            return datetime.fromisoformat(f"{digits[:8]}T{digits[8:]}{zone}")
        except ValueError:
            pass
    raise Refusal(Code.DATA_TYPE_ERROR, place, "It is not a whole date as YYYYMMDD, with or without a time.")


def _name(parts: list[str]) -> str:
    """HL7 ends with suffix and prefix, and DICOM the other way round."""
    if parts[0] == NULL and not any(parts[1:]):
        return NULL
    family, given, middle, suffix, prefix = (re.sub(r"[\^=]", " ", part.replace(NULL, "")) for part in parts)
    return "^".join((family, given, middle, prefix, suffix)).rstrip("^")


def patient_name(repeats: list[Value]) -> str:
    """The legal name, else the first. Its ideographic and phonetic forms become further groups."""
    forms: dict[str, str] = {}
    for value in sorted(repeats, key=lambda value: value(7).upper() != "L"):
        form = value(8).upper() if value(8).upper() in ("I", "P") else "A"
        # The surname may come only in its parts: a prefix such as "van", the own name, and the partner's two.
        family = value(1) or " ".join(filter(None, (value(1, part) for part in range(2, 6))))
        forms.setdefault(form, _name([family, *(value(number) for number in range(2, 6))]))
    return "=".join(forms.get(form, "") for form in "AIP").rstrip("=")


def physician(value: Value) -> str:
    """A doctor's name starts with an ID."""
    return NULL if value.raw == NULL else _name([value(number) for number in range(2, 7)])


def technician(value: Value) -> str:
    """In OBR-34 the ID and the name are parts of the first component. Some send a plain name."""
    if value.syntax.subcomponent in value.raw.partition(value.syntax.component)[0]:
        return _name([value(1, number) for number in range(2, 7)])
    if not value(1):
        return physician(value)
    return "" if any(character.isdigit() for character in value(1)) else _name([value(n) for n in range(1, 6)])
